"""From the times of a file to those of the model, which count from `time.start`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.dates import NO_DAY, DateReader
from dlr_hpc.io.observations.record import Record
from dlr_hpc.io.observations.zones import Dates, zone_called
from dlr_hpc.settings import ReadingSettings, TimeSettings

_SECONDS = {
    "ms|millisecond": 1e-3,
    "s|sec|second": 1.0,
    "min|minute": 60.0,
    "h|hr|hour": 3600.0,
    "d|day": 86400.0,
    "a|y|yr|year": 365.25 * 86400,
}


def seconds_in(unit: str | None) -> float | None:
    lengths = (s for names, s in _SECONDS.items() if re.fullmatch(f"(?i)({names})s?", unit or ""))
    return next(lengths, None)


def with_start(
    time: TimeSettings, records: Sequence[Record], settings: ReadingSettings
) -> TimeSettings:
    """With `start` in ISO form, if it is a date. Records of dates start at their first."""
    dated = [(record.path, record.time) for record in records if isinstance(record.time, Dates)]
    if isinstance(time.start, str):
        zone = dated[0][1].zone if dated else None
        start = _date(time.start, settings, zone)
        return replace(time, start=start.text(start.moments[0]))
    if not dated:
        return time
    if time.start is not None or len(dated) < len(records):
        raise InputError(
            f"{dated[0][0]} has dates, and other times are plain numbers. Set time.start to the "
            'date at which the model starts, such as "2024-05-01 13:30".',
            "time.start",
        )
    dates = min((dates for _, dates in dated), key=lambda dates: np.nanmin(dates.moments))
    return replace(time, start=dates.text(np.nanmin(dates.moments)))


def _date(text: str, settings: ReadingSettings, zone: tzinfo | None = None) -> Dates:
    zone = zone_called(settings.timezone) or zone
    reader = DateReader(replace(settings, time_unit=settings.time_unit or "h"), lambda _: "")
    try:
        reader.read([text])
        date = reader.finish(np.zeros(1), zone)
    except InputError:
        date = None
    if date is None or np.isnat(date.moments[0]):
        raise InputError(
            f"{text!r} is not a number, nor a date with one reading. Write a date as in "
            '"2024-05-01 13:30", or with its zone as in "2024-05-01 13:30+01:00".',
            "time.start",
        )
    return date


def model_times(record: Record, time: TimeSettings) -> np.ndarray:
    """Given the settings that `with_start` gave."""
    if not isinstance(record.time, Dates):
        times = record.time
        if record.time_unit:
            times = times * seconds_in(record.time_unit) / _unit(time, record)
        return times if isinstance(time.start, str | None) else _less(times, time.start)
    start, dates = _date(str(time.start), ReadingSettings()), record.time
    year = np.timedelta64(365, "D")
    kinds = {
        "a time zone. Set observations.timezone": [d.zone is None for d in (dates, start)],
        "a day. Give both one": [np.nanmin(d.moments) < NO_DAY + year for d in (dates, start)],
    }
    for what, (in_file, in_start) in kinds.items():
        if in_file != in_start:
            raise InputError(
                f"of the times in {record.path} and the start, {time.start}, only one has {what}.",
                "time.start",
            )
    return (dates.moments - start.moments[0]) / np.timedelta64(1, "s") / _unit(time, record)


def _less(times: np.ndarray, start: float) -> np.ndarray:
    """The difference, without the digits that it has lost: 45000.1 - 45000 is 0.1."""
    return (
        np.round(times - start, 14 - int(np.log10(abs(start)))) if abs(start) > 1 else times - start
    )


def _unit(time: TimeSettings, record: Record) -> float:
    if seconds := seconds_in(time.unit):
        return seconds
    raise InputError(
        f"the times of {record.path} must be converted to the model's unit. Set time.unit to "
        '"s", "min", "h", "d" or "yr"' + (f", not {time.unit!r}." if time.unit else "."),
        "time.unit",
    )
