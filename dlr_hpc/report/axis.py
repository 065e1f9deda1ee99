"""An axis: its range, its ticks and its label."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dlr_hpc.report.dates import Calendar
from dlr_hpc.report.labels import labelled, power_of_ten

# Beyond this a value is a run that blew up, and differences would overflow.
_LARGEST = 1e300


@dataclass
class Axis:
    """Grows to hold what is drawn, unless it has `limits`.

    Attributes:
        whole: ticks at whole numbers only.
        names: ticks with these labels, instead of numbers.
        margin: room at each end, as a share of the range.
        dates: ticks at dates, where the span suits them.
    """

    name: str = ""
    unit: str | None = None
    limits: tuple[float, float] | None = None
    log: bool = False
    whole: bool = False
    names: Mapping[float, str] | None = None
    margin: float = 0.0
    dates: Calendar | None = None
    _held: list[float] = field(default_factory=list)

    def scaled(self, values: np.ndarray | float) -> np.ndarray:
        """On a linear scale, with NaN for what cannot be shown."""
        values = np.asarray(values, dtype=float)
        shown = np.where(abs(values) < _LARGEST, values, np.nan)
        return np.log10(np.where(shown > 0, shown, np.nan)) if self.log else shown

    def hold(self, values: np.ndarray | float) -> None:
        scaled = self.scaled(values)
        if (finite := scaled[~np.isnan(scaled)]).size:
            self._held += [float(finite.min()), float(finite.max())]

    def span(self) -> tuple[float, float]:
        """On the linear scale, and never empty."""
        ends = self._held if self.limits is None else self.scaled(np.array(self.limits)).tolist()
        low, high = (min(ends), max(ends)) if ends and not np.isnan(ends).any() else (0.0, 1.0)
        size = max(abs(low), abs(high))
        if high - low <= max(1e-9 * size, 1e-290):
            room = 1.0 if self.whole or self.log or size < 1e-280 else 0.05 * size
        else:
            room = 0.0 if self.limits else self.margin * (high - low)
        if self.log and high - low + 2 * room < 1:
            room = (1 - high + low) / 2
        return low - room, high + room

    def shares(self, values: np.ndarray | float) -> np.ndarray:
        """0 at the lower end and 1 at the upper."""
        low, high = self.span()
        with np.errstate(over="ignore"):
            return ((self.scaled(values) - low) / (high - low)).clip(-1000, 1000)

    def ticks(self, most: int) -> tuple[list[tuple[float, str]], str]:
        """Each tick's share and text, and the axis's label with any common power of ten."""
        low, high = self.span()
        exponent, dated = 0, self.dates.ticks(low, high, most) if self.dates else None
        if self.names is not None:
            marks = dict(self.names)
        elif dated:
            marks = dated[0]
        elif self.log:
            stride = math.ceil((high - low) / most)
            decades = range(math.ceil(low / stride) * stride, math.floor(high) + 1, stride)
            marks = {
                d: f"{10.0**d:g}" if low > -3 and high < 4 else power_of_ten(d) for d in decades
            }
            if high - low < 2:
                first = math.floor(low)
                exponent = 0 if -3 < low < 3 else first
                steps = {
                    d + math.log10(m): (m, d) for d in range(first, first + 3) for m in (1, 2, 5)
                }
                inside = {at: step for at, step in steps.items() if low <= at <= high}
                marks = {at: f"{m * 10.0 ** (d - exponent):g}" for at, (m, d) in inside.items()}
        else:
            factor, digit = _round_step(low, high, most, self.whole)
            step, size = factor * 10.0**digit, math.floor(math.log10(max(-low, high)))
            exponent = 0 if -3 < size < 4 else size
            numbers = _multiples(step, low, high)
            style = f".{max(exponent - digit, 0)}f"
            marks = {
                n * step: format(n * step / 10.0**exponent, style).replace("-", "−")
                for n in numbers
            }
        placed = [((at - low) / (high - low), text) for at, text in marks.items()]
        return placed, dated[1] if dated else labelled(self.name, self.unit, exponent)


def _multiples(step: float, low: float, high: float) -> range:
    return range(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)


def _round_step(low: float, high: float, most: int, whole: bool) -> tuple[int, int]:
    """1, 2 or 5 and a power of ten: for about `most` intervals or fewer, but three ticks."""
    top = math.ceil(math.log10(high - low))
    steps = [(factor, digit) for digit in range(top, top - 3, -1) for factor in (5, 2, 1)]
    counts = [len(_multiples(factor * 10.0**digit, low, high)) for factor, digit in steps]
    enough = next(i for i, count in enumerate(counts) if count >= 3)
    chosen = steps[max(enough, sum(count <= most + 1 for count in counts) - 1)]
    return (1, 0) if whole and chosen[1] < 0 else chosen
