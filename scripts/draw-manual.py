"""Draws the manual's plots of the priors and of the two methods.

./dev python scripts/draw-manual.py
"""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from dlr_hpc.inference.priors import Prior
from dlr_hpc.io.case.prior_checks import settle_priors
from dlr_hpc.report.colours import BLACK, BLUE, GREY
from dlr_hpc.settings import ParameterSettings

IMAGES = Path(__file__).parents[1] / "docs" / "images"
PRIORS = {
    "median = 200, factor = 10": ("log", {"median": 200, "factor": 10}),
    "mean = 4, std = 1,\nlower = 2, upper = 8": (
        "linear",
        {"mean": 4, "std": 1, "lower": 2, "upper": 8},
    ),
    '"loguniform",\nlower = 1e-15, upper = 1e-9': (
        "log",
        {"distribution": "loguniform", "lower": 1e-15, "upper": 1e-9},
    ),
}


def priors() -> Figure:
    figure = Figure(figsize=(8.5, 2.1), layout="constrained")
    levels = 0.5 - 0.5 * np.cos(np.linspace(0.02, np.pi - 0.02, 200))
    for axes, (title, (scale, keys)) in zip(figure.subplots(1, 3), PRIORS.items(), strict=True):
        prior = Prior(settle_priors({"a": ParameterSettings(**keys)}, ()))
        values = prior.quantiles(levels)[:, 0]
        density = np.gradient(levels, np.log(values) if scale == "log" else values)
        axes.fill_between(values, density, color=BLUE, alpha=0.4, linewidth=0)
        axes.set(title=title, xscale=scale, yticks=[], ylim=(0, 1.2 * density.max()))
        axes.minorticks_off()
    return figure


def methods() -> Figure:
    """A sketch on ``x = exp(-rate t)``, with a square-root update and with Gauss-Newton steps."""
    times, noise, count = np.array([0.5, 1.0, 1.5, 2.0]), 0.03, 12
    data = np.exp(-times) + noise * np.array([0.6, -0.8, 0.9, -0.3])
    prior = np.linspace(-1.8, 0.8, count)  # the logarithm of the rate

    def updated(values: np.ndarray, readings: np.ndarray, y: float, std: float) -> np.ndarray:
        anomalies, variance = readings - readings.mean(), readings.var(ddof=1) + std**2
        gain = values @ anomalies / (count - 1) / variance
        change = y - readings.mean() - anomalies / (1 + std / variance**0.5)
        return values + np.multiply.outer(gain, change)

    figure = Figure(figsize=(8.5, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    x, log_rate, t = np.ones(count), prior, np.linspace(0, 0.5, 12)
    for end, y in zip(times, data, strict=True):
        paths = x * np.exp(-np.outer(t, np.exp(log_rate)))
        left.plot(end - 0.5 + t, paths, color=BLUE, linewidth=0.7)
        x, log_rate = updated(np.array([paths[-1], log_rate]), paths[-1], y, noise)

    way, t = [prior[0]], np.linspace(0, 2, 40)
    for _ in range(5):
        readings = np.exp(-times * np.exp(way[-1]))
        slope = -times * np.exp(way[-1]) * readings
        way.append(way[-1] + np.clip(slope @ (data - readings) / (slope @ slope), -0.5, 0.5))
    samples = way[-1] + noise / np.linalg.norm(slope) * np.linspace(-1.7, 1.7, count)
    for rates, colour, label in ((way[:4], GREY, "descent"), (samples, BLUE, "samples")):
        lines = right.plot(t, np.exp(-np.outer(t, np.exp(rates))), color=colour, linewidth=0.7)
        lines[0].set_label(label)
    for axes in (left, right):
        axes.errorbar(times, data, noise, fmt="o", color=BLACK, markersize=4, label="data")
        axes.set(xlabel="time", xticks=[], yticks=[])
    left.set(title="Filter: an update at each measurement", ylabel="the particles' readings")
    right.set(title="Smoother: whole runs, against all the data")
    right.legend(frameon=False, ncols=3, loc="upper right", borderaxespad=0, columnspacing=1)
    right.set_ylim(0, 1.15)
    return figure


STYLE = {"svg.fonttype": "none", "svg.hashsalt": "manual", "axes.titlesize": 10}
STYLE |= {"axes.spines.top": False, "axes.spines.right": False}
with matplotlib.rc_context(STYLE):
    for draw in (priors, methods):
        draw().savefig(IMAGES / f"{draw.__name__}.svg", metadata={"Date": None})
