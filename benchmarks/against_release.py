"""The paper's cases in this checkout beside another, which has a working ``dev`` of its own.

    ./dev python benchmarks/against_release.py CHECKOUT [--rounds 5]

The two take turns. A figure is the median of this checkout's time over the other's, with the range
in brackets. The status is 1 if a median is over the target.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median

HERE = Path(__file__).absolute().parents[1]
TARGET = 1.1
# Each case's settings for the timed runs, and for a first one that fills the caches.
CASES = {
    "fisher-kpp": ([], ["time.end=4.4e-4"]),
    "arteries": (["time.spin_up=0.1", "time.end=0.15"], ["time.spin_up=0", "time.end=0.001"]),
}


def summary(checkout: Path, case: str, settings: Sequence[str]) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        command = [checkout / "dev", "dlr-hpc", "run", case, "--out", "run", "--quiet"]
        command += [f"--set={setting}" for setting in settings]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=1200)
        if done.returncode:
            sys.exit(f"{case} failed in {checkout}:\n{done.stderr}")
        return json.loads(Path(folder, "run", "summary.json").read_text())


def gap(ours: dict, theirs: dict) -> float:
    """The largest difference of the parameters' means, in posterior standard deviations."""
    means = {name: found["mean"] for name, found in ours["parameters"].items()}
    return max(abs(means[name] - p["mean"]) / p["std"] for name, p in theirs["parameters"].items())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    checkouts = HERE, options.checkout.absolute()
    if not (checkouts[1] / "dev").is_file():
        parser.error(f"{options.checkout} is not a checkout: it has no dev script")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")

    print(
        f"| case | seconds.filter | seconds.total | ≤ {TARGET} | means apart (sd) |\n|{'---|' * 5}"
    )
    met = []
    for case, (settings, brief) in CASES.items():
        for checkout in checkouts:
            summary(checkout, case, brief)
        pairs = []
        for turn in range(options.rounds):
            order = -1 if turn % 2 else 1
            pairs.append([summary(c, case, settings) for c in checkouts[::order]][::order])
        ratios = [
            [ours["seconds"][phase] / theirs["seconds"][phase] for ours, theirs in pairs]
            for phase in ("filter", "total")
        ]
        met.append(max(map(median, ratios)) <= TARGET)
        cells = " | ".join(f"{median(r):.2f} ({min(r):.2f} to {max(r):.2f})" for r in ratios)
        verdict = "yes" if met[-1] else "**NO**"
        print(f"| `{case}` | {cells} | {verdict} | {gap(*pairs[-1]):.0e} |", flush=True)
    return 0 if all(met) else 1


if __name__ == "__main__":
    raise SystemExit(main())
