"""Where the steps end, and how long the work took."""

import math
import time
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from dlr_hpc.stack import PETSc

# A time within this share of a step from a multiple of the step is taken as that multiple.
_SNAP = 1e-3


@dataclass(frozen=True)
class TimeGrid:
    """Steps end at the multiples of `step`. One is cut in two where data falls inside it."""

    step: float

    def snap(self, times: np.ndarray | float) -> np.ndarray:
        ticks = np.asarray(times) / self.step
        nearest = np.round(ticks)
        return np.where(abs(ticks - nearest) <= _SNAP, nearest * self.step, times)

    def snap_one(self, t: float) -> float:
        """As `snap`, at a fraction of its cost."""
        nearest = round(ticks := t / self.step)
        return nearest * self.step if abs(ticks - nearest) <= _SNAP else t

    def next(self, t: float, stop: float) -> tuple[float, float]:
        """The end and the length of the step from `t` towards `stop`; both are snapped times."""
        tick = math.floor(t / self.step + _SNAP / 2)
        end = min((tick + 1) * self.step, stop)
        whole = t == tick * self.step and end == (tick + 1) * self.step
        return end, self.step if whole else end - t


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
