"""Throughput of `fisher-kpp-large` on two processes, against two half-size runs side by side.

The pair shares the memory bus just as the two processes do, but never communicates, so it is the
most that the machine can give. It needs two idle cores, and takes about five minutes.

    ./dev python benchmarks/two_processes.py [--particles 10000] [--rounds 5] [PETSc options]

With --particles the mesh is coarse, and each of the pair has half the particles too.
"""

import argparse
from statistics import median

from cluster_runs import simulated, start

CASE, STEP = "fisher-kpp-large", 4.4e-4


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--particles", type=int)
parser.add_argument("--rounds", type=int, default=5)
options, petsc = parser.parse_known_args()
size, steps = (0.0125, 40) if options.particles else (0.004, 150)
end, shares = {"time.end": steps * STEP}, []
with simulated(CASE, end | {"model.mesh_size": 0.025}) as file:
    whole = end | {"model.mesh_size": size, "observations.file": file}
    half = whole | {"model.mesh_size": size * 2**0.5}
    if options.particles:
        whole["filter.particles"], half["filter.particles"] = (
            options.particles,
            options.particles // 2,
        )
    for _ in range(options.rounds):
        pair = [start(CASE, half, 1, petsc) for _ in range(2)]
        apart = sum(wait()["seconds"]["filter"] for wait in pair) / 2
        joint = start(CASE, whole, 2, petsc)()["seconds"]["filter"]
        shares.append(apart / joint)
        print(
            f"{joint:.1f} s on two processes, {apart:.1f} s for each half: {shares[-1]:.0%}",
            flush=True,
        )
print(f"median: {median(shares):.0%} (target: at least 85%)")
