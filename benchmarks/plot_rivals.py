"""Draw each contestant's error against its cost, from what benchmarks/rivals.py has stored."""

import argparse
import json
from pathlib import Path

import numpy as np
from comparisons.plate_results import cost, medians

from dlr_hpc.report import colours
from dlr_hpc.report.axis import Axis
from dlr_hpc.report.plot import DOTTED, Panel, figure

STYLES = {
    "defaults": ("dlr-hpc", colours.BLUE),
    "approximate": ("exact = false", colours.SKY),
    "quick": ("both false", colours.GREY),
    "no-budget": ("error_budget = false", colours.ORANGE),
    "full-order": ("our full order", colours.VERMILION),
    "least-squares": ("least squares", colours.BLACK),
    "dapper": ("DAPPER", colours.GREEN),
    "es-mda": ("ES-MDA", colours.PURPLE),
}


def gather(files):
    """One contestant's medians, and the unknowns of its times if its runs were not counted.

    Counts hardly depend on the mesh, so a finer one's replace only those of the same settings.
    """
    files, rows = sorted(files, key=lambda results: results["unknowns"]), {}
    counted = "counted runs" in files[0]["trials"][0]
    for results in files if counted else files[-1:]:
        rows |= medians(results["trials"])
    return list(rows.values()), None if counted else files[-1]["unknowns"]


def front(rows):
    """Those whose means are clearly better than with any cheaper settings."""
    best = []
    for row in sorted(rows, key=lambda row: (cost(row), row["mean error"])):
        if not best or row["mean error"] < 0.95 * best[-1]["mean error"]:
            best.append(row)
    return best


def draw(stored):
    runs = Axis("plain model runs", log=True, margin=0.05)
    means = Panel(runs, Axis("largest error", "std", log=True), "means")
    spreads = Panel(runs, Axis("largest error", "%", log=True), "spreads")
    means.rule(0.1, colours.GREY, dash=DOTTED)
    largest = max(results["unknowns"] for results in stored)
    for name, (label, colour) in STYLES.items():
        if not (files := [results for results in stored if results["contestant"] == name]):
            continue
        rows, unknowns = gather(files)
        if unknowns not in (None, largest):
            label += f", on {unknowns:,} unknowns"
        best = front(rows)
        x = np.array([cost(row) for row in best])
        for panel, key, scale in (means, "mean error", 1), (spreads, "spread error", 100):
            y = scale * np.array([row[key] for row in best])
            panel.line(x, y, colour)
            panel.points(x, y, colour, label, 5 if len(best) > 1 else 9)
    return figure([means, spreads], height=280, width=360)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("runs/rivals"))
    parser.add_argument("--out", type=Path, default=Path("runs/rivals.svg"))
    options = parser.parse_args()
    paths = [path for name in STYLES for path in options.folder.glob(f"{name}-*.json")]
    if not paths:
        parser.error(f"{options.folder} has no results. Make them with benchmarks/rivals.py")
    stored = [json.loads(path.read_text("utf-8")) for path in paths]
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text(draw(stored) + "\n", "utf-8")


if __name__ == "__main__":
    main()
