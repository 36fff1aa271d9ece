# Shared by the templates: the site's settings, and a launcher that survives the time limit.

# SLURM sends USR1 two minutes before the limit. The requeued job continues from the finished work.
requeue() {
    interrupted=yes
    if ((${SLURM_RESTART_COUNT:-0} < ${TAUMPI_MAX_REQUEUES:-5})); then
        echo "Out of time: requeueing job $SLURM_JOB_ID" >&2
        scontrol requeue "$SLURM_JOB_ID" && return
    fi
    echo "Job $SLURM_JOB_ID cannot be requeued again, and runs on to its limit" >&2
}

# Run a command on the job's tasks, and return its status.
launch() {
    trap requeue USR1
    $TAUMPI_LAUNCHER "$@" &  # in the background, because bash runs traps only between commands
    local task=$! status interrupted=yes
    while [[ $interrupted ]]; do
        interrupted= status=0
        wait $task || status=$?
    done
    return $status
}

trap '' USR1  # by default it would kill the job
source "$TAUMPI_JOBS/site.sh"
set -e
unset ${!SLURM_STEP@} ${!SLURM_PTY_@} PMI_{SIZE,RANK,ID,FD,PORT,JOBID} PMIX_RANK  # of the shell from which sbatch was called
export SLURM_KILL_BAD_EXIT=1  # if one rank dies, srun stops the others
export SLURM_EXPORT_ENV=ALL  # after sbatch --export=NONE, srun would not pass on what site.sh has set up
export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"

# In SLURM 22.05 to 23.02, srun takes a task's CPUs from this variable and not from the job. mpirun uses srun to start
# one daemon a node, and the variable would then confine all of that node's ranks to the CPUs of one.
if [[ $TAUMPI_LAUNCHER =~ mpirun|mpiexec|orterun|prterun ]]; then
    unset SRUN_CPUS_PER_TASK
else
    export SRUN_CPUS_PER_TASK="${SLURM_CPUS_PER_TASK:-1}"
fi
