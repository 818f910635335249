#!/bin/bash
# The cardiac benchmark as a strong scaling study. Submit it from mpird's source folder, with CELLML set.
#SBATCH --job-name=mpird-niederer
#SBATCH --ntasks=64
#SBATCH --time=00:30:00
#SBATCH --exclusive
CELLML=${CELLML:?give the CellML file of the epicardial cell of ten Tusscher and Panfilov (2006)}
CONFIG=${CONFIG:-jobs/niederer.toml}
RANKS=${RANKS:-1 4 16 64}                # up to --ntasks
OUTPUT=${OUTPUT:-niederer-scaling}
PYTHON=${PYTHON:-python}                 # of the environment that has mpird and its `models` extra
MPI_TYPE=${MPI_TYPE:-pmix}               # pmix for Open MPI, pmi2 for MPICH; see srun --mpi=list
# module load openmpi hdf5
# ---- Nothing below needs editing. ----

set -e
read -ra ranks <<<"$RANKS"
mkdir -p "$OUTPUT"
cp "$CONFIG" "$OUTPUT/niederer.toml"
srun --mpi="$MPI_TYPE" --ntasks=1 --nodes=1 "$PYTHON" -m mpird import "$CELLML" -o "$OUTPUT/cell.toml" --overwrite
"$PYTHON" tools/scaling.py strong "$OUTPUT/niederer.toml" --ranks "${ranks[@]}" --output "$OUTPUT" \
    --launcher "srun --mpi=$MPI_TYPE"
