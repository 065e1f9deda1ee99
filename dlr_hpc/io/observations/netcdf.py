"""A NetCDF file: a stack of images or profiles, or series in time."""

import datetime as dt
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.record import Record, check_size, point_names
from dlr_hpc.io.observations.zones import MICROSECONDS, Dates, local_dates, zone_called
from dlr_hpc.settings import FileSettings

SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def read_netcdf(path: Path, data: bytes, settings: FileSettings) -> Record:
    import netCDF4

    try:
        with netCDF4.Dataset("observations", memory=data) as file:
            return _record(path, file.variables, settings)
    except (OSError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{path}: cannot read this NetCDF file: {error}. Write it again, with numbers or "
            "dates of the standard calendar."
        ) from None


def _record(path: Path, variables: dict[str, Any], settings: FileSettings) -> Record:
    def find(role: str, *aliases: str) -> Any:
        wanted = [settings.columns.get(role), role, *aliases]
        names = (n for w in wanted for n in variables if w and w.casefold() == n.casefold())
        return variables.get(next(names, ""))

    def lacks(role: str, what: str) -> InputError:
        return InputError(
            f"{path}: {what}. It has {', '.join(variables) or 'no variable'}. Name the right one "
            f"in observations.columns.{role}."
        )

    clock, noise = find("time", "t"), find("std")
    if clock is None or clock.ndim != 1:
        raise lacks("time", "no variable is called time, with one dimension")
    (along,) = clock.dimensions
    labels = [label for label in (find("sensor"), *map(find, "xyz")) if label is not None]
    roles = {variable.name for variable in (clock, noise, *labels) if variable is not None}
    bounds = getattr(clock, "bounds", None)
    series = [
        v for n, v in variables.items() if along in v.dimensions and n not in {*roles, bounds}
    ]
    stacks = [variable for variable in series if variable.ndim > 1]
    chosen = [find("value")] if find("value") is not None else stacks or series
    if not chosen or (len(chosen) > 1 and chosen == stacks) or along not in chosen[0].dimensions:
        raise lacks("value", "it is not clear which variable holds the measurements")
    check_size(path, sum(math.prod(variable.shape) for variable in chosen) + len(clock))
    shape = dict(zip(chosen[0].dimensions, chosen[0].shape, strict=True))
    across = [name for name in shape if name != along]

    def spread(variable: Any, dimensions: list[str]) -> np.ndarray:
        """Over these dimensions, in their order."""
        own = list(variable.dimensions)
        if not set(own) <= set(dimensions):
            raise InputError(
                f"{path}: {variable.name} has the dimensions {', '.join(own)}, and may have only "
                f"{', '.join(dimensions)}. Remove it, or save the data as a table."
            )
        array = np.ma.filled(variable[:].astype(float), np.nan)
        own += [name for name in dimensions if name not in own]
        array = array.reshape(array.shape + (1,) * (len(own) - array.ndim))
        array = array.transpose([own.index(name) for name in dimensions])
        return np.broadcast_to(array, [shape[name] for name in dimensions])

    values = np.hstack([spread(v, [along, *across]).reshape(len(clock), -1) for v in chosen])
    std = np.array(np.nan)
    if noise is not None:
        std = spread(noise, [along, *across]).reshape(len(clock), -1)
        if not ((std > 0) | np.isnan(values)).all():
            raise InputError(f"{path}: {noise.name} must be above 0 wherever there is a value.")
    if np.isinf(values).any():
        raise InputError(f"{path}: a value is infinite. Write NaN for a missing one.")
    names, points = tuple(variable.name for variable in chosen), None
    if across and find("sensor") is not None:
        names = tuple(map(str, _strings(find("sensor"))))
    elif across:
        # A profile's one coordinate may have any name; an image's must say which is x.
        axes = labels or [
            variables[name] for name in across if name in variables and len(across) == 1
        ]
        if {name for axis in axes for name in axis.dimensions} != set(across) or (
            len(axes) > 1 and any(find(axis) is None for axis in "xyz"[: len(axes)])
        ):
            raise lacks("x, .y or .z", f"the positions along {', '.join(across)} are not known")
        points = np.column_stack([spread(axis, across).ravel() for axis in axes]) + 0.0
        names = point_names(points)
    if len(set(names)) != values.shape[1] or (points is not None and np.isnan(points).any()):
        raise InputError(f"{path}: each series needs a name or a position of its own. Add them.")
    unit = getattr(clock, "units", None)
    unused = [repr(variable.name) for variable in series if variable not in chosen]
    return Record(
        path,
        names,
        points,
        values,
        time=_times(path, clock, settings),
        sensor=np.arange(len(names)),
        std=std,
        line=np.arange(1, len(clock) + 1)[:, None],
        clock=f"the variable {clock.name!r}",
        notes=(f"{path}: passed over the variables {', '.join(unused)}.",) if unused else (),
        stated_unit=unit,
        time_unit=settings.time_unit,
        units={v.name: v.units for v in chosen if hasattr(v, "units")},
    )


def _strings(variable: Any) -> np.ndarray:
    import netCDF4

    array = variable[:]
    return netCDF4.chartostring(array) if array.ndim > 1 else array


def _times(path: Path, variable: Any, settings: FileSettings) -> np.ndarray | Dates:
    import netCDF4

    numbers, unit = variable[:], getattr(variable, "units", "")
    if np.ma.is_masked(numbers) or not np.isfinite(numbers).all():
        raise InputError(f"{path}: a time is missing in {variable.name}. Fill it in.")
    numbers = np.ma.getdata(numbers)[:, None]
    if " since " not in unit:
        return numbers.astype(float)
    if unit.startswith("nano"):  # as xarray may write
        numbers, unit = numbers // 1000, unit.replace("nano", "micro")
    calendar = getattr(variable, "calendar", "standard")
    dates = netCDF4.num2date(numbers.ravel(), unit, calendar, False, True)
    moments = np.array(dates, MICROSECONDS)
    if re.search(r":\d\d(\.\d*)? ?(Z|UTC|[-+][\d:]+)$", unit):
        return Dates(moments[:, None], dt.UTC)
    zone = zone_called(settings.timezone)
    local = local_dates(moments, np.zeros(len(moments)), zone, lambda i: f"{path}, time {i + 1}")
    return Dates(local.moments[:, None], zone)
