#!/bin/bash
# Submit the stages as a chain, each starting when the one before has succeeded, or all as one job.
#   jobs/submit.sh [--one-job] CONFIG [--pair NAME] [--set KEY=VALUE] ...
set -e
export TAUMPI_JOBS="$(cd "$(dirname "$0")" && pwd)"
source "$TAUMPI_JOBS/site.sh"
if [[ $1 == --one-job ]]; then
    TAUMPI_STAGES=run
    shift
fi

# Inside another job, such as `srun --pty bash`, sbatch would pass on that job's tasks, memory and binding as ours.
if [[ $SLURM_JOB_ID ]]; then
    for name in ${!SLURM_@} ${!SLURMD_@} ${!SRUN_@} PMI_{SIZE,RANK,ID,FD,PORT,JOBID} PMIX_RANK; do
        [[ $name =~ ^SLURM_(CONF|CONF_SERVER|JWT|CLUSTERS|MPI_TYPE)$ ]] || unset "$name"
    done
fi

tau-run --dry-run "$@" >&2  # a mistake in the config shows now, not after a wait in the queue

# Print a template as it is to be submitted with these options.
script_for() {
    local template=$1 options=$2 line
    while IFS= read -r line || [[ $line ]]; do
        # sbatch refuses two ways of asking for memory, so the site's way replaces the template's.
        [[ $line == "#SBATCH --mem"* && " $options" =~ \ --mem(-per-[cg]pu)?[=\ ] ]] && continue
        # The job cannot find this folder from the name of a temporary script.
        [[ $line == *'${TAUMPI_JOBS:='* ]] && printf 'TAUMPI_JOBS=%q\n' "$TAUMPI_JOBS"
        printf '%s\n' "$line"
    done < "$template"
}

script=$(mktemp)
trap 'rm -f "$script"' EXIT
previous=
for stage in $TAUMPI_STAGES; do
    options="$TAUMPI_SBATCH ${previous:+--dependency=afterok:$previous --kill-on-invalid-dep=yes}"
    [[ $stage != *-gpu ]] || options+=" $TAUMPI_SBATCH_GPU"
    script_for "$TAUMPI_JOBS/$stage.sbatch" "$options" > "$script"
    previous=$(sbatch --parsable $options "$script" "$@")
    previous=${previous%%;*}
    echo "$stage $previous"
done
