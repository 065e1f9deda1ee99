"""Time zones, and clocks that are put forward or back inside a record."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.number_format import quote

OFFSET = r"(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?"
_ZONE = re.compile(rf"(?:z|utc|gmt)?\s*(?:{OFFSET})?", re.IGNORECASE)
HOUR = np.timedelta64(1, "h")
MICROSECONDS = "datetime64[us]"


@dataclass(frozen=True)
class Dates:
    """`moments` are in UTC if the `zone` is known, and else as the clock showed them."""

    moments: np.ndarray
    zone: dt.tzinfo | None = None

    def text(self, moment: np.datetime64) -> str:
        """In ISO form."""
        when = moment.astype(MICROSECONDS).item()
        if when.year == 1:
            return when.time().isoformat()
        if self.zone:
            when = when.replace(tzinfo=dt.UTC).astimezone(self.zone)
        return when.isoformat(" ")


def ticks(time: np.ndarray | Dates) -> np.ndarray:
    return time.moments if isinstance(time, Dates) else time


def zone_called(name: str | None) -> dt.tzinfo | None:
    """Such as ``Europe/London``, ``UTC`` or ``GMT+01:00``."""
    if not name:
        return None
    with suppress(ValueError, OSError, zoneinfo.ZoneInfoNotFoundError):
        if fixed := _ZONE.fullmatch(name):
            return dt.timezone(dt.timedelta(microseconds=offset_in(fixed)))
        return zoneinfo.ZoneInfo(name)
    raise InputError(
        f'{quote(name)} is no time zone. Write one such as "Europe/London", "+01:00" or "UTC".',
        "observations.timezone",
    )


def offset_in(found: re.Match) -> int:
    minutes = 60 * int(found["hours"] or 0) + int(found["minutes"] or 0)
    if minutes >= 24 * 60:
        raise ValueError(found[0])
    return 60 * 10**6 * (-minutes if found["sign"] == "-" else minutes)


def local_dates(
    wall: np.ndarray, series: np.ndarray, zone: dt.tzinfo | None, locate: Callable[[int], str]
) -> Dates:
    """From what a clock showed. Without a `zone`, it must not have been put forward or back."""
    rows = np.flatnonzero(~np.isnat(wall))
    if series.any():
        rows = rows[np.argsort(series[rows], kind="stable")]
    steps = np.diff(wall[rows].view(np.int64))
    if (steps < 0).sum() > (steps > 0).sum():
        rows = rows[::-1]
    if zone is None:
        _refuse_clock_change(wall[rows], series[rows], lambda i: locate(rows[i]))
        return Dates(wall)
    moments = wall.copy()
    moments[rows] -= _offsets(wall[rows], series[rows], zone, lambda i: locate(rows[i]))
    return Dates(moments, zone)


def _refuse_clock_change(
    wall: np.ndarray, series: np.ndarray, locate: Callable[[int], str]
) -> None:
    """Clocks change by an hour, in the small hours of a Sunday in spring or autumn."""
    steps = np.diff(wall) / HOUR
    if not (steps > 0).any():
        return
    usual = np.median(steps[steps > 0])
    jumps = (abs(abs(steps - usual) - 1) < min(usual / 2, 0.02)) | ((steps > -1) & (steps < 0))
    if (steps == 0).sum() > max(1, len(steps) / 10):  # replicates
        jumps &= steps != 0
    for row in np.flatnonzero(jumps & (np.diff(series) == 0)).tolist():
        before, after = wall[row].item(), wall[row + 1].item()
        at_night = (before.day != after.day or before.hour < 4) and 1 <= after.hour < 4 + usual
        if at_night and after.weekday() == 6 and after.month in (3, 4, 9, 10, 11):
            raise InputError(
                f"{locate(row + 1)}: {after} follows {before}, as if the clocks changed that "
                'night. Set observations.timezone: to one such as "Europe/London" if they did, '
                'and to an offset such as "+00:00" if the logger\'s clock never changes.',
                "observations.timezone",
            )


def _offsets(
    wall: np.ndarray, series: np.ndarray, zone: dt.tzinfo, locate: Callable[[int], str]
) -> np.ndarray:
    """The zone's offset at each time. In the hour that comes twice, the rows' order decides."""
    if (fixed := zone.utcoffset(None)) is not None:
        return np.array(fixed, "timedelta64[us]")
    quarters, quarter = np.unique(wall.astype("datetime64[15m]"), return_inverse=True)
    moments = quarters.astype(MICROSECONDS).tolist()
    first, second = (
        np.array([zone.utcoffset(m.replace(fold=fold)) for m in moments], "timedelta64[us]")[
            quarter
        ]
        for fold in (0, 1)
    )
    remedy = 'If the clock never changes, set observations.timezone to an offset like "+01:00".'
    for row in np.flatnonzero(first < second)[:1].tolist():
        raise InputError(f"{locate(row)}: the clocks of {zone} skip {wall[row].item()}. {remedy}")
    twice = np.flatnonzero(first > second)
    other = (np.diff(series[twice]) != 0) | (abs(np.diff(wall[twice])) > 2 * HOUR)
    for rows in np.split(twice, np.flatnonzero(other) + 1) if len(twice) else ():
        steps = np.diff(wall[rows].view(np.int64))
        back = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
        if len(back) != 1:
            raise InputError(
                f"{locate(rows[0])}: the clocks of {zone} show {wall[rows[0]].item()} twice, and "
                f"the rows do not tell which is meant. Write the offset after each time. {remedy}"
            )
        first[rows[back[0] + 1 :]] = second[rows[back[0] + 1 :]]
    return first
