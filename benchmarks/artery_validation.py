"""The blood-flow solver on openBF's public networks, and why it has a predictor.

    ./dev python benchmarks/artery_validation.py FOLDER

FOLDER holds cca, uta, adan56 and circle_of_willis: each one's YAML file and inlet file.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

from dlr_hpc.models.arteries import read_network
from dlr_hpc.resources import shipped

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from artery_tools import PUBLISHED, at_rest, benchmark_errors, cycles_until_periodic, euler, ready


def eleventh_singular_value(cell_size, predictor, particles=24):
    """Of the velocities' anomalies in the 55 arteries at t = 0.4 s, relative to the first."""
    network = read_network(shipped("meshes/arteries55.yaml"))
    model, step = ready(
        network,
        cell_size / 40,
        parameters=["beta_1", "beta_13"],
        cell_size=cell_size,
        predictor=predictor,
    )
    theta = model.nominal + 1e5 * np.random.default_rng(0).normal(size=(particles, 2))
    X, scheme = at_rest(model, particles), euler(model)
    for k in range(round(0.4 / step)):
        scheme.advance(k * step, step, X, theta)
    velocity = X[model.layout.blocks[1]]
    values = np.linalg.svd(velocity - velocity.mean(axis=1, keepdims=True), compute_uv=False)
    return values[10] / values[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for name in PUBLISHED:
        pressure, flow = benchmark_errors(read_network(folder / f"{name}.yaml"), name)
        print(f"{name}: off by {pressure:.2%} in pressure, and {flow:.2%} of the flow's range")
    for name in (*PUBLISHED, "adan56", "circle_of_willis"):
        start = time.process_time()
        cycles, inflow, outflow = cycles_until_periodic(read_network(folder / f"{name}.yaml"))
        print(
            f"{name}: periodic after {cycles} cycles ({time.process_time() - start:.1f} s); "
            f"in {1e6 * inflow:.3f} ml/s, out {1e6 * outflow:.3f}, {outflow / inflow - 1:+.3%}"
        )
    for size in (8e-3, 2e-3):
        hancock, euler = (eleventh_singular_value(size, predictor) for predictor in (True, False))
        print(f"cells of {size} m: σ₁₁/σ₁ is {hancock:.0e} with the predictor, {euler:.0e} without")


if __name__ == "__main__":
    main()
