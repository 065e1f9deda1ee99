"""The report of one run, and the comparison of several."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.io.run_directory import write_text
from dlr_hpc.report import fields, page, parameters, ranks, sensors
from dlr_hpc.report.axis import Axis
from dlr_hpc.report.colours import BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION
from dlr_hpc.report.labels import shortened
from dlr_hpc.report.plot import Panel, figure
from dlr_hpc.report.stored import StoredRun, read_run

MOST_RUNS = 24
_LARGEST_FIELDS = 2_000_000
_CASE_LETTERS = 100_000
_MOST_DIFFERENCES = 40
_SENSORS = "observations.sensors"
_PHASES = {
    "setup": ("set-up", GREY),
    "forecast": ("forecast", BLUE),
    "analysis": ("analysis", VERMILION),
    "data": ("data", GREEN),
    "output": ("records and output", ORANGE),
    "checkpoint": ("checkpoints", PURPLE),
}


def write_report(directories: Sequence[Path], path: Path) -> list[str]:
    """Write the page, and give the reasons why any file was left out of it."""
    if len(directories) > MOST_RUNS:
        raise InputError(
            f"{len(directories)} runs are too many for one page. Give at most {MOST_RUNS}."
        )
    runs = list(map(read_run, directories, _names(directories)))
    with np.errstate(all="ignore"):  # a failed run's records may hold anything
        write_text(path, _single(runs[0]) if len(runs) == 1 else _comparison(runs))
    return [fault for run in runs for fault in run.faults]


def _names(directories: Sequence[Path]) -> list[str]:
    """As much of each path as tells it from the others."""
    paths = [Path(os.path.abspath(directory)) for directory in directories]
    common = Path(os.path.commonpath([path.parent for path in paths]))
    return [str(path.relative_to(common)) for path in paths]


def _single(run: StoredRun) -> str:
    twin = run.summary.get("twin") or {}
    errors = {
        "relative error of the parameters": twin.get("parameter_error"),
        "root mean square error of the state": twin.get("state_rmse"),
    }
    known = [f"{what} {value:.3g}" for what, value in errors.items() if value is not None]
    estimates = [
        *_cautions(run),
        parameters.estimates_table(run),
        parameters.lopsided_note(run),
        page.paragraph(f"Twin experiment: {'; '.join(known)}.") * bool(known),
        *(page.paragraph(f"Note: {note}", "quiet") for note in run.summary.get("notes", ())),
    ]
    maps = [fields.field_figure(run, picture) for picture in fields.in_order(run)]
    sections = {
        "Estimates": estimates,
        "Parameters": parameters.parameter_figures(run),
        "Data": [*sensors.sensor_figures(run), *sensors.innovation_figures(run)],
        "Fields": [*_within_size(maps), *sensors.probe_figures(run)],
        "Filter": ranks.filter_figures(run),
        "Time": _time([run]),
        "Repeating this run": _recipe(run),
    }
    return page.page(run.name, page.paragraph(_headline(run), "quiet"), sections)


def _headline(run: StoredRun) -> str:
    summary, rank = run.summary, run.setting("filter", "rank")
    parts = [Path(run.setting("model", "kind") or "").name, run.setting("filter", "variant")]
    rank = (
        "auto" if rank != "full" and run.setting("filter", "rank_threshold") is not None else rank
    )
    parts.append(rank and {"full": "full order", "auto": "adaptive rank"}.get(rank, f"rank {rank}"))
    for count, one, many in (
        (summary.get("particles"), "particle", "particles"),
        (summary.get("unknowns"), "unknown", "unknowns"),
        (summary.get("steps"), "step", "steps"),
        (run.passes > 1 and run.passes, "pass", "passes"),
        (summary.get("processes"), "process", "processes"),
    ):
        parts.append(count and f"{count:,} {one if count == 1 else many}")
    return " · ".join(filter(None, parts))


def _cautions(run: StoredRun, prefix: str = "") -> list[str]:
    summary = run.summary
    status, end, passes = (
        summary.get("status"),
        run.setting("time", "end"),
        run.setting("filter", "passes"),
    )
    when = f"t = {summary.get('time') or 0:g}" + (f" of {end:g}" if end else "")
    when += f", in pass {summary.get('passes')} of {passes}" * ((passes or 1) > 1)
    words = {
        None: "This run has no results yet. They are written at each checkpoint and at its end.",
        "running": f"This run is still going, or was killed. These are its results at {when}.",
        "stopped": f"This run stopped early, at {when}, so its estimates are not final. "
        "Go on with --resume.",
        "failed": f"This run failed at {when}, so do not use its estimates: {summary.get('error')}",
    }.get(status)
    parts = (
        [page.paragraph(prefix + words, "failure" if status == "failed" else "warning")]
        if words
        else []
    )
    warnings = [f"Warning: {words}" for words in summary.get("warnings", ())]
    return parts + [page.paragraph(prefix + words, "warning") for words in (*run.faults, *warnings)]


def _within_size(figures: Sequence[str]) -> list[str]:
    kept = int(np.searchsorted(np.cumsum([len(each) for each in figures]), _LARGEST_FIELDS))
    note = page.paragraph(
        f"{len(figures) - kept} more are left out, to keep the page small.", "quiet"
    )
    return [*figures[:kept], note * (kept < len(figures))]


def _time(runs: Sequence[StoredRun]) -> list[str]:
    if not (runs := [run for run in runs if run.summary]):
        return []
    names = {float(-row): shortened(run.name, 28) for row, run in enumerate(runs)}
    rows = Axis(limits=(0.4 - len(runs), 0.6), names=names if len(runs) > 1 else {})
    panel, lines = Panel(Axis("wall time", "s"), rows), []
    phases = {
        key: phase
        for key, phase in _PHASES.items()
        if any(key in r.summary["seconds"] for r in runs)
    }
    for row, run in enumerate(runs):
        seconds = run.summary["seconds"]
        spans = [seconds.get(key, 0.0) for key in phases]
        spans.append(max(seconds["total"] - sum(spans), 0.0))
        edges = np.cumsum([0, *spans])
        for number, (label, colour) in enumerate([*phases.values(), ("other", SKY)]):
            bottom = np.full(2, -row - 0.35)
            panel.band(edges[number : number + 2], bottom, bottom + 0.7, colour, label, 1)
        times = (f"{span:.2f}" for span in (*spans, seconds["total"]))
        lines.append([run.name, *times, run.summary.get("peak_memory_mb", "")])
    header = ["seconds", *(label for label, _ in phases.values()), "other", "total", "memory (MB)"]
    caption = "Time by phase. “Data” is reading the observations, or making those of a twin."
    svg = figure([panel], 1, 62 + 26 * len(runs), 1050)
    return [page.captioned(svg, "time", caption), page.table(header, lines)]


def _recipe(run: StoredRun, room: int = _CASE_LETTERS) -> list[str]:
    parts, processes = [], run.summary.get("processes", 1)
    if run.setting("model", "kind"):
        launcher = f"mpiexec -n {processes} " * (processes != 1)
        parts.append(page.paragraph("Save the case as case.toml, check the paths in it, and run:"))
        parts.append(page.code(f"{launcher}dlr-hpc run case.toml"))
    elif run.case:
        parts.append(page.paragraph("The model was built in Python. These were its settings."))
    if run.case:
        cut = "\n# The rest is in the run's case.toml.\n" * (len(run.case_text) > room)
        parts.append(page.folded("case.toml", page.code(run.case_text[:room] + cut)))
    if versions := _versions(run):
        parts.append(page.table(list(versions), [list(versions.values())], words=True))
    return parts


def _versions(run: StoredRun) -> dict[str, str]:
    own = {"dlr-hpc": run.summary["version"]} if "version" in run.summary else {}
    return own | run.summary.get("stack", {})


def _comparison(runs: Sequence[StoredRun]) -> str:
    cautions = [part for run in runs for part in _cautions(run, f"{run.name}: ")]
    maps = [
        page.subheading(run.name) + fields.field_figure(run, picture, f"{run.name} ")
        for run in runs
        for picture in fields.in_order(run)[:1]
    ]
    sections = {
        "Estimates": [*cautions, parameters.compared_table(runs), _outcomes(runs)],
        "What differs": _differences(runs),
        "Parameters": parameters.compared_figures(runs),
        "Filter": ranks.compared_figures(runs),
        "Fields": _within_size(maps),
        "Time": _time(runs),
        "Repeating these runs": [
            page.folded(r.name, "".join(_recipe(r, _CASE_LETTERS // len(runs)))) for r in runs
        ],
    }
    return page.page(f"{len(runs)} runs compared", "", sections)


def _outcomes(runs: Sequence[StoredRun]) -> str:
    def twin(key: str) -> Callable[[StoredRun], str]:
        return lambda run: "" if (e := run.summary.get("twin", {}).get(key)) is None else f"{e:.3g}"

    lines: dict[str, Callable[[StoredRun], object]] = {
        "status": lambda run: run.summary.get("status", "no results yet"),
        "relative error of the parameters": twin("parameter_error"),
        "root mean square error of the state": twin("state_rmse"),
        "unknowns": lambda run: run.summary.get("unknowns", ""),
        "final rank": lambda run: run.summary.get("rank", {}).get("final", ""),
        "processes": lambda run: run.summary.get("processes", ""),
        "filter (s)": lambda run: f"{run.summary['seconds']['filter']:.2f}" if run.summary else "",
    }
    rows = [[name, *cells] for name, read in lines.items() if any(cells := list(map(read, runs)))]
    return page.table(["", *(run.name for run in runs)], rows)


def _differences(runs: Sequence[StoredRun]) -> list[str]:
    settings = [_flat(run.case) | _versions(run) for run in runs]
    listed = [[s["name"] for s in run.setting("observations", "sensors") or ()] for run in runs]
    if any(names != listed[0] for names in listed):  # then item by item says nothing
        settings = [
            {key: value for key, value in each.items() if not key.startswith(_SENSORS)}
            | {_SENSORS: shortened(", ".join(names), 30)}
            for each, names in zip(settings, listed, strict=True)
        ]
    keys = dict.fromkeys(key for each in settings for key in each)
    rows = [[key, *(each.get(key, "–") for each in settings)] for key in keys]
    rows = [[shortened(cell, 60) for cell in row] for row in rows if len(set(row[1:])) > 1]
    if not rows:
        return [page.paragraph("The runs have the same settings and versions.")]
    rows.sort(key=lambda row: row[0].startswith(("parameters.", _SENSORS)))
    table = page.table(["setting", *(r.name for r in runs)], rows[:_MOST_DIFFERENCES], words=True)
    more = len(rows) - _MOST_DIFFERENCES
    return [table, page.paragraph(f"And {more} more.", "quiet") * (more > 0)]


def _flat(value: Any, key: str = "") -> dict[str, str]:
    if isinstance(value, Mapping):
        parts = [_flat(item, f"{key}.{name}".lstrip(".")) for name, item in value.items()]
    elif isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        parts = [_flat(item, f"{key}[{index}]") for index, item in enumerate(value)]
    else:
        return {key: str(value).lower() if isinstance(value, bool) else str(value)}
    return {name: text for part in parts for name, text in part.items()}
