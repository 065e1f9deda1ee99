"""The examples on published measurements, with default settings, against their exact posteriors.

    ./dev python benchmarks/field_data.py FOLDER [NAME...] [--seeds 5] [--pictures docs/images]

FOLDER holds the files that docs/examples.md names. Each figure is the worst over the seeds and
the parameters. "Solved" counts the sets of parameters, accurate and rough, and "search" those of
the search for other peaks. The time includes building the model, and on a first run compiling its
forms.
"""

import argparse
import re
import runpy
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dlr_hpc import estimate
from dlr_hpc.report.fit import fit_figures
from dlr_hpc.report.stored import read_run

EXAMPLES = Path(__file__).parents[1] / "examples"


class Published(NamedTuple):
    """`exact` has each parameter's mean and std, by importance sampling of the closed form."""

    example: str
    files: list[str]
    exact: dict[str, tuple[float, float]]
    std: float | None = None

    def run(self, folder, **settings):
        model = builder(self.example)(*(Path(folder, file) for file in self.files))
        return estimate(model, observations={"std": self.std} if self.std else {}, **settings)

    def errors(self, result):
        """For each parameter, its mean's error in exact stds, and its std's relative error."""
        found = np.array(
            [(result.parameters[p].mean, result.parameters[p].std) for p in self.exact]
        )
        exact = np.array(list(self.exact.values()))
        return (found - exact) / exact[:, 1:]


WELLS = ["piezometer_h30.txt", "piezometer_h90.txt"]
SETS = {
    "korendijk": Published(
        "pumping_test", WELLS, {"T": (463.5, 11.1), "S": (1.774e-4, 0.161e-4)}, std=0.05
    ),
    "korendijk-unknown-noise": Published(
        "pumping_test", WELLS, {"T": (463.6, 11.5), "S": (1.774e-4, 0.166e-4)}
    ),
    "slug": Published(
        "slug_test", ["dawsonville_slug.txt"], {"T": (41.9, 1.83), "S": (1.56e-3, 0.48e-3)}
    ),
    "linz": Published(
        "thermal_response_test", ["Linz.csv"], {"k": (2.1917, 0.0017), "Rb": (0.10889, 9.5e-5)}
    ),
    "sand": Published("tracer", ["sand.csv"], {"v": (2.4996, 0.0025), "D": (0.1305, 0.0052)}),
    "wall": Published(
        "wall",
        ["DataOWall.csv"],
        {"R": (0.4336, 0.0015), "C": (3.942e5, 0.031e5), "a0": (-0.769, 0.032)},
    ),
}


def builder(example):
    return runpy.run_path(str(EXAMPLES / f"{example}.py"))["build"]


def draw(published, folder, picture):
    with tempfile.TemporaryDirectory() as out:
        print(published.run(folder, out=Path(out, "run")))
        fit = fit_figures(read_run(Path(out, "run")))[0]
    picture.write_text(re.search(r"<svg.*</svg>", fit, re.DOTALL)[0] + "\n", "utf-8")


def span(values):
    least, most = (f"{value:.0f}" for value in (min(values), max(values)))
    return least if least == most else f"{least} to {most}"


def row(name, folder, seeds):
    errors, summaries, seconds = [], [], []
    for seed in range(seeds):
        began = time.perf_counter()
        result = SETS[name].run(folder, seed=seed)
        seconds.append(time.perf_counter() - began)
        errors.append(SETS[name].errors(result))
        summaries.append(result.summary)
    mean, spread = np.abs(errors).max(axis=(0, 1))
    runs = [summary["model_runs"] for summary in summaries]
    solved = span([own["accurate"] + own["rough"] for own in runs])
    search = span([own["search"] for own in runs])
    exact = f"{sum(summary['exact'] for summary in summaries)} of {seeds}"
    return (
        f"| {name} | {mean:.2f} | {spread:.0%} | {solved} | {search} | {exact} | {span(seconds)} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(SETS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--pictures", type=Path, help="draw the fits there instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.pictures:
        for published in (SETS[name] for name in options.names if not SETS[name].std):
            picture = options.pictures / f"{published.example.replace('_', '-')}.svg"
            draw(published, options.folder, picture)
        return
    print("| data | means, in std | spreads | solved | search | exact | seconds |")
    print(f"|{'---|' * 7}")
    for name in options.names:
        print(row(name, options.folder, options.seeds), flush=True)


if __name__ == "__main__":
    main()
