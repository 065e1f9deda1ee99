"""A folder for each compiled form, in which a killed run cannot block the next.

FFCx marks a compilation in progress by a C file without its ``.cached`` companion, and cannot
tell whether the compiler is still alive. A lock that the system drops with its holder can.
"""

import fcntl
import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dlr_hpc.errors import RunError
from dlr_hpc.parallel import on_root
from dlr_hpc.stack import MPI

# Where the file system has no locks, a compilation is taken for dead after this many seconds.
_PATIENCE = 120


@contextmanager
def reserved_folder(comm: MPI.Comm, root: Path, signature: str) -> Iterator[dict[str, Any]]:
    """JIT options for a folder that no other run uses during the block. Collective."""
    with ExitStack() as held:
        # An older setuptools logs each command of the compiler.
        held.callback(logging.disable, logging.root.manager.disable)
        logging.disable(max(logging.INFO, logging.root.manager.disable))
        folder = on_root(comm, lambda: _reserve(root / signature[:32], held))
        yield {"cache_dir": folder, "timeout": _PATIENCE}


def _reserve(folder: Path, held: ExitStack) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = held.enter_context((folder / "lock").open("a"))
    except OSError as error:
        raise RunError(
            f"cannot write to the form cache {folder.parent}: {error.strerror}. Set "
            "XDG_CACHE_HOME to a directory that every process can write to."
        ) from error
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
    except OSError:  # Each file system without locks has an errno of its own for that.
        while any(map(_recent, _unfinished(folder))):
            time.sleep(0.2)
    for source in _unfinished(folder):
        for leftover in folder.glob(f"{source.stem}.*"):
            leftover.unlink(missing_ok=True)
    return folder


def _recent(marker: Path) -> bool:
    try:
        return time.time() - marker.stat().st_mtime < _PATIENCE
    except FileNotFoundError:  # Another run has just cleared it.
        return False


def _unfinished(folder: Path) -> list[Path]:
    return [c for c in folder.glob("*.c") if not c.with_suffix(".c.cached").exists()]
