"""Where fixed steps end."""

import math
from dataclasses import dataclass

import numpy as np

from dlr_hpc.settings import TimeSettings

# A time within this share of a step from a multiple of the step is taken as that multiple.
_SNAP = 1e-3


@dataclass(frozen=True)
class TimeGrid:
    """Steps end at the multiples of `step`. One is cut in two where data falls inside it.

    Steps that adapt have no `step` here, and land on any time as it is.
    """

    step: float | None

    @classmethod
    def of(cls, time: TimeSettings) -> "TimeGrid":
        return cls(None if time.adapts else time.step)

    def snap(self, times: np.ndarray | float) -> np.ndarray:
        if self.step is None:
            return np.asarray(times, float)
        ticks = np.asarray(times) / self.step
        nearest = np.round(ticks)
        return np.where(abs(ticks - nearest) <= _SNAP, nearest * self.step, times)

    def snap_one(self, t: float) -> float:
        """As `snap`, at a fraction of its cost."""
        if self.step is None:
            return t
        nearest = round(ticks := t / self.step)
        return nearest * self.step if abs(ticks - nearest) <= _SNAP else t

    def next(self, t: float, stop: float) -> tuple[float, float]:
        """The end and the length of the step from `t` towards `stop`; both are snapped times."""
        if self.step is None:
            return stop, stop - t
        tick = math.floor(t / self.step + _SNAP / 2)
        end = min((tick + 1) * self.step, stop)
        whole = t == tick * self.step and end == (tick + 1) * self.step
        return end, self.step if whole else end - t
