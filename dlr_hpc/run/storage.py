"""Whether a file system can take a run's results, found out by writing there."""

import fcntl
import tempfile
from contextlib import ExitStack
from pathlib import Path

from dlr_hpc.errors import InputError
from dlr_hpc.parallel import on_root
from dlr_hpc.stack import MPI


def try_directory(comm: MPI.Comm, path: Path) -> None:
    """Refuse a place for results that is not shared, or takes no HDF5 file. Collective.

    It need not exist yet, and nothing is left there.
    """
    with ExitStack() as made:
        trial = on_root(comm, lambda: _write_trial(path, made))
        blind = comm.allreduce(comm.size if trial.is_dir() else comm.rank, MPI.MIN)
    if blind < comm.size:
        raise InputError(
            f"process {blind} does not see what process 0 writes to {trial.parent}, so the run "
            "could write no checkpoint. Choose an --out on a file system that all nodes share."
        )


def _write_trial(path: Path, made: ExitStack) -> Path:
    import netCDF4  # slow to import, and only one process needs it

    existing = next(p for p in (path.absolute(), *path.absolute().parents) if p.exists())
    try:
        folder = tempfile.TemporaryDirectory("", ".trial-", existing, ignore_cleanup_errors=True)
        trial = Path(made.enter_context(folder))
    except OSError as error:
        raise InputError(
            f"cannot write to {existing}: {error.strerror}. Choose another --out."
        ) from None
    try:
        netCDF4.Dataset(trial / "trial.nc", "w").close()
    except (OSError, RuntimeError) as error:
        cause = (
            f"{getattr(error, 'strerror', error)}. Check the space and your quota there"
            if has_locks(trial)
            else "it has no file locks. Set HDF5_USE_FILE_LOCKING=FALSE before Python starts"
        )
        raise InputError(
            f"HDF5 cannot write to {existing}: {cause}, or choose another --out."
        ) from None
    return trial


def has_locks(folder: Path) -> bool:
    """Whether `flock` works in a folder that can be written to. Local."""
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".trial-") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
