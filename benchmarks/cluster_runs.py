"""Start ``dlr-hpc run`` from a benchmark, and read its summary."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def simulated(case: str, settings: Mapping[str, Any]) -> Iterator[Path]:
    """An observation file. On a fine mesh, an implicit twin's truth costs more than the filter."""
    changes = [f"--set={key}={value}" for key, value in settings.items()]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "dlr_hpc", "simulate", case, *changes, "--quiet"]
        subprocess.run([*command, "--out", folder], check=True, timeout=600)
        yield Path(folder, "observations.csv")


def start(
    case: str, settings: Mapping[str, Any], processes: int, options: Sequence[str] = ()
) -> Callable[[], dict[str, Any]]:
    """Gives the function that waits for the run's summary."""
    folder = tempfile.TemporaryDirectory()
    launcher = ["mpiexec", "-n", str(processes)] if processes > 1 else []
    changes = [f"--set={key}={value}" for key, value in settings.items()]
    command = [sys.executable, "-m", "dlr_hpc", "run", case, *changes, "--quiet", *options]
    job = subprocess.Popen([*launcher, *command, "--out", folder.name], stderr=subprocess.PIPE)

    def wait() -> dict[str, Any]:
        with folder:
            errors = job.communicate()[1]
            if job.returncode:
                sys.exit(errors.decode())
            return json.loads(Path(folder.name, "summary.json").read_text())

    return wait
