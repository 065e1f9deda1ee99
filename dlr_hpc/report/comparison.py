"""The page that compares several runs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dlr_hpc.report import answer, fields, page, parameters, ranks
from dlr_hpc.report.labels import shortened
from dlr_hpc.report.sections import (
    CASE_LETTERS,
    cautions,
    recipe,
    time_by_phase,
    versions,
    within_size,
)
from dlr_hpc.report.stored import StoredRun

_MOST_DIFFERENCES = 40
_SENSORS = "observations.sensors"


def comparison(runs: Sequence[StoredRun]) -> str:
    doubts = [part for run in runs for part in cautions(run, f"{run.name}: ")]
    maps = [
        page.subheading(run.name) + fields.field_figure(run, picture, f"{run.name} ")
        for run in runs
        for picture in fields.in_order(run)[:1]
    ]
    sections = {
        "Estimates": [
            *doubts,
            parameters.compared_table(runs),
            _outcomes(runs),
            *answer.compared_evidence(runs),
        ],
        "What differs": _differences(runs),
        "Parameters": parameters.compared_figures(runs),
        "Filter": ranks.compared_figures(runs),
        "Fields": within_size(maps),
        "Time": time_by_phase(runs),
        "Repeating these runs": [
            page.folded(r.name, "".join(recipe(r, CASE_LETTERS // len(runs)))) for r in runs
        ],
    }
    return page.page(f"{len(runs)} runs compared", "", sections)


def _outcomes(runs: Sequence[StoredRun]) -> str:
    def twin(key: str) -> Callable[[StoredRun], str]:
        return lambda run: "" if (e := run.summary.get("twin", {}).get(key)) is None else f"{e:.3g}"

    def number(key: str, style: str) -> Callable[[StoredRun], str]:
        return lambda run: "" if (value := run.summary.get(key)) is None else format(value, style)

    def rank(run: StoredRun) -> object:
        full = run.setting("filter", "rank") == "full"
        return "full" if full else run.summary.get("rank", {}).get("final", "")

    lines: dict[str, Callable[[StoredRun], object]] = {
        "status": lambda run: run.summary.get("status", "no results yet"),
        "method": lambda run: run.summary.get("method", ""),
        "answer": lambda run: {True: "exact", False: "approximate"}.get(
            run.summary.get("exact", ""), ""
        ),
        "effective samples": number("effective_samples", ",.0f"),
        "log evidence": number("log_evidence", ",.2f"),
        "relative error of the parameters": twin("parameter_error"),
        "root mean square error of the state": twin("state_rmse"),
        "unknowns": lambda run: run.summary.get("unknowns", ""),
        "final rank": rank,
        "processes": lambda run: run.summary.get("processes", ""),
        "filter (s)": lambda run: f"{run.summary['seconds']['filter']:.2f}" if run.summary else "",
    }
    rows = [[name, *cells] for name, read in lines.items() if any(cells := list(map(read, runs)))]
    return page.table(["", *(run.name for run in runs)], rows)


def _differences(runs: Sequence[StoredRun]) -> list[str]:
    settings = [_flat(run.case) | versions(run) for run in runs]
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
