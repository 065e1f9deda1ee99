"""Start ``dlr-hpc run`` from a benchmark, and read its summary."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any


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
