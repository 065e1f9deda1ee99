"""A run's directory: claimed before the work, and written so that no file is ever half there."""

import errno
import fcntl
import os
import shutil
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from dlr_hpc.errors import InputError, RunError

RUN_FILES = ("summary.json", "case.toml", "history.nc", "fields.*", "checkpoint", "report.html")
SIMULATION_FILES = ("signal.csv", "observations.csv", "simulation.toml")


def _present(path: Path, patterns: Sequence[str]) -> list[Path]:
    return sorted(found for pattern in patterns for found in path.glob(pattern))


def default_directory(name: str, patterns: Sequence[str], reuse: bool) -> Path:
    """``runs/NAME``, then ``runs/NAME-2`` and so on: the first unused, or the last one used."""
    previous = None
    for number in count(1):
        path = Path("runs", name if number == 1 else f"{name}-{number}")
        if not _present(path, patterns):
            break
        previous = path
    return previous if reuse and previous else path


class RunDirectory:
    """For one process. Files that the product did not write are never touched."""

    def __init__(self, path: Path, patterns: Sequence[str], overwrite: bool) -> None:
        """Refuse a directory that cannot be used, without changing anything."""
        self.path, self._patterns, self._overwrite = path, patterns, overwrite
        self._lock: int | None = None
        existing = next(p for p in (path, *path.absolute().parents) if p.exists())
        if not existing.is_dir():
            raise InputError(f"{existing} is a file, not a directory. Choose another --out.")
        if not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"{existing} is not writable. Choose another --out.")
        self._refuse_if_used()

    def _refuse_if_used(self) -> None:
        if not self._overwrite and (used := _present(self.path, self._patterns)):
            raise InputError(
                f"{self.path} already holds results ({used[0].name}). Choose another --out, or "
                "pass --overwrite to replace them."
            )

    def claim(self) -> None:
        """Make the directory, keep other runs out, and clear it if it is to be overwritten."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.path / ".lock", os.O_CREAT | os.O_RDWR, 0o666)
        except OSError as error:
            raise InputError(
                f"cannot write to {self.path}: {error.strerror}. Choose another --out."
            ) from None
        try:
            # The system drops this lock when the process ends, however it ends.
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Any other error is a file system without locks, which must stay usable.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"another run is writing to {self.path}. Wait for it, or choose another --out."
                ) from None
        self._refuse_if_used()
        for old in _present(self.path, self._patterns):
            shutil.rmtree(old) if old.is_dir() else old.unlink()

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` once the block has succeeded."""
    partial = path.with_name(f".{path.name}.{socket.gethostname()}.{os.getpid()}.partial")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
