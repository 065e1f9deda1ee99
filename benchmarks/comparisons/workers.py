"""A contender in a process of its own, driven block by block. It sleeps between its turns."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from comparisons.timing import Contender

BENCHMARKS = Path(__file__).parents[1]


class Worker(Contender):
    """Runs a module that calls `serve`. `status` is what that reported last."""

    def __init__(self, python: Path | str, module: str, *arguments: str, **variables: str) -> None:
        self._module = module
        self._process = subprocess.Popen(
            [python, "-m", f"comparisons.{module}", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | variables | {"PYTHONPATH": str(BENCHMARKS)},
        )
        self.status: dict[str, Any] = {}

    def advance(self, steps: int) -> float:
        print(steps, file=self._process.stdin, flush=True)
        if not (line := self._process.stdout.readline()):
            raise RuntimeError(f"{self._module} ended with status {self._process.wait()}")
        seconds, self.status = json.loads(line)
        return seconds

    def wait(self) -> None:
        """Until it is set up, so that this slows no other's turn."""
        self.advance(0)

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self._process.communicate()


def serve(make: Callable[[], Contender], status: Callable[[Any], Mapping[str, Any]]) -> None:
    # What libraries print must not get among the replies.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    contender = make()
    for line in sys.stdin:
        seconds = contender.advance(steps) if (steps := int(line)) else 0.0
        print(json.dumps([seconds, status(contender)]), file=replies, flush=True)
