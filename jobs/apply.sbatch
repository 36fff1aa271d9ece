#!/bin/bash
# The ranks share the skies. Nothing is stored, so this job cannot continue, and is not requeued.
#SBATCH --job-name=tau-apply
#SBATCH --ntasks=56
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

: "${TAUMPI_JOBS:=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p')")}"
source "$TAUMPI_JOBS/launch.sh"
launch tau-apply "$@"
