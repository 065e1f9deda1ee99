"""What is prescribed, periodically, where blood enters the network."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.io.text import read_number_table

# Curves traced from a figure step back a little in time. More than this share of the period
# is a slip.
_TRACING_ERROR = 0.01
_LONGEST_PERIOD = 100.0  # seconds; a heartbeat in milliseconds is more


@dataclass(frozen=True)
class AreaSeries:
    """The area ``mean + Σ cos[k−1] cos(kωt) + sin[k−1] sin(kωt)``."""

    period: float
    mean: float
    cos: tuple[float, ...]
    sin: tuple[float, ...]

    def __call__(self, t: float) -> float:
        phase = 2 * math.pi * t / self.period
        area = self.mean
        for k, (a, b) in enumerate(zip(self.cos, self.sin, strict=True), start=1):
            area += a * math.cos(k * phase) + b * math.sin(k * phase)
        return area


@dataclass(frozen=True)
class FlowTable:
    """A flow, linear between `times`, which rise from 0 to the period in the first column."""

    times: tuple[float, ...]
    flows: tuple[float, ...]

    @property
    def period(self) -> float:
        return self.times[-1]

    def __call__(self, t: float) -> float:
        times, flows = self.times, self.flows
        phase = t % times[-1]
        after = bisect_right(times, phase)
        if after == len(times):  # rounding made the phase of a tiny negative time a whole period
            return flows[-1]
        share = (phase - times[after - 1]) / (times[after] - times[after - 1])
        return flows[after - 1] + share * (flows[after] - flows[after - 1])


Inlet = AreaSeries | FlowTable


def one_cycle(inlet: Inlet) -> np.ndarray:
    """The inlet's values at equal steps through a period."""
    return np.array([inlet(t) for t in np.linspace(0, inlet.period, 1000, endpoint=False)])


def read_flow(path: Path) -> tuple[FlowTable, list[str]]:
    """An openBF inlet file of time and flow, and notes on it for the user."""
    times, flows = read_number_table(path, "inlet file").T
    period = times[-1]
    if len(times) < 2 or period <= 0 or times.min() < 0:
        raise InputError(
            f"{path}: an inlet file needs two or more rows of time (s) and flow (m³/s), with "
            "times that rise from 0 to the period in the first column."
        )
    if period > _LONGEST_PERIOD:
        raise InputError(
            f"{path}: the last time gives a period of {period:g} s, and the limit is "
            f"{_LONGEST_PERIOD:g}. Give the times in seconds."
        )
    setback = np.maximum.accumulate(times) - times
    if setback.max() > _TRACING_ERROR * period:
        row = int(np.argmax(setback > _TRACING_ERROR * period))
        raise InputError(
            f"{path}: the time goes back from {times[:row].max():g} to {times[row]:g} in row "
            f"{row + 1} of the numbers. Give one cycle, with time in the first column."
        )
    notes = []
    if count := np.count_nonzero(setback):
        notes.append(
            f"{path.name}: the time steps back slightly in {count} rows, which were sorted"
        )
    order = np.argsort(times, kind="stable")
    times, flows = np.minimum(times[order], period), flows[order]
    if times[0] > 0:  # time 0 is the end of the cycle before
        times, flows = np.append(0.0, times), np.append(flows[-1], flows)
    return FlowTable(tuple(times.tolist()), tuple(flows.tolist())), notes
