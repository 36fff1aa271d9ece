# Everything that depends on your cluster. The other files in this folder read it.

# Make the tau-* commands available.
# module load openmpi
# source "$HOME/taumpi/.venv/bin/activate"

# To train on the CPU even in a job that holds GPUs:
# export TAUMPI_DEVICE=cpu

# submit.sh passes these to sbatch, and they override the templates. With plain sbatch, give them yourself.
: "${TAUMPI_SBATCH:=}"      # as in "--account=cmb --partition=compute --mem=64G"
: "${TAUMPI_SBATCH_GPU:=}"  # added for train-gpu, as in "--partition=gpu"

# It must match the MPI library that mpi4py loads: "srun --mpi=pmi2" for the MPICH wheel,
# "srun --mpi=pmix" or "mpirun" for Open MPI.
: "${TAUMPI_LAUNCHER:=srun --mpi=pmi2}"

# The chain that submit.sh submits. Use train-gpu for train, or add validate, mcmc and history before report.
: "${TAUMPI_STAGES:=prepare noise theory spectra check simulate simlow momento pixel train compare report}"
