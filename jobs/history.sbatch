#!/bin/bash
# Ranks share the CLASS calls, and then the walkers.
#SBATCH --job-name=tau-history
#SBATCH --ntasks=16
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=01:00:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120

: "${TAUMPI_JOBS:=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p')")}"
source "$TAUMPI_JOBS/launch.sh"
launch tau-history "$@"
