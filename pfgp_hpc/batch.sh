# What the batch scripts have in common. `pfgp shell-functions` prints it, and they source that.
# Users edit their own copies of the scripts, so these functions' names and arguments are public.

say() { echo "$script: $*" >&2; }

# prepare SCRIPT [--site] JOB [options]: sets `arguments` to those of pfgp, and `record` to its file.
prepare() {
    local argument previous= command=run job=
    script=$1 arguments=() record=
    shift
    for argument in "$@"; do
        [[ $argument == --site ]] && command=site && continue
        arguments+=("$argument")
        if [[ $previous == --output || $previous == -o ]]; then
            record=$argument
        elif [[ ! $previous =~ ^--(set|import|column|workers)$ ]]; then
            case $argument in
                --output=*) record=${argument#*=} ;;
                -o?*) record=${argument#-o} ;;
                -*) ;;
                *) job=$(basename -- "$argument") ;;
            esac
        fi
        previous=$argument
    done
    if [[ ! $job ]]; then
        say "give it a job file, as its first lines show."
        exit 2
    fi
    arguments=("$command" "${arguments[@]}")
    record=${record:-${job%.*}.h5}
    finished_before=$(recorded evaluations)
    # A killed MPICH job leaves shared memory behind, on which the next one could hang.
    export MPIR_CVAR_NOLOCAL=1
}

recorded() { # One field of the campaign's status; nothing if there is no campaign yet.
    pfgp status "$record" --json 2>/dev/null | grep -o "\"$1\": *\"\?[a-z0-9_]*" |
        sed -n '1s/.*[ ":]//p'
}

# stop_before LIMIT WARNING: start no simulation in the last WARNING seconds before the time limit,
# which is in seconds from the start of the script or as [[hours:]minutes:]seconds.
stop_before() {
    local part seconds=0
    if [[ ! $1 =~ ^[0-9]+(:[0-9]+){0,2}$ ]]; then
        say "the job's time limit is not known, so it will not stop before it."
        return
    fi
    for part in ${1//:/ }; do
        seconds=$((60 * seconds + 10#$part))
    done
    export PFGP_STOP_AT=$(($(date +%s) - SECONDS + seconds - $2))
}

was_warned() { # Did pfgp, with this exit code, stop for the time limit, and not at its own max_time?
    local reason
    reason=$(recorded stop_reason)
    # Once the driver has exited, the launcher may kill a slower rank and give that one's code.
    { (($1 == 75)) && [[ $reason != time ]]; } || { (($1 > 128)) && [[ $reason == signal ]]; }
}

is_past_warning() { [[ $PFGP_STOP_AT ]] && (($(date +%s) >= PFGP_STOP_AT)); }

may_requeue() { # After so many requeues, is another worth it? Says what it decides.
    local most=${PFGP_MAX_REQUEUES:-100} finished
    finished=$(recorded evaluations)
    if [[ ${arguments[0]} != run ]]; then
        say "the test of the site was cut off."
    elif (($1 >= most)); then
        say "not requeued: PFGP_MAX_REQUEUES is $most. Submit it again to go on."
    elif (($1 > 0 && ${finished:-0} <= ${finished_before:-0})); then
        say "not requeued: no simulation finished this time. Submit it with a longer time limit."
    else
        say "requeueing after ${finished:-0} simulations."
        return 0
    fi
    return 1
}

# run_and_resubmit LAUNCHER...: for a scheduler that gives no warning. It calls the script's own
# `resubmit` if the campaign stopped for the time limit, and so not if the job was cancelled.
run_and_resubmit() {
    local code cancelled= requeues=${PFGP_REQUEUES:-0}
    trap 'cancelled=yes' INT TERM
    # LSF sends USR2 to every process at the run limit. It would kill some launchers.
    trap 'PFGP_STOP_AT=0' USR2
    (trap '' USR2 && exec "$@" pfgp "${arguments[@]}")
    code=$?
    if [[ ! $cancelled ]] && is_past_warning && was_warned "$code" && may_requeue "$requeues"; then
        unset PFGP_STOP_AT
        PFGP_REQUEUES=$((requeues + 1)) resubmit
    fi
    exit "$code"
}
