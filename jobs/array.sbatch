#!/bin/bash
# A run for each seed, or each rank: the array's index becomes the value of a key.
#
#     sbatch --array=1-10 jobs/array.sbatch seed runs/seeds fisher-kpp-sensors
#     sbatch --array=2,5,7 jobs/array.sbatch filter.rank runs/ranks fisher-kpp
#
#SBATCH --job-name=dlr-hpc-array
#SBATCH --array=1-10
#SBATCH --ntasks=1
#SBATCH --time=1:00:00
#SBATCH --requeue
#SBATCH --output=dlr-hpc-%A_%a.log
#SBATCH --open-mode=append
set -e
# SLURM would requeue even a job that was cancelled, so note its SIGTERM.
terminated=""
trap 'terminated=yes' TERM

setting=${1:?give a key, a folder and a case}=$SLURM_ARRAY_TASK_ID
out=${2:?give a folder and a case}/$setting
shift 2

# Load your site's modules and activate your environment here.

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# mpiexec suits the wheels. With your site's MPI you may prefer `srun --kill-on-bad-exit=1`.
# Keep --walltime under --time. Bind to cores only with --exclusive, since mpiexec counts from
# the node's first core, whoever has that.
status=0
mpiexec --bind-to none -n "$SLURM_NTASKS" \
  dlr-hpc run --resume --walltime 0:55:00 "$@" --set "$setting" --out "$out" || status=$?

if [ "$status" -eq 75 ] && [ -z "$terminated" ]; then
  scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"
