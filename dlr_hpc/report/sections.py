"""The parts that the page of one run and the comparison of several have in common."""

from collections.abc import Sequence

import numpy as np

from dlr_hpc.report import page
from dlr_hpc.report.axis import Axis
from dlr_hpc.report.colours import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION, YELLOW
from dlr_hpc.report.labels import shortened
from dlr_hpc.report.plot import Panel, figure
from dlr_hpc.report.stored import StoredRun

CASE_LETTERS = 100_000
_LARGEST_FIELDS = 2_000_000
_PHASES = {
    "setup": ("set-up", GREY),
    "forecast": ("forecast", BLUE),
    "analysis": ("analysis", VERMILION),
    "data": ("data", GREEN),
    "budget": ("error budget", BLACK),
    "mesh": ("finer mesh", YELLOW),
    "output": ("records and output", ORANGE),
    "checkpoint": ("checkpoints", PURPLE),
}


def cautions(run: StoredRun, prefix: str = "") -> list[str]:
    summary = run.summary
    status, end, passes = (
        summary.get("status"),
        run.setting("time", "end"),
        run.setting("filter", "passes"),
    )
    when = f"t = {summary.get('time') or 0:g}" + (f" of {end:g}" if end else "")
    when += f", in pass {summary.get('passes')} of {passes}" * ((passes or 1) > 1)
    when += f", in pass {summary.get('passes')}" * run.smoothed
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


def within_size(figures: Sequence[str]) -> list[str]:
    kept = int(np.searchsorted(np.cumsum([len(each) for each in figures]), _LARGEST_FIELDS))
    note = page.paragraph(
        f"{len(figures) - kept} more are left out, to keep the page small.", "quiet"
    )
    return [*figures[:kept], note * (kept < len(figures))]


def time_by_phase(runs: Sequence[StoredRun]) -> list[str]:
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


def recipe(run: StoredRun, room: int = CASE_LETTERS) -> list[str]:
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
    if used := versions(run):
        parts.append(page.table(list(used), [list(used.values())], words=True))
    return parts


def versions(run: StoredRun) -> dict[str, str]:
    own = {"dlr-hpc": run.summary["version"]} if "version" in run.summary else {}
    return own | run.summary.get("stack", {})
