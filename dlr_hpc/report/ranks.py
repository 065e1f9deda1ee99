"""How the filter fared: rank, singular values, truncation, and a twin's error in the state."""

from collections.abc import Sequence

import numpy as np

from dlr_hpc.report import colours
from dlr_hpc.report.axis import Axis
from dlr_hpc.report.colours import BLACK, BLUE, GREY, VIRIDIS
from dlr_hpc.report.page import captioned
from dlr_hpc.report.parameters import common_course, grid_columns, style
from dlr_hpc.report.plot import DOTTED, Panel, figure
from dlr_hpc.report.stored import StoredRun

_MOST_VARIABLES = 3
_MOST_MODES = 16
# Singular values change slowly, and there are many.
_MOST_RECORDS = 300


def _spectrum(run: StoredRun, variable: int, name: str) -> Panel:
    x, axis = run.course()
    some = np.unique(np.linspace(0, len(x) - 1, _MOST_RECORDS).astype(int))
    sigma, rank = (
        run.history["singular_values"][some, variable],
        run.history["rank"][some, variable],
    )
    # Modes at the level of rounding would take up half of the picture.
    sigma = np.where(sigma > 1e-10 * np.fmax.reduce(sigma[:, 0]), sigma, np.nan)
    highest = min(int(rank.max()), sigma.shape[1])
    modes = np.unique(np.linspace(0, highest - 1, _MOST_MODES).round().astype(int))[:highest]
    unit = run.setting("model", "units", name)
    panel = Panel(axis, Axis("", unit, log=True), f"Singular values of {name}")
    paints = colours.colours(VIRIDIS, 0.85 * modes / max(highest - 1, 1))
    for mode, paint in zip(modes, paints, strict=True):
        label = "first mode" if mode == 0 else "last mode" if mode == modes[-1] else ""
        panel.line(x[some], np.where(mode < rank, sigma[:, mode], np.nan), paint, label, width=1.2)
    padded = np.c_[sigma, np.full(len(sigma), np.nan)]
    dropped = padded[np.arange(len(sigma)), np.minimum(rank, sigma.shape[1])]
    if not np.isnan(dropped).all():
        panel.line(x[some], dropped, GREY, "largest discarded", DOTTED, 1.2)
    return panel


def _ranks(run: StoredRun, variables: Sequence[tuple[int, str]]) -> Panel:
    x, axis = run.course()
    panel = Panel(axis, Axis("modes kept", whole=True), "Rank")
    panel.y.hold(0)
    for number, name in variables:
        label, dash = name * (len(variables) > 1), "6 4" * (number % 2)
        panel.steps(x, run.history["rank"][:, number], style(number)[0], label, dash)
    return panel


def _last_spectrum(run: StoredRun, variable: int, name: str) -> Panel:
    sigma, unit = run.history["singular_values"][-1, variable], run.setting("model", "units", name)
    sigma = sigma[sigma > 1e-10 * sigma[0]]
    axes = Axis("mode", whole=True), Axis("", unit, log=True)
    panel = Panel(*axes, f"Singular values of {name} at the end")
    panel.points(np.arange(1.0, len(sigma) + 1), sigma, BLUE)
    return panel


def _has(run: StoredRun, name: str) -> bool:
    return name in run.history and not np.isnan(run.history[name]).all()


def _log_axis(name: str, unit: str | None = None) -> Axis:
    return Axis(name, unit, log=True)


def _state_unit(run: StoredRun) -> str | None:
    first, *others = run.names("variable")
    return None if others else run.setting("model", "units", first)


def filter_figures(run: StoredRun) -> list[str]:
    if not run.history:
        return []
    run = run.in_time()
    history, (x, axis), variables = run.history, run.course(), run.names("variable")
    panels, words = [], []
    if _has(run, "singular_values"):
        shown = list(enumerate(variables[:_MOST_VARIABLES]))
        if np.isnan(history["singular_values"][1:-1]).all():  # A fit has the state only at the end.
            panels += [_last_spectrum(run, number, name) for number, name in shown]
        else:
            panels += [_ranks(run, shown), *(_spectrum(run, *variable) for variable in shown)]
        words.append("A singular value is the ensemble's spread along one mode.")
    if (history.get("cur_error", np.zeros(1)) > 0).any():
        panels.append(cur := Panel(axis, _log_axis("relative error"), "Hyper-reduction"))
        errors = history["cur_error"]
        # The first steps are exact but for rounding, and would flatten the rest.
        cur.line(x, np.where(errors > 1e-6 * np.nanmax(errors), errors, np.nan), BLUE, width=1)
        words.append("The hyper-reduction's error is measured on particles that it did not sample.")
    if np.ptp(history["inflation"]) > 0:
        panels.append(inflation := Panel(axis, Axis("factor"), "Inflation"))
        inflation.line(x, history["inflation"], BLUE, width=1.2)
    if "state_rmse" in history:
        values = _log_axis("root mean square", _state_unit(run))
        panels.append(error := Panel(axis, values, "Error of the state"))
        few = np.count_nonzero(~np.isnan(history["state_rmse"])) < 30
        error.line(x, history["state_rmse"], BLACK, width=1)
        if few:
            error.points(x, history["state_rmse"], BLACK)
        when = "given all the data" if run.smoothed else "after each analysis"
        words.append(f"The state's error is that of the mean against the truth, {when}.")
    if not panels:
        return []
    return [captioned(figure(panels, grid_columns(len(panels)), 235), "filter", " ".join(words))]


def compared_figures(runs: Sequence[StoredRun]) -> list[str]:
    numbered = [(number, run.in_time()) for number, run in enumerate(runs) if run.history]
    if not numbered:
        return []
    xs, axis = common_course(*zip(*(run.course() for _, run in numbered), strict=True))
    panels = {
        "singular_values": Panel(axis, Axis("modes kept", whole=True), "Rank, unless full"),
        "innovation_rms": Panel(axis, Axis("root mean square"), "Normalised innovations"),
        "state_rmse": Panel(axis, _log_axis("root mean square"), "Error of the state"),
    }
    panels["singular_values"].y.hold(0)
    for (number, run), x in zip(numbered, xs, strict=True):
        colour, dash = style(number)
        for name in [name for name in panels if _has(run, name)]:
            if name == "singular_values":
                panels[name].steps(x, run.history["rank"].max(axis=1), colour, run.name, dash)
            else:
                panels[name].line(*averaged(x, run.history[name]), colour, run.name, dash)
    shown = [panel for panel in panels.values() if panel.keys]
    caption = "Innovations, which should be near 1, and errors are averaged over short spans."
    return [captioned(figure(shown, 3, 235), "filter", caption)] if shown else []


def averaged(x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root mean square over at most 60 spans."""
    known = np.flatnonzero(~np.isnan(values))
    spans = np.array_split(known, min(len(known), 60)) if len(known) else []
    means = [np.sqrt(np.mean(values[span] ** 2)) for span in spans]
    return np.array([x[span].mean() for span in spans]), np.array(means)
