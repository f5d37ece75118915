#!/bin/bash
# One node, with a worker on each of its cores. The arguments are those of rpd-dask:
#   sbatch deploy/slurm/run.sbatch run curves.zarr -o results
# Activate the environment first; sbatch passes it on. A job that is requeued resumes.
#SBATCH --job-name=rpd-dask
#SBATCH --nodes=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail

# Keep compiled kernels off the shared file system.
NUMBA_CACHE_DIR=$(mktemp -d)
export NUMBA_CACHE_DIR
trap 'rm -rf "$NUMBA_CACHE_DIR"' EXIT

# Slurm sets one variable for --mem, another for --mem-per-cpu, and 0 or none for "all of it".
cores=${SLURM_CPUS_PER_TASK:-${SLURM_CPUS_ON_NODE:-1}}
memory=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cores))}
if ((memory == 0)); then
    memory=$(awk '/^MemTotal/ {print int($2 / 1024)}' /proc/meminfo)
fi

# Two shares of the memory are for the command itself.
rpd-dask "$@" --workers "$cores" --memory-limit "$((memory / (cores + 2)))MiB"
