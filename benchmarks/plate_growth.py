"""The plate's cost on a finer mesh, on two processes, and in a second run.

    ./dev python benchmarks/plate_growth.py [mesh] [processes] [reuse] [--cells 270]

Every run is a process of its own, and its time leaves out the set-up and the run on a finer mesh.
Unless it says "defaults", it has `exact = false` and no error budget. The data comes from a coarse
mesh, so no accuracy is measured here.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from statistics import median

QUICK = {"exact": False, "error_budget": False}
# The fastest loop that `rivals.py` finds. MUMPS and SuperLU take far longer with it.
RECIPE = "Crank-Nicolson", 190


def one_run(cells, settings=QUICK, out=None, seed=0, plain=False):
    import numpy as np
    import plate
    from comparisons.plate_loops import Loop, Recipe, solvers

    from dlr_hpc import estimate
    from dlr_hpc.stack import MPI

    random = np.random.default_rng(seed)
    truth = np.random.default_rng(0).standard_normal(plate.PARAMETERS)
    readings = plate.Plain(MPI.COMM_SELF, 48)(truth, steps=8)
    data = plate.columns(readings + plate.NOISE * random.standard_normal(readings.shape))
    with warnings.catch_warnings(action="ignore"):
        model = plate.build(MPI.COMM_WORLD, cells)
        found = estimate(model, observations={"data": data}, filter=settings, out=out, seed=seed)
    summary = found.summary
    if plain:
        matrices, found = plate.Plain(MPI.COMM_SELF, cells), []
        for solver in {"PETSc", "PETSc with METIS"} & set(solvers()):
            loop, start = Loop(matrices, Recipe(*RECIPE, solver)), time.perf_counter()
            loop(truth)
            found.append(time.perf_counter() - start)
        summary["seconds"]["plain"] = min(found)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(summary))


def start(processes=1, **arguments):
    """Gives the function that waits for the summary. This process never loads the stack."""
    command = [sys.executable, __file__, "--one", json.dumps(arguments)]
    launcher = ["mpiexec", "-n", str(processes)] * (processes > 1)
    job = subprocess.Popen([*launcher, *command], stdout=subprocess.PIPE)
    return lambda: json.loads(job.communicate()[0] or sys.exit("a run has failed"))


def seconds(summary):
    return summary["seconds"]["filter"] + summary["seconds"].get("budget", 0.0)


def mesh(cells):
    kinds = {"": QUICK, ", defaults": {}}
    for (name, settings), count in product(kinds.items(), (cells, 3 * round(cells * 10**0.5 / 3))):
        run = start(cells=count, settings=settings, plain=True)()
        print(
            f"{run['unknowns']:,} unknowns{name}: {seconds(run):.1f} s, "
            f"{seconds(run) / run['seconds']['plain']:.1f} plain runs, {run['solves']} solves, "
            f"{run['peak_memory_mb']:.0f} MB",
            flush=True,
        )


def processes(cells, rounds=3):
    """Against two runs side by side, each with half the unknowns."""
    half, shares = {"cells": round(cells / 2**0.5)}, []
    for _ in range(rounds):
        pair = [start(**half), start(**half)]
        apart = sum(seconds(wait()) for wait in pair) / 2
        joint = seconds(start(2, cells=cells)())
        shares.append(apart / joint)
        print(f"{joint:.1f} s on two processes, {apart:.1f} s for each half", flush=True)
    print(f"two processes reach {median(shares):.0%} of two independent halves")


def reuse(cells):
    with tempfile.TemporaryDirectory() as out:
        start(cells=cells, out=out)()
        for name, settings in {"alone": {}, "with filter.reuse": {"reuse": out}}.items():
            run = start(cells=cells, seed=1, settings=QUICK | settings)()
            print(f"a second data set {name}: {seconds(run):.1f} s, {run['solves']} solves")


def main():
    studies = {study.__name__: study for study in (mesh, processes, reuse)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", default=list(studies))
    parser.add_argument("--cells", type=int, default=270, help="270 give 73,000 unknowns")
    parser.add_argument("--one", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        return one_run(**options.one)
    if unknown := set(options.studies) - set(studies):
        parser.error(f"there is no study {min(unknown)!r}. Choose from {', '.join(studies)}")
    for name in options.studies:
        studies[name](options.cells)


if __name__ == "__main__":
    main()
