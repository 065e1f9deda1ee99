"""Keeps a step from passing over a jump or a pulse in the equation's known functions of time."""

from collections.abc import Callable, Mapping

import numpy as np

from dlr_hpc.parallel import together
from dlr_hpc.stack import MPI

Values = Callable[[np.ndarray], np.ndarray]
"""Gives a row for each time."""

# Times this close, beside their size, are one time but for rounding.
_ROUNDING = 2e-14
# Samples for each step, at least; and for a step as long as all the time that has passed.
_FEWEST_SAMPLES, _MOST_SAMPLES = 9, 1000
# As shares of an input's range: the least jump, and the most that it may bend within a step.
_LEAST_JUMP, _MOST_BEND = 1e-3, 0.04
_MOST_SHORTENINGS = 8


def just_before(end: float, t: float) -> float:
    """A time within the step from `t`, at which an input has its limit from the left at `end`."""
    return end - min(_ROUNDING * max(abs(t), abs(end)), (end - t) / 4)


def until_corner(corners: np.ndarray, t: float, stop: float) -> float:
    """`stop`, or the first of the inputs' known corners before it."""
    rounding = _ROUNDING / 2 * max(abs(t), abs(stop) if stop < np.inf else 0)
    ahead = corners[corners.searchsorted(t + rounding, "right") :]
    return float(ahead[0]) if len(ahead) and ahead[0] < stop - rounding else stop


class InputWatch:
    """A step evaluates its inputs at two times only, so this looks between them."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._extremes = np.empty((0, 0))

    def end_of_step(self, inputs: Values, t: float, end: float, start: float) -> float:
        """`end`, or the earlier time at which the step must stop. Collective."""
        with together(self._comm):
            end = self._end_of_step(lambda times: _finite(inputs(times)), t, end, start)
        return self._comm.bcast(end)

    def _end_of_step(self, inputs: Values, t: float, end: float, start: float) -> float:
        for _ in range(_MOST_SHORTENINGS):
            last = just_before(end, t)
            count = max(_FEWEST_SAMPLES, int(_MOST_SAMPLES * (end - t) / (end - start)))
            shares = np.arange(count) / (count - 1)
            times = (1 - shares) * (t + (end - last)) + shares * last
            if not (values := inputs(times)).size:
                break
            seen = np.vstack([values, self._extremes]) if self._extremes.size else values
            low, high = self._extremes = np.array([seen.min(axis=0), seen.max(axis=0)])
            ranges = np.maximum(high - low, 1e-9 * abs(high)) + 1e-300
            if (jump := _first_jump(inputs, times, values, ranges)) is not None:
                end = jump
                continue
            bend = (
                abs(values - values[0] - shares[:, None] * (values[-1] - values[0])) / ranges
            ).max()
            if bend <= _MOST_BEND:
                break
            end = t + (end - t) * 0.9 * (_MOST_BEND / bend) ** 0.5
        return end

    def state(self) -> dict[str, np.ndarray]:
        return {"extremes": self._extremes}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._extremes = state["extremes"]


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _first_jump(
    inputs: Values, times: np.ndarray, values: np.ndarray, ranges: np.ndarray
) -> float | None:
    """The first time with a new value, by bisection wherever a change stands out."""
    changes = abs(values[1:] - values[:-1]) / ranges
    around = np.concatenate([changes[1:2], np.minimum(changes[:-2], changes[2:]), changes[-2:-1]])
    excess = changes - 1.5 * around
    for i in np.flatnonzero(excess.max(axis=1) > _LEAST_JUMP):
        low, high, before, after = times[i], times[i + 1], values[i], values[i + 1]
        suspects = (excess[i] > _LEAST_JUMP) / (abs(after - before) + 1e-300)
        while high - low > _ROUNDING / 8 * max(abs(times[0]), abs(high)):
            middle = inputs(np.array([between := (low + high) / 2]))[0]
            # A smooth change halves with the interval, and a jump does not.
            if (abs(middle - before) * suspects).max() > 0.5:
                high, after = between, middle
            elif (abs(after - middle) * suspects).max() > 0.4:
                low, before = between, middle
            else:
                break
        else:
            return float(high)
    return None
