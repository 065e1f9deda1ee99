"""The length of each implicit step."""

import math
from collections.abc import Mapping

import numpy as np

from dlr_hpc.settings import TimeSettings
from dlr_hpc.stepping.grid import TimeGrid

_SAFETY = 0.9
_MOST_GROWTH, _MOST_SHRINKING = 4.0, 10.0
_AFTER_FAILURE = 0.25
# No step is shorter than this share of the time, or of the first length that was tried.
_SHORTEST = 1e-13
# Steps crawl if so many of them cover less than this share of the way to the next stop.
_MOST_SHORT_STEPS, _LEAST_PROGRESS = 4000, 1e-3


class StepControl:
    """Adapts the step to its error, which goes with its power `order`.

    A fixed step is taken whatever its error. If it fails, adaptive ones cover it.

    Attributes:
        proposal: the length to try next.
    """

    def __init__(self, time: TimeSettings, order: int = 2) -> None:
        self._order = order
        self._grid, self._longest = TimeGrid.of(time), time.step or math.inf
        self.proposal, self._rescue_ends = math.inf, -math.inf
        self._short_steps, self._short_since, self._growing_since = 0, 0.0, math.inf

    def adapts(self, t: float) -> bool:
        return self._grid.step is None or t < self._rescue_ends

    def end_of_step(self, t: float, stop: float) -> float:
        """Steps of equal length reach `stop`, so that they can share their factorisations."""
        stop = self._grid.next(t, stop)[0]
        if not self.adapts(t):
            return stop
        count = math.ceil((stop - t) / min(self.proposal, self._longest) - 1e-6)
        return stop if count <= 1 else t + (stop - t) / count

    def reach(self, t: float) -> float:
        """The latest end of the next step."""
        known = self._grid.step is None and math.isfinite(self.proposal)
        return t + min(self.proposal, self._longest) if known else t

    def resolving_growth(self, t: float, end: float, rate: float) -> float:
        """An end at which a growth at this `rate` shows in the step's error.

        A much longer step would damp it, and its error too. The rate may be overstated, so the
        steps double with the time for which there has been a growth.
        """
        if rate * (end - t) <= 1:
            self._growing_since = self._growing_since if rate > 0 else math.inf
            return end
        self._growing_since = min(self._growing_since, t)
        longest = max(1 / rate, t - self._growing_since, 1e-9 * (end - t), 1e-12 * abs(t))
        return end if longest > 0.7 * (end - t) else t + longest

    def accepts(self, t: float, end: float, error: float) -> bool:
        """Given the step's error over its tolerance."""
        if not self.adapts(t):
            return True
        factor = _SAFETY / max(error, 1e-10) ** (1 / self._order)
        fitting = (end - t) * min(max(factor, 1 / _MOST_SHRINKING), _MOST_GROWTH)
        # A step that a stop cut short says nothing against a longer one.
        keeps = error < 0.25 and math.isfinite(self.proposal)
        self.proposal = max(fitting, self.proposal) if keeps else fitting
        return error <= 1

    def failed(self, t: float, end: float) -> None:
        """Note a step whose equations were not solved."""
        if not self.adapts(t):
            self._rescue_ends = end
        self.proposal = _AFTER_FAILURE * (end - t)

    def has_collapsed(self, t: float, first_tried: float) -> bool:
        return self.proposal < _SHORTEST * max(abs(t), first_tried)

    def crawls(self, t: float, stop: float) -> bool:
        """Ask after each step."""
        if t == stop or self.proposal > 0.1 * self._longest or not self.adapts(t):
            self._short_steps = 0
            return False
        self._short_steps += 1
        if self._short_steps == 1:
            self._short_since = t
        if self._short_steps < _MOST_SHORT_STEPS:
            return False
        self._short_steps = 0
        return t - self._short_since < _LEAST_PROGRESS * (stop - t)

    def state(self) -> dict[str, np.ndarray]:
        return {
            "proposal": np.array(self.proposal),
            "rescue_ends": np.array(self._rescue_ends),
            "short_steps": np.array(self._short_steps),
            "short_since": np.array(self._short_since),
            "growing_since": np.array(self._growing_since),
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self.proposal, self._rescue_ends = float(state["proposal"]), float(state["rescue_ends"])
        self._short_steps = int(state["short_steps"])
        self._short_since = float(state["short_since"])
        self._growing_since = float(state["growing_since"])
