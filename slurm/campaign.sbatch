#!/bin/bash
# sbatch slurm/campaign.sbatch JOB [options of pfgp run]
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

max_requeues=${PFGP_MAX_REQUEUES:-100}

say() { echo "campaign.sbatch: $*" >&2; }

if (($# == 0)); then
    say "usage: sbatch campaign.sbatch JOB [options of pfgp run]"
    exit 2
elif ! command -v pfgp >/dev/null; then
    say "pfgp is not on PATH. Activate its environment in the site lines, or before sbatch."
    exit 2
fi

# The campaign file, as pfgp run will choose it.
record=$(basename -- "$1")
record=${record%.*}.h5
previous=
for argument in "$@"; do
    [[ $previous == --output || $previous == -o ]] && record=$argument
    [[ $argument == --output=* ]] && record=${argument#*=}
    previous=$argument
done

recorded() { # One field of the campaign's status; nothing if there is no campaign yet.
    pfgp status "$record" --json 2>/dev/null | grep -o "\"$1\": *\"\?[a-z0-9_]*" |
        sed -n '1s/.*[ ":]//p'
}

# A cancelled job and one at its time limit both get TERM; only Slurm can tell them apart.
job_shows() { scontrol show job "$SLURM_JOB_ID" | grep -qE "(^| )($1)( |\$)"; }
out_of_time() { job_shows 'JobState=TIMEOUT|Reason=TimeLimit'; }
cancelled() { ! out_of_time && ! job_shows 'JobState=(RUNNING|SIGNALING)'; }

requeue() {
    local requeues=${SLURM_RESTART_COUNT:-0} finished
    finished=$(recorded evaluations)
    if cancelled; then
        return
    elif ((requeues >= max_requeues)); then
        say "not requeued: PFGP_MAX_REQUEUES is $max_requeues. Submit it again to go on."
    elif ((requeues > 0 && ${finished:-0} <= ${finished_before:-0})); then
        say "not requeued: no simulation finished this time. Submit it with a longer --time."
    else
        say "requeueing after ${finished:-0} simulations."
        scontrol requeue "$SLURM_JOB_ID"
    fi
}

terminated=
trap 'terminated=yes' TERM
trap 'scancel --signal=USR1 "$SLURM_JOB_ID"' USR1 # sent to this shell alone: pass it on

finished_before=$(recorded evaluations)

# A killed MPICH job leaves shared memory behind, on which the requeued job would hang.
export MPIR_CVAR_NOLOCAL=1
[[ $SLURM_CPUS_PER_TASK ]] && export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

# Without --kill-on-bad-exit, the other ranks would wait for ever for one that died.
srun --kill-on-bad-exit --mpi="${SLURM_MPI_TYPE:-pmi2}" pfgp run "$@" &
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
elif ((code == 75)) && [[ ! $terminated && $(recorded stop_reason) != time ]]; then
    requeue
fi
wait
exit "$code"
