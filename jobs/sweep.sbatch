#!/bin/bash
# `mpird sweep` as a job array, into sweep/. Submit it again to resume the cases that are not done.
#SBATCH --job-name=mpird-sweep
#SBATCH --array=0-3
#SBATCH --ntasks=4
#SBATCH --time=02:00:00
#SBATCH --signal=USR1@120
CONFIG=${CONFIG:-config.toml}
KEY=${KEY:-parameters.B}
VALUES=${VALUES:-2.1 2.2 2.3 2.4}        # as many as --array has tasks
GRID=${GRID:-}                           # in place of those two, for any number of tasks: "F=0.01:0.06:6 k=0.05,0.06"
PYTHON=${PYTHON:-python}                 # of the environment that has mpird
MPI_TYPE=${MPI_TYPE:-pmix}               # pmix for Open MPI, pmi2 for MPICH; see srun --mpi=list
# module load openmpi hdf5
# ---- Nothing below needs editing. ----

if [ -n "$GRID" ]; then
    read -ra words <<<"$GRID"
    part=$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN + 1))/$((SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN + 1))
else
    read -ra values <<<"$VALUES"
    value=${values[$SLURM_ARRAY_TASK_ID]:?VALUES has fewer entries than --array has tasks}
    # With --set, the config itself need not have the key.
    words=("$KEY=$(IFS=, && echo "${values[*]}")" --set "$KEY=$value")
    part=$((SLURM_ARRAY_TASK_ID + 1))/${#values[@]}
fi
srun --mpi="$MPI_TYPE" --kill-on-bad-exit "$PYTHON" -m mpird sweep "$CONFIG" "${words[@]}" \
    --part "$part" --set "output.directory=$PWD/sweep"
