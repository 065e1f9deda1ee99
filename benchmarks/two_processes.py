"""Throughput of `fisher-kpp-large` on two processes, against two half-size runs side by side.

The pair shares the memory bus just as the two processes do, but never communicates, so it is the
most that the machine can give. It needs two idle cores, and takes about five minutes.

    ./dev python benchmarks/two_processes.py [PETSc options]
"""

import sys
from statistics import median

from cluster_runs import simulated, start

CASE, SIZE, STEPS, STEP, ROUNDS = "fisher-kpp-large", 0.004, 150, 4.4e-4, 5


def throughput(summary: dict) -> float:
    return summary["unknowns"] * summary["steps"] / summary["seconds"]["filter"]


end = {"time.end": STEPS * STEP}
shares = []
with simulated(CASE, end | {"model.mesh_size": 0.025}) as file:
    whole = end | {"model.mesh_size": SIZE, "observations.file": file}
    half = whole | {"model.mesh_size": SIZE * 2**0.5}
    for _ in range(ROUNDS):
        pair = [start(CASE, half, 1, sys.argv[1:]) for _ in range(2)]
        limit = sum(throughput(wait()) for wait in pair)
        joint = throughput(start(CASE, whole, 2, sys.argv[1:])())
        shares.append(joint / limit)
        print(
            f"million unknown-steps a second: {joint / 1e6:.2f} on two processes, "
            f"{limit / 1e6:.2f} by two half-size runs: {joint / limit:.0%}",
            flush=True,
        )
print(f"median: {median(shares):.0%} (target: at least 85%)")
