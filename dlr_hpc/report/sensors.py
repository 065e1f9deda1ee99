"""The data against the prediction, and the model's probes."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dlr_hpc.report.axis import Axis
from dlr_hpc.report.colours import BLACK, BLUE, GREY, SKY, VERMILION
from dlr_hpc.report.page import captioned
from dlr_hpc.report.parameters import grid_columns
from dlr_hpc.report.plot import DASHED, Panel, figure
from dlr_hpc.report.ranks import averaged
from dlr_hpc.report.stored import StoredRun

_MOST_DRAWN = 12
_MOST_POINTS = 500
# With no more times than this, a line between them would be an invention.
FEW_TIMES = 12
_BAND = "prediction ± 2 standard deviations"


def _sensor(run: StoredRun, name: str) -> Mapping[str, Any]:
    """A reading's entry in the case. A field, or a file of points, has one for many."""
    listed = run.setting("observations", "sensors") or ()
    fields = [sensor for sensor in listed if sensor.get("field")]
    unnamed = {} if len(fields) > 1 else fields[0] if fields else {"at": None}
    return next((sensor for sensor in listed if sensor["name"] == name), unnamed)


def _node(name: str) -> str:
    """A whole field's reading, such as ``u@1.251488:0.341244``, for a title."""
    match = re.fullmatch(r"(.+)@([-+.:e0-9]+)", name)
    return (
        f"{match[1]} at ({', '.join(f'{float(x):.3g}' for x in match[2].split(':'))})"
        if match
        else name
    )


def _unit(run: StoredRun, sensor: Mapping[str, Any]) -> str | None:
    """Its own, or that of the variable which it reads as it is."""
    local = "at" in sensor or "vessel" in sensor or sensor.get("field")
    plain = local and sensor.get("gain", 1) == 1
    variables = run.names("variable")
    quantity = sensor.get("quantity") or (variables[0] if len(variables) == 1 else "")
    return sensor.get("unit") or (run.setting("model", "units", quantity) if plain else None)


