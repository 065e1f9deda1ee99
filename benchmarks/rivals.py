"""The plate's posterior by us and by other packages: each one's error, and its cost in plain runs.

./dev pip install iterative_ensemble_smoother==1.3.0
./dev python benchmarks/rivals.py least-squares dapper es-mda --cells 24 --sweep --seeds 3
./dev python benchmarks/rivals.py least-squares dapper defaults approximate no-budget quick
./dev python benchmarks/plot_rivals.py
"""

import argparse
import json
import time
from importlib.util import find_spec
from pathlib import Path

from comparisons.plate_contest import OURS, RIVALS, Contest
from comparisons.plate_reference import describe, reference
from comparisons.plate_results import table
from run import machine

from dlr_hpc.stack import MPI

SETTINGS = RIVALS | OURS


def arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("contestants", nargs="+", choices=SETTINGS)
    add("--cells", type=int, default=270, help="along a side; 270 give 73,000 unknowns")
    add("--sweep", action="store_true", help="try all of a contestant's settings, not the best")
    add("--seeds", type=int, default=1, help="trials of each setting")
    add("--cpu", action="store_true", help="take CPU time for wall time, on a shared machine")
    add("--out", type=Path, default=Path("runs/rivals"), help="the directory of the results")
    options = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("this compares single processes. Run it without mpiexec.")
    if options.cells < 3 or options.seeds < 1:
        parser.error("it takes at least 3 cells and 1 seed")
    if "es-mda" in options.contestants and not find_spec("iterative_ensemble_smoother"):
        parser.error("es-mda needs: ./dev pip install iterative_ensemble_smoother==1.3.0")
    return options


def main():
    options = arguments()
    options.out.mkdir(parents=True, exist_ok=True)
    shared = reference(options.cells, options.out)
    print(describe(shared), flush=True)
    contest = Contest(
        options.cells, shared, time.process_time if options.cpu else time.perf_counter
    )
    for name in options.contestants:
        settings = SETTINGS[name][: None if options.sweep else 1]
        results = {
            "contestant": name,
            "unknowns": shared["unknowns"],
            "machine": machine(),
            "clock": "CPU" if options.cpu else "wall",
            "trials": [],
        }
        path = options.out / f"{name}-{options.cells}.json"
        # After each trial, so that a sweep that is cut short leaves what it had.
        for trial in contest.trials(name, settings, options.seeds):
            results["trials"].append(trial)
            path.write_text(json.dumps(results, indent=1) + "\n", "utf-8")
        print(f"\n{name}, in {path}\n\n{table(results['trials'])}", flush=True)


if __name__ == "__main__":
    main()
