#!/usr/bin/env bash
# A SLURM job that stops before its wall time and requeues itself. Submit it from the checkout:
#
#   sbatch batch/slurm.sh                                      the paper's four analyses
#   METHOD=multinest sbatch --ntasks=48 batch/slurm.sh         with another method, on 48 ranks
#   sbatch batch/slurm.sh batch/grid.sh my.ini                 any script of this folder, with its arguments
#
# Further settings: those of grid.sh; MAX_REQUEUES (20); CHECKOUT, to submit from another folder.
#
#SBATCH --job-name=cosmobambi
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
batch=${CHECKOUT:-.}/batch
# shellcheck source=batch/stoppable.sh
source "$batch/stoppable.sh" || { echo "Submit this job from the checkout, or set CHECKOUT." >&2; exit 2; }

export RANKS=${RANKS:-$SLURM_NTASKS}
(($#)) || set -- "$batch/paper.sh"
stoppable "$@"
status=$?

if ((status == 4)) && [[ $stop_reason == wall_time ]]; then
    if ((${SLURM_RESTART_COUNT:-0} < ${MAX_REQUEUES:-20})); then
        echo "Stopped before the wall time; requeuing job $SLURM_JOB_ID."
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Stopped before the wall time, and MAX_REQUEUES is reached. Submit the job again to go on."
    fi
fi
exit "$status"
