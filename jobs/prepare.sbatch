#!/bin/bash
# Reading Nside 2048 files is the cost: 2 GB a rank, and as many ranks as the file system can feed.
#SBATCH --job-name=tau-prepare
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=3G
#SBATCH --time=04:00:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120

: "${TAUMPI_JOBS:=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p')")}"
source "$TAUMPI_JOBS/launch.sh"
launch tau-prepare "$@"
