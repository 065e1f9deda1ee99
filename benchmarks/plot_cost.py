"""Draw the time of a step against particles and unknowns.

./dev python benchmarks/run.py cost
./dev python benchmarks/plot_cost.py
"""

import argparse
import json
from pathlib import Path
from statistics import mode

import numpy as np

from dlr_hpc.report.axis import Axis
from dlr_hpc.report.colours import BLUE, VERMILION
from dlr_hpc.report.plot import DASHED, Panel, figure

STYLES = {"full order": (VERMILION, DASHED), "low rank": (BLUE, "")}


def draw(points):
    times = Axis("forecast and analysis", "ms a step", log=True)
    panels = []
    for varied, fixed in ("particles", "unknowns"), ("unknowns", "particles"):
        usual = mode(point[fixed] for point in points)
        panels.append(
            panel := Panel(Axis(varied, log=True, margin=0.04), times, f"{usual:,} {fixed}")
        )
        panel.y.hold(1e3 * np.array([point["seconds"] for point in points]))  # one scale for both
        for kind, (colour, dash) in STYLES.items():
            own = [point for point in points if point["filter"] == kind and point[fixed] == usual]
            x, y = np.transpose(sorted((point[varied], 1e3 * point["seconds"]) for point in own))
            panel.line(x, y, colour, kind, dash)
            panel.points(x, y, colour)
    return figure(panels, height=280, width=360)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=Path("runs/benchmarks/cost.json"))
    parser.add_argument("--out", type=Path, default=Path("docs/images/cost.svg"))
    options = parser.parse_args()
    if not options.data.is_file():
        parser.error(f"{options.data} does not exist. Make it with: benchmarks/run.py cost")
    points = json.loads(options.data.read_text(encoding="utf-8"))["data"]["points"]
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text(draw(points) + "\n", "utf-8")


if __name__ == "__main__":
    main()
