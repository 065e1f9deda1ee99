"""How long the work took."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from dlr_hpc.stack import PETSc


class Stopwatch:
    """Wall time by phase, as in ``with stopwatch("forecast"):``. Each is a PETSc log event too."""

    def __init__(self, started: float | None = None) -> None:
        self.started = time.perf_counter() if started is None else started
        self.earlier = 0.0  # spent before the checkpoint that the run resumed from
        self.seconds: dict[str, float] = defaultdict(float)
        self._phases: dict[str, _Phase] = {}

    def __call__(self, name: str) -> "_Phase":
        if name not in self._phases:
            self._phases[name] = _Phase(name, self.seconds)
        return self._phases[name]

    @contextmanager
    def instead(self, name: str, outer: str) -> Iterator[None]:
        """A phase within another one, from whose time it is taken."""
        before = self.seconds[name]
        try:
            with self(name):
                yield
        finally:
            self.seconds[outer] -= self.seconds[name] - before

    def elapsed(self) -> float:
        return self.earlier + time.perf_counter() - self.started


class _Phase:
    def __init__(self, name: str, seconds: dict[str, float]) -> None:
        self._name, self._seconds = name, seconds
        self._event = PETSc.Log.Event(f"DLR {name}")

    def __enter__(self) -> None:
        self._event.begin()
        self._start = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._seconds[self._name] += time.perf_counter() - self._start
        self._event.end()
