# shellcheck shell=bash
# Shared by the scripts in this folder. A shell acts on no signal while a command runs in the foreground.

stop_reason=
child=

# Passes one SIGTERM to the running command, however many signals arrive.
stop() {
    [[ -z $stop_reason && -n $child ]] && kill -TERM "$child" 2>/dev/null
    # SIGUSR1, which asks for a new job, never overrules a request to end for good.
    [[ $stop_reason == cancelled ]] || stop_reason=$1
}
trap 'stop cancelled' INT TERM HUP
trap 'stop wall_time' USR1

# Runs a command and gives its exit status, or 4 if a signal came meanwhile.
stoppable() {
    [[ -n $stop_reason ]] && return 4
    set -m  # a process group of its own, so that Ctrl-C reaches it once, through `stop`
    "$@" </dev/null &
    child=$!
    set +m
    [[ -n $stop_reason ]] && kill -TERM "$child" 2>/dev/null
    wait "$child"
    local status=$?
    if [[ -n $stop_reason ]]; then
        # A signal ends `wait` early, and the command still has to save its state.
        while kill -0 "$child" 2>/dev/null; do wait "$child"; done
        status=4
    fi
    child=
    return "$status"
}
