"""Dates and times of day as loggers and spreadsheets write them."""

import datetime as dt
import re
from collections.abc import Callable, Sequence

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.number_format import is_missing, quote
from dlr_hpc.io.observations.zones import HOUR, MICROSECONDS, OFFSET, Dates, local_dates, offset_in
from dlr_hpc.settings import ReadingSettings

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = re.compile(
    r"(?P<a>\d{4}|\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<c>\d{4}|\d\d?)"
    rf"|\d{{1,4}}[-./ ]+{_MONTH}[-/ ,]+\d{{1,4}}|{_MONTH} +\d\d?,? +\d{{4}}",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?P<h>\d{1,4}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    rf"\s*(?P<zone>(?:z|utc|gmt)?\s*(?:{OFFSET})?)",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?")
# Where the year, the month and the day stand.
_ORDERS = {"day-first": "cba", "month-first": "cab", "year-first": "abc"}
_NO_ZONE = np.iinfo(np.int64).min
# The day that times of day are put on if they have none.
NO_DAY = np.datetime64("0001-01-01", "us")


def _halves(cell: str) -> tuple[str, str]:
    """The day and the time of day."""
    colon = cell.find(":")
    if colon < 0:
        return cell, ""
    return ("", cell) if colon < 6 else (cell[: colon - 2], cell[colon - 2 :])


def _bare(half: str) -> str:
    return " ".join(half.split()).strip("T_, ")


def parts_of(cell: str) -> tuple[bool, bool]:
    """Whether a cell has a day, and a time of day. Neither, if it holds anything else."""
    day, clock = map(_bare, _halves(cell.strip()[:100]))
    fits = (not day or _DAY.fullmatch(day)) and (not clock or _CLOCK.fullmatch(clock))
    return (bool(day), bool(clock)) if fits else (False, False)


def is_date(cell: str) -> bool:
    return any(parts_of(cell))


class DateReader:
    """Converts the dates of one file, in blocks. The file as a whole decides what 01/02/24 means.

    Each distinct day and time of day is parsed once: a long record has few of either.
    """

    def __init__(self, settings: ReadingSettings, locate: Callable[[int], str]) -> None:
        """`locate` gives a row's place, for messages."""
        self._settings, self._locate = settings, locate
        self._days: dict[str, int] = {}
        self._clocks: dict[str, tuple[int, int]] = {}
        # For each row: its index into the days or -1, microseconds to add, and the zone's offset.
        self._blocks = [np.empty((3, 0), np.int64)]
        self._rows = 0

    def read(self, cells: Sequence[str]) -> None:
        block = _read_iso(cells)
        self._blocks.append(self._read_any(cells) if block is None else block)
        self._rows += len(cells)

    def _read_any(self, cells: Sequence[str]) -> np.ndarray:
        days, clocks = zip(*map(_halves, map(str.strip, cells)), strict=True)
        for day in dict.fromkeys(days):
            self._days.setdefault(day, len(self._days))
        if len(self._clocks) > 200_000:
            self._clocks.clear()
        for clock in dict.fromkeys(clocks):
            if clock not in self._clocks:
                try:
                    self._clocks[clock] = _read_clock(clock)
                except ValueError:
                    row = clocks.index(clock)
                    raise self._no_date(self._rows + row, cells[row]) from None
        block = np.empty((3, len(cells)), np.int64)
        block[0] = [self._days[day] for day in days]
        block[1:] = list(zip(*[self._clocks[clock] for clock in clocks], strict=True))
        if "" in days:
            dayless = block[0] == self._days[""]
            block[0, dayless & (np.array(clocks) == "")] = self._days.setdefault(
                "NA", len(self._days)
            )
            block[1, dayless] //= self._short_clock(cells[int(dayless.argmax())], dayless)
        return block

    def _short_clock(self, cell: str, rows: np.ndarray) -> int:
        """What divides a bare 12:30, which was read as hours and minutes."""
        if not re.fullmatch(r"\s*\d+:\d\d\s*", cell) or self._settings.time_unit == "h":
            return 1
        if self._settings.time_unit == "min":
            return 60
        raise InputError(
            f"{self._locate(self._rows + int(rows.argmax()))}: {quote(cell)} could be a time of "
            'day, or minutes and seconds. Set observations.time_unit to "h" or to "min".',
            "observations.time_unit",
        )

    def _no_date(self, row: int, cell: str) -> InputError:
        return InputError(
            f"{self._locate(row)}: {quote(cell)} is not a date, or not one like the others. Write "
            "it as they are, or as in 2024-05-01 13:30:00+01:00."
        )

    def finish(self, series: np.ndarray, zone: dt.tzinfo | None) -> Dates:
        """`series` tells the rows of different sensors apart; `zone` is for rows without one."""
        day, clock, offset = np.concatenate(self._blocks, axis=1)
        wall = np.append(self._read_days(day), np.datetime64(0, "us"))[day] + clock
        dated, dayless = ~np.isnat(wall), day == self._days.get("", -2)
        for some, what in ((~dayless, "day"), (offset != _NO_ZONE, "time zone")):
            if (some & dated).any() and (dated & ~some).any():
                raise InputError(
                    f"{self._locate(int((dated & ~some).argmax()))}: this time has no {what}, but "
                    "others have. Write all in one way."
                )
        if dayless.any():
            back = np.flatnonzero((np.diff(wall) < -12 * HOUR) & (np.diff(series) == 0))
            for row in back[:1].tolist():
                raise InputError(
                    f"{self._locate(row + 1)}: the time of day starts again here, and the file "
                    "does not say on which day. Add a column of dates."
                )
            return Dates(wall)
        if (offset[dated] == _NO_ZONE).all():
            return local_dates(wall, series, zone, self._locate)
        first = dt.timezone(dt.timedelta(microseconds=int(offset[dated.argmax()])))
        return Dates(wall - np.where(dated, offset, 0), zone or first)

    def _read_days(self, day: np.ndarray) -> np.ndarray:
        texts, chosen = list(self._days), self._settings.date_order
        orders = [chosen] if chosen else list(_ORDERS)
        readings, faults = {}, []
        for order in orders:
            days: list[np.datetime64] = []
            try:
                days.extend(_read_day(text, order) for text in texts)
                readings[order] = np.array(days, MICROSECONDS)
            except (ValueError, OverflowError):
                faults.append(len(days))
        if not readings:
            row, text = int((day == max(faults)).argmax()), texts[max(faults)]
            if chosen and _DAY.fullmatch(_bare(text)):
                raise InputError(
                    f"{self._locate(row)}: {quote(text)} is not a date that is {chosen}. Correct "
                    "it, or observations.date_order."
                )
            raise self._no_date(row, text)
        # Read with the year first, 01/02/24 and 02/02/24 are a year apart, which no one means.
        spans = {
            order: np.ptp(d[~np.isnat(d)].view(int)) for order, d in readings.items() if _any(d)
        }
        if spans.get("year-first", 0) > min(spans.values(), default=0):
            del readings["year-first"]
        (order, first), *others = readings.items()
        for other, second in others:
            for index in np.flatnonzero(first.view(int) != second.view(int))[:1].tolist():
                one, two = (days[index].item() for days in (first, second))
                raise InputError(
                    f"{self._locate(int((day == index).argmax()))}: {quote(_bare(texts[index]))} "
                    f"could be {one.day} {one:%B %Y} or {two.day} {two:%B %Y}, and no other row "
                    f'tells which. Set observations.date_order to "{order}" or "{other}".',
                    "observations.date_order",
                )
        return first


def _any(days: np.ndarray) -> bool:
    return not np.isnat(days).all()


def _read_iso(cells: Sequence[str]) -> np.ndarray | None:
    """All at once, if all have the ISO form of the first, and its zone."""
    if not (first := _ISO.fullmatch(cells[0])) or set(map(len, cells)) != {len(cells[0])}:
        return None
    zone = first[1] or ""
    if zone:
        cells = [cell.removesuffix(zone) for cell in cells]
    text, length = "".join(cells), len(first[0]) - len(zone)
    marks = [(place, mark) for place, mark in enumerate(cells[0]) if mark in "-:."]
    if any(text[place::length] != mark * len(cells) for place, mark in marks):
        return None
    if text.count("-") != 2 * len(cells) or "+" in text or "Z" in text:
        return None
    block = np.full((3, len(cells)), -1)
    try:
        block[1] = np.array(cells, MICROSECONDS).view(np.int64)
        block[2] = _read_clock(f"0:00{zone}")[1]
    except ValueError:
        return None
    return block if block[1].min() > np.datetime64("0100", "us").view(np.int64) else None


def _read_clock(text: str) -> tuple[int, int]:
    """Microseconds since midnight, and the zone's offset."""
    if not text:
        return 0, _NO_ZONE
    found = _CLOCK.fullmatch(_bare(text))
    if not found or (found["half"] and int(found["h"]) > 12):
        raise ValueError(text)
    hour = int(found["h"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] in "pP")
    seconds = 3600 * hour + 60 * int(found["m"]) + float((found["s"] or "0").replace(",", "."))
    return round(seconds * 10**6), offset_in(found) if found["zone"] else _NO_ZONE


def _read_day(text: str, order: str) -> np.datetime64:
    if not text:
        return NO_DAY
    if is_missing(text):
        return np.datetime64("NaT", "us")
    if not (found := _DAY.fullmatch(_bare(text))):
        raise ValueError(text)
    if not found["mark"]:
        from dateutil import parser

        year_first = order == "year-first" or found[0][:4].isdigit()
        return np.datetime64(parser.parse(found[0], yearfirst=year_first), "us")
    year, month, day = (found[part] for part in ("abc" if len(found["a"]) == 4 else _ORDERS[order]))
    if len(year) == 1:
        raise ValueError(text)
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as in POSIX
    if century + int(year) < 100:
        raise ValueError(text)
    return np.datetime64(dt.date(century + int(year), int(month), int(day)), "us")
