"""DAPPER, which needs an environment of its own."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from comparisons.numpy_filter import Task
from comparisons.workers import BENCHMARKS, Worker

REQUIREMENT = "dapper==1.8.1"
ENVIRONMENT = BENCHMARKS.parent / "build" / "dapper"


def is_installed() -> bool:
    return (ENVIRONMENT / REQUIREMENT).exists()


def install() -> None:
    if is_installed():
        return
    if sys.version_info < (3, 12):
        raise RuntimeError(f"{REQUIREMENT} needs Python 3.12 or newer")
    print(f"Installing {REQUIREMENT} in {ENVIRONMENT}, once.", file=sys.stderr, flush=True)
    subprocess.run([sys.executable, "-m", "venv", "--clear", ENVIRONMENT], check=True)
    pip = [ENVIRONMENT / "bin" / "python", "-m", "pip", "install", "--no-compile", REQUIREMENT]
    done = subprocess.run(pip, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"pip could not install {REQUIREMENT}:\n{done.stderr[-2000:]}")
    (ENVIRONMENT / REQUIREMENT).touch()


def variables(folder: str) -> dict[str, str]:
    """Keep DAPPER's files in this folder, and its windows shut."""
    return {"DAPPER_DATA_ROOT": folder, "DAPPER_LIVEPLOTTING": "no", "MPLBACKEND": "agg"}


class Dapper(Worker):
    def __init__(self, task: Task) -> None:
        install()
        self._folder = tempfile.TemporaryDirectory()
        task.save(Path(self._folder.name))
        super().__init__(
            ENVIRONMENT / "bin" / "python",
            "dapper_worker",
            self._folder.name,
            **variables(self._folder.name),
        )

    @property
    def position(self) -> int:
        return self.status["position"]

    @property
    def theta(self) -> np.ndarray:
        return np.array(self.status["theta"])

    def __exit__(self, *error: object) -> None:
        super().__exit__(*error)
        self._folder.cleanup()
