"""Ticks at round dates and times of day, for a model whose time starts at a date."""

import datetime as dt
import math
from dataclasses import dataclass

_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_MONTH = 30.4375 * _DAY
_SECONDS = (
    *(n * unit for unit in (1, _MINUTE) for n in (1, 2, 5, 10, 15, 30)),
    *(n * _HOUR for n in (1, 2, 3, 6, 12)),
    *(n * _DAY for n in (1, 2, 3, 7, 14)),
)
_MONTHS = (1, 2, 3, 6, *(12 * n * 10**power for power in range(4) for n in (1, 2, 5)))


@dataclass(frozen=True)
class Calendar:
    """The model's time 0 is at `start`, and its unit lasts `seconds`.

    Attributes:
        has_days: false if the start is only a time of day.
    """

    start: dt.datetime
    seconds: float
    has_days: bool = True

    @classmethod
    def of(cls, start: object, seconds: float | None) -> "Calendar | None":
        """From ``time.start``, if that is a date or a time of day."""
        for day in ("", "2000-01-01 ") if isinstance(start, str) and seconds else ():
            try:
                return cls(dt.datetime.fromisoformat(f"{day}{start}"), seconds or 1.0, not day)
            except ValueError:
                continue
        return None

    def _at(self, t: float) -> dt.datetime:
        return self.start + dt.timedelta(seconds=t * self.seconds)

    def text(self, t: float) -> str:
        return self._at(t + 0.5 / self.seconds).strftime("%Y-%m-%d " * self.has_days + "%H:%M:%S")

    def ticks(self, low: float, high: float, most: int) -> tuple[dict[float, str], str] | None:
        """Times and their labels, and the axis's label; None if dates do not suit the span."""
        least = (high - low) * self.seconds / most
        if least < 0.3 or (least > 12 * _HOUR and not self.has_days):
            return None
        try:
            first, last = self._at(low), self._at(high)
            moments, style = _round_moments(first, last, least)
        except (OverflowError, ValueError, StopIteration):  # beyond the year 9999
            return None
        marks = {}
        for moment in moments:
            is_day = style == "%H:%M" and moment.time() == dt.time() and self.has_days
            t = (moment - self.start).total_seconds() / self.seconds
            marks[t] = moment.strftime("%b %d" if is_day else style)
        shown = moments[0] if moments else first
        label = "time" if not self.has_days else "date"
        if self.has_days and "%Y" not in style:
            label = f"time, from {shown:%Y-%m-%d}" if "%H" in style else f"date, from {shown:%Y}"
        return marks, label + (f" ({self.start.tzname()})" if self.start.tzinfo else "")


def _round_moments(
    first: dt.datetime, last: dt.datetime, least: float
) -> tuple[list[dt.datetime], str]:
    """Those between two that are at least so many seconds apart, and how to write them."""
    midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
    if least <= _SECONDS[-1]:
        step = next(step for step in _SECONDS if step >= least)
        low, high = ((end - midnight).total_seconds() / step for end in (first, last))
        counts = range(math.ceil(low), math.floor(high) + 1)
        style = "%H:%M:%S" if step < _MINUTE else "%H:%M" if step < _DAY else "%b %d"
        return [midnight + dt.timedelta(seconds=n * step) for n in counts], style
    step = next(step for step in _MONTHS if step * _MONTH >= least)
    low, high = (12 * end.year + end.month - 1 for end in (first, last))
    months = [n for n in range(low, high + 1) if n % step == 0]
    moments = [midnight.replace(year=n // 12, month=n % 12 + 1, day=1) for n in months]
    return [moment for moment in moments if moment >= first], "%b %Y" if step < 12 else "%Y"
