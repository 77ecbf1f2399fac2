#!/bin/bash
# sbatch slurm/campaign.sbatch JOB [options of pfgp run]
# sbatch --time=10 slurm/campaign.sbatch --site JOB    tests the site, and runs no campaign
#
# One task drives and the others are the workers. Before the time limit the campaign stops taking
# new work, and this script puts the job back in the queue to go on where it left off.
#
#SBATCH --job-name=pfgp
#SBATCH --ntasks=5
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Seconds of warning. A simulation that is still running at the limit is repeated.
#SBATCH --signal=USR1@120

# ---- Site lines: #SBATCH --account and --partition first, then whatever puts pfgp on PATH. ----
##SBATCH --account=my-project
##SBATCH --partition=compute
# module load python openmpi
# source ~/pfgp/bin/activate
# export SLURM_MPI_TYPE=pmix    # for Open MPI
# ---- End of site lines. ----

source <(pfgp shell-functions) && declare -F prepare >/dev/null || {
    echo "pfgp is not on PATH. Activate its environment in the site lines, or before sbatch." >&2
    exit 2
}
prepare campaign.sbatch "$@"

# A cancelled job and one at its time limit both get TERM; only Slurm can tell them apart.
job_shows() { scontrol show job "$SLURM_JOB_ID" | grep -qE "(^| )($1)( |\$)"; }
out_of_time() { job_shows 'JobState=TIMEOUT|Reason=TimeLimit'; }
cancelled() { ! out_of_time && ! job_shows 'JobState=(RUNNING|SIGNALING)'; }

requeue() {
    ! cancelled && may_requeue "${SLURM_RESTART_COUNT:-0}" && scontrol requeue "$SLURM_JOB_ID"
}

terminated=
trap 'terminated=yes' TERM
trap 'scancel --signal=USR1 "$SLURM_JOB_ID"' USR1 # sent to this shell alone: pass it on

# A job that is submitted from the shell of `srun --pty` inherits that step's settings.
if [[ $SLURM_PTY_PORT ]]; then
    unset "${!PMI_@}" "${!PMIX_@}" "${!SLURM_PTY_@}" "${!SLURM_CPU_BIND@}"
fi
[[ $SLURM_CPUS_PER_TASK ]] && export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

# Without --kill-on-bad-exit, the other ranks would wait for ever for one that died.
srun --kill-on-bad-exit --mpi="${SLURM_MPI_TYPE:-pmi2}" pfgp "${arguments[@]}" &
step=$!

# A signal ends `wait` early. After TERM, KILL is seconds away, so the decision cannot wait.
while [[ ! $terminated ]] && kill -0 "$step" 2>/dev/null; do
    wait "$step"
done
trap '' TERM USR1
code=75
if [[ ! $terminated ]]; then
    wait "$step"
    code=$?
fi

if ((code != 0)) && out_of_time; then
    requeue
elif [[ ! $terminated ]] && was_warned "$code"; then
    requeue
fi
wait
exit "$code"
