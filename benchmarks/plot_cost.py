"""Draw the time of a step against particles and unknowns.

./dev python benchmarks/run.py cost
./dev python benchmarks/plot_cost.py
"""

import argparse
import json
from pathlib import Path
from statistics import mode

import matplotlib
from matplotlib.figure import Figure

STYLES = {"full order": ("s--", "#d55e00"), "low rank": ("o-", "#0072b2")}


def draw(points):
    figure = Figure(figsize=(7.5, 3.1), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    sweeps = ("particles", "unknowns"), ("unknowns", "particles")
    for panel, (varied, fixed) in zip(panels, sweeps, strict=True):
        usual = mode(point[fixed] for point in points)
        for kind, (style, colour) in STYLES.items():
            own = [point for point in points if point["filter"] == kind and point[fixed] == usual]
            curve = sorted((point[varied], 1e3 * point["seconds"]) for point in own)
            panel.loglog(*zip(*curve, strict=True), style, color=colour, label=kind, markersize=4)
        panel.set(xlabel=varied, title=f"{usual:,} {fixed}")
        panel.grid(color="0.9")
    panels[0].set_ylabel("forecast and analysis, ms a step")
    panels[0].legend(frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=Path("runs/benchmarks/cost.json"))
    parser.add_argument("--out", type=Path, default=Path("docs/images/cost.svg"))
    options = parser.parse_args()
    if not options.data.is_file():
        parser.error(f"{options.data} does not exist. Make it with: benchmarks/run.py cost")
    points = json.loads(options.data.read_text(encoding="utf-8"))["data"]["points"]
    options.out.parent.mkdir(parents=True, exist_ok=True)
    # Text stays text, and the same data give the same file.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "cost"}):
        draw(points).savefig(options.out, dpi=120, metadata={"Date": None})


if __name__ == "__main__":
    main()
