#!/bin/bash
# flux batch schedulers/campaign.flux JOB [options of pfgp run]
# flux batch schedulers/campaign.flux --site JOB    tests the site, and runs no campaign
#
# For Flux 0.48 or later. One task drives and the others are the workers. Before the time limit the
# campaign stops taking new work, and this script submits itself again to go on. That job gets the
# resources below, so change them here.
#
#flux: --job-name=pfgp
#flux: --nslots=5
#flux: --cores-per-slot=1
#flux: # --gpus-per-slot=1
#flux: --time-limit=4h

# ---- Site lines: the bank and the queue first, then whatever puts pfgp on PATH. ----
#flux: # --queue=batch
# module load python
# source ~/pfgp/bin/activate
cores=1                         # for each task, as in --cores-per-slot
warning=120                     # seconds; a simulation still running at the limit is repeated
self=schedulers/campaign.flux   # from the folder of submission
# ---- End of site lines. ----

source <(pfgp shell-functions) && declare -F prepare >/dev/null || {
    echo "pfgp is not on PATH. Activate its environment in the site lines, or before flux." >&2
    exit 2
}
prepare campaign.flux "$@"

# A batch job is a Flux instance of its own, so the next one goes to its parent.
resubmit() { flux --parent batch "$self" "${arguments[@]:1}"; }

left=$(flux job timeleft)
stop_before "${left:+$((left + SECONDS))}" "$warning"
count() { flux resource list --states=all --no-header --format="{$1}"; }
tasks=$(($(count ncores) / cores)) gpus=$(count ngpus) options=(-o exit-on-error)
# Flux hides all GPUs from tasks that ask for none, and cannot give fewer than one to each.
if ((gpus >= tasks)); then
    options+=(--gpus-per-task=$((gpus / tasks)))
elif ((gpus > 0)); then
    options+=(-o gpu-affinity=off)
fi
run_and_resubmit flux run --ntasks="$tasks" --cores-per-task="$cores" "${options[@]}"
