# Shared by the templates: the site's settings, and a launcher that survives the time limit.
source "$TAUMPI_JOBS/site.sh"
set -e
export SLURM_KILL_BAD_EXIT=1  # if one rank dies, srun stops the others
export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}" SRUN_CPUS_PER_TASK="${SLURM_CPUS_PER_TASK:-1}"

# SLURM sends USR1 two minutes before the limit. The requeued job continues from the finished work.
requeue() {
    if ((${SLURM_RESTART_COUNT:-0} < ${TAUMPI_MAX_REQUEUES:-5})); then
        echo "Out of time: requeueing job $SLURM_JOB_ID" >&2
        scontrol requeue "$SLURM_JOB_ID"
    fi
    wait
    exit 1
}

launch() {
    trap requeue USR1
    $TAUMPI_LAUNCHER "$@" &  # in the background, because bash runs traps only between commands
    wait $!
}
