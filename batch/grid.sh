#!/usr/bin/env bash
# Runs several analyses in turn, then compares them. The same command again goes on where it stopped.
#
#   batch/grid.sh FILE.ini ... [key=value ...]
#
# Settings, from the environment:
#   METHOD   active, paper or multinest (default: what each ini says)
#   RANKS    the number of MPI ranks (default: one a core)
#   CHAINS   the folder for the results (default: chains). Each goes to CHAINS/NAME, or CHAINS/NAME_METHOD
#            for a method other than active.
#
# Exit status: 0 all verified; 3 all finished, but not all verified; 4 stopped; else that of the failed run.
set -u
batch=$(dirname "${BASH_SOURCE[0]}")
run=$batch/../run
# shellcheck source=batch/stoppable.sh
source "$batch/stoppable.sh"

inis=()
overrides=()
for argument in "$@"; do
    case $argument in
        file_root=*) echo "grid.sh: each analysis needs its own file_root; set CHAINS instead" >&2; exit 2 ;;
        *=* | --*) overrides+=("$argument") ;;
        *) inis+=("$argument") ;;
    esac
done
if ((${#inis[@]} == 0)) || [[ ! ${RANKS:-1} =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: [METHOD=active] [RANKS=4] [CHAINS=chains] grid.sh FILE.ini ... [key=value ...]" >&2
    exit 2
fi

launch=("$run")
[[ -n ${RANKS:-} ]] && launch=("$run" exec mpirun -n "$RANKS" python -m cosmobambi)
[[ -n ${METHOD:-} ]] && overrides+=("method=$METHOD")
suffix=_${METHOD:-active}

roots=()
for ini in "${inis[@]}"; do
    root=${CHAINS:-chains}/$(basename "$ini" .ini)${suffix%_active}
    for earlier in ${roots[@]+"${roots[@]}"}; do
        [[ $earlier == "$root" ]] && { echo "grid.sh: two inis would both write to $root" >&2; exit 2; }
    done
    roots+=("$root")
done

verdict=0
for i in "${!inis[@]}"; do
    stoppable "${launch[@]}" "${inis[i]}" "file_root=${roots[i]}" ${overrides[@]+"${overrides[@]}"}
    case $? in
        0) ;;
        3) verdict=3 ;;
        *) exit ;;
    esac
done
# The ini of a grid makes its own table, and is no run to compare.
singles=()
for root in "${roots[@]}"; do
    [[ -e ${root}_cells.csv ]] || singles+=("$root")
done
if ((${#singles[@]} > 1)); then
    stoppable "$run" compare "${singles[@]}" || exit
fi
exit "$verdict"
