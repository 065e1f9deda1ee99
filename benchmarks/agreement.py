"""How closely do runs that should agree, agree?

    ./dev python benchmarks/agreement.py [STUDY ...] [--out runs/agreement]

Each row compares two runs of one seed: the largest difference of the parameters' means in
posterior standard deviations, and the largest relative difference of their spreads. Finished runs
in --out are reused.
"""

import argparse
import json
import re
import subprocess
from pathlib import Path

import numpy as np

FULL = "filter.rank=full"
COARSE_ARTERIES = ("arteries", "model.cell_size=0.008", "time.spin_up=0.8", "time.end=0.8")


def against(reference, *changes):
    """A run is (processes, case, settings...). A change is a process count, or settings."""
    for change in changes:
        if isinstance(change, int):
            yield reference, (change, *reference[1:]), f"{change} processes"
        else:
            yield reference, (*reference, *change.split()), change


STUDIES = {
    "ranks": [
        row
        for case in ("fisher-kpp", "fisher-kpp-sensors")
        for row in against((1, case, FULL), "filter.rank=7", "filter.rank=auto")
    ],
    "processes": [
        row
        for case in ("fisher-kpp", "fisher-kpp-sensors")
        for variant in ("denkf", "venkf", "senkf", "etkf")
        for row in against((1, case, f"filter.variant={variant}"), 2, 3)
    ],
    "arteries": [
        *against(
            (1, *COARSE_ARTERIES, FULL),
            *(f"filter.rank={rank}" for rank in (10, 5, "auto")),
            *(f"filter.rank={rank} filter.hyper_reduction=paper" for rank in (10, 5)),
        ),
        *against((1, *COARSE_ARTERIES, FULL, "filter.rank=10"), 2, 3),
    ],
}


def posterior(run, folder):
    processes, case, *settings = run
    out = folder / re.sub(r"[^\w.]+", "-", " ".join(map(str, run)))
    summary = out / "summary.json"
    if not summary.exists() or json.loads(summary.read_text())["status"] != "finished":
        command = ["mpiexec", "-n", str(processes), "dlr-hpc", "run", case, "--out", str(out)]
        options = ["--quiet", "--overwrite", *(f"--set={setting}" for setting in settings)]
        done = subprocess.run([*command, *options], capture_output=True, text=True, timeout=3600)
        if done.returncode:
            raise RuntimeError(done.stderr.strip())
    parameters = json.loads(summary.read_text())["parameters"]
    return np.array([[p["mean"], p["std"]] for p in parameters.values()]).T


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--out", type=Path, default=Path("runs/agreement"))
    arguments = parser.parse_args()
    if not set(arguments.studies) <= set(STUDIES):
        parser.error(f"the studies are {', '.join(STUDIES)}")
    print("| reference | changed to | means | spreads |\n|---|---|---|---|")
    for study in arguments.studies or STUDIES:
        for reference, changed, label in STUDIES[study]:
            mean, std = posterior(reference, arguments.out)
            try:
                other_mean, other_std = posterior(changed, arguments.out)
                ratio = other_std / std - 1
                figures = f"{abs((other_mean - mean) / std).max():.1g} | {max(ratio, key=abs):+.2%}"
            except RuntimeError as error:
                figures = f"failed: {error} |"
            print(f"| {' '.join(reference[1:])} | {label} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
