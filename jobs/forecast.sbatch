#!/bin/bash
# Ranks share the theory if it is not made, and then the pairs and likelihoods.
#SBATCH --job-name=tau-forecast
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=6G
#SBATCH --time=00:30:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120

: "${TAUMPI_JOBS:=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p')")}"
source "$TAUMPI_JOBS/launch.sh"
launch tau-forecast "$@"