def _add_readings(panel: Panel, x: np.ndarray, readings: np.ndarray, joined: bool) -> bool:
    """Whether the noise is so large that the data would flatten the prediction, and is left out."""
    observed, mean, std, expected = readings
    if joined:
        panel.band(x, mean - 2 * std, mean + 2 * std, BLUE, _BAND, 0.25)
    else:
        for at, middle, spread in zip(x, mean, std, strict=True):
            panel.line(np.full(2, at), middle + np.array([-2, 2]) * spread, BLUE, _BAND, width=2)
    present = np.flatnonzero(~np.isnan(observed))
    noise = np.sqrt(np.maximum(expected[present] ** 2 - std[present] ** 2, 0))
    drowned = len(present) > 50 and bool(np.median(noise) > 10 * (np.ptp(mean) + std.max()))
    shown = present[:: -(-len(present) // _MOST_POINTS) or 1]
    if len(shown) > 100 and not drowned:
        panel.points(x[shown], observed[shown], VERMILION, "data", 2.6, 0.55)
    if joined:
        panel.line(x, mean, BLUE, "prediction", width=1.3)
    else:
        panel.points(x, mean, BLUE, "prediction", 6)
    if len(shown) <= 100:
        panel.points(x[shown], observed[shown], VERMILION, "data", 4.5)
    return drowned


def _readings(run: StoredRun) -> tuple[np.ndarray, np.ndarray]:
    """Times, and by time and sensor: data, prediction, its spread, and the expected misfit."""
    records = run.last_records("predicted")
    names = ("observed", "predicted", "predicted_std", "innovation", "normalised_innovation")
    *shown, misfit, normalised = (run.history[name][records] for name in names)
    with np.errstate(all="ignore"):
        return run.history["time"][records], np.array([*shown, np.nan_to_num(misfit / normalised)])


def _positions(run: StoredRun) -> np.ndarray | None:
    """Of the sensors, if they all read one variable along a line."""
    lines = [p for p in run.pictures if p.kind == "line" and p.role == "state"]
    names = run.names("sensor")
    if len(lines) != 1 or not all(name in lines[0].sensors for name in names):
        return None
    return np.array([lines[0].sensors[name][0] for name in names])


class Trace(NamedTuple):
    """What one panel shows: a sensor over time, or all sensors along a line at one time."""

    title: str
    along: Axis
    values: Axis
    x: np.ndarray
    place: tuple[Any, Any]
    in_order: bool = True

    @property
    def is_curve(self) -> bool:
        return self.in_order and len(self.x) > FEW_TIMES

    def of(self, readings: np.ndarray) -> np.ndarray:
        """Its part of an array by time and sensor."""
        return readings[(..., *self.place)]


def traces(run: StoredRun, times: np.ndarray) -> tuple[list[Trace], str]:
    """Those to draw, and a sentence if some are left out."""
    names, positions = run.names("sensor"), _positions(run)
    is_once = run.summary.get("time") == 0 and len(times) == 1  # a steady model
    if positions is not None and (len(times) <= FEW_TIMES < len(names) or is_once):
        order, values = np.argsort(positions), Axis("reading", _unit(run, _sensor(run, names[0])))
        along = Axis("x", run.setting("model", "units", "length"), margin=0.02)
        x = positions[order]
        return [
            Trace("" if is_once else run.when(t), along, values, x, (i, order))
            for i, t in enumerate(times)
        ], ""
    if is_once and len(names) > _MOST_DRAWN:
        along = Axis("sensor, in the order of the case", whole=True, margin=0.02)
        x = np.arange(1.0, len(names) + 1)
        return [Trace("", along, Axis("reading"), x, (0, slice(None)), in_order=False)], ""
    chosen, found = np.unique(np.linspace(0, len(names) - 1, _MOST_DRAWN).round().astype(int)), []
    along = replace(run.time_axis(), margin=0.04 * (len(times) <= 100))
    along = Axis(names={}) if is_once else along
    for column in chosen:
        sensor = _sensor(run, names[column])
        title = _node(names[column]) if sensor.get("field") else names[column]
        values = Axis(sensor.get("quantity", "reading"), _unit(run, sensor))
        found.append(Trace(title, along, values, times, (slice(None), column)))
    sampled = len(names) < len(run.names("sensor_entry")) or _sensor(run, names[0]).get("field")
    some = sampled or len(chosen) < len(names)
    return found, f" Only {len(chosen)} readings are shown." if some else ""


def panel_columns(count: int) -> int:
    return 4 if count == 8 else min(grid_columns(count), 3)


def sensor_figures(run: StoredRun) -> list[str]:
    if "predicted" not in run.history:
        return []
    times, readings = _readings(run)
    (found, left_out), panels, drowned = traces(run, times), [], []
    caption = "The data against what the filter predicted just before it used them"
    caption += f", in pass {run.passes}." if run.passes > 1 else "."
    caption += (
        f" The prediction's spread leaves out the noise, so data may lie beyond it.{left_out}"
    )
    for trace in found:
        panels.append(panel := Panel(trace.along, trace.values, trace.title))
        if trace.x is not times:  # profiles share one scale
            panel.y.hold(readings[:2])
        if _add_readings(panel, trace.x, trace.of(readings), trace.is_curve):
            drowned.append(trace.title)
    caption += " The data is thinned for drawing." * (len(times) > _MOST_POINTS)
    if drowned:
        caption += f" Data with noise over ten times the signal is left out: {', '.join(drowned)}."
    return [captioned(figure(panels, panel_columns(len(panels)), 205), "sensors", caption)]


def innovation_figures(run: StoredRun) -> list[str]:
    if "innovation_rms" not in run.history:
        return []
    x, axis = run.course()
    rms = run.history["innovation_rms"]
    x, rms = x[~np.isnan(rms)], rms[~np.isnan(rms)]
    wide = rms.max(initial=0) > 20
    course = Panel(axis, Axis("root mean square", log=wide), "Misfit over time")
    course.y.hold(0)
    if len(rms) > 100:
        course.line(x, rms, "#b3d5e8", "each analysis", width=0.8)
        course.line(*averaged(x, rms), BLUE, "averaged")
    else:
        course.x.margin = 0.03
        course.points(x, rms, BLUE, "each analysis")
    course.rule(1, BLACK, "expected")
    panels = [course]
    if "normalised_innovation" in run.history:
        values = run.history["normalised_innovation"][run.last_records("predicted")]
        panels.append(histogram(values[np.isfinite(values)], "normalised innovation"))
    if len(run.names("sensor_entry")) > 1:
        panels.append(_by_sensor(run))
    caption = (
        "Innovations: the data minus the prediction, over the spread that the noise and the "
        "ensemble lead one to expect. With the right model and noise, they are standard normal."
    )
    return [captioned(figure(panels, 3, 240), "innovations", caption)]


def histogram(values: np.ndarray, name: str) -> Panel:
    reach = float(np.clip(np.quantile(abs(values), 0.995) if len(values) else 0, 4, 1e100))
    bins = int(np.clip(2 * len(values) ** 0.5, 10, 48))
    counts, edges = np.histogram(values, bins, (-reach, reach))
    density = np.repeat(counts / max(len(values), 1) / np.diff(edges), 2)
    panel = Panel(Axis(name), Axis("density"), "Distribution")
    panel.band(np.repeat(edges, 2)[1:-1], 0 * density, density, BLUE, opacity=0.45)
    x = np.linspace(-4, 4, 81)
    panel.line(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), BLACK, "expected", DASHED, 1.2)
    return panel


def _by_sensor(run: StoredRun) -> Panel:
    names = run.names("sensor_entry")
    x = np.arange(1.0, len(names) + 1)
    brief = len(names) * (max(map(len, names)) + 2) <= 36
    axis = Axis("sensor") if brief else Axis("sensor, in the order of the case", whole=True)
    axis.names = dict(zip(x.tolist(), names, strict=True)) if brief else None
    axis.limits = (0.5, len(names) + 0.5)
    panel = Panel(axis, Axis("normalised innovation"), "By sensor")
    panel.rule(0, GREY, dash="")
    panel.rule(1, BLACK, "expected")
    size = 6 if len(names) < 30 else 4
    panel.points(x, run.history["sensor_rms"], BLACK, "a sensor's root mean square", size)
    panel.points(x, run.history["sensor_bias"], VERMILION, "its mean", size)
    return panel


def probe_figure(run: StoredRun) -> str:
    records = run.last_records("probe_mean")
    times, panels = run.history["time"][records], []
    for column, label in enumerate(run.names("probe")):
        name, _, unit = label.removesuffix(")").rpartition(" (")
        mean, std = (run.history[key][records, column] for key in ("probe_mean", "probe_std"))
        panels.append(panel := Panel(run.time_axis(), Axis(name.split()[0], unit), name))
        panel.band(
            times, mean - 2 * std, mean + 2 * std, BLUE, "mean ± 2 standard deviations", 0.25
        )
        panel.line(times, mean, SKY, "mean", width=2.6)
        if "probe_true" in run.history:
            panel.line(
                times, run.history["probe_true"][records, column], BLACK, "truth", "4 4", 1.1
            )
    return figure(panels, 2, 215)


def probe_figures(run: StoredRun) -> list[str]:
    if "probe_mean" not in run.history:
        return []
    caption = "Waveforms that the filter infers. They are not among its data."
    return [captioned(probe_figure(run), "waveforms", caption)]
