"""How often the intervals of `heat`, whose prior is wide, hold the truth.

./dev python benchmarks/wide_prior.py
"""

import warnings

import numpy as np

from dlr_hpc import estimate
from dlr_hpc.cases.finding import find_case
from dlr_hpc.cases.loading import build_model
from dlr_hpc.cases.request import Request
from dlr_hpc.stack import MPI

warnings.simplefilter("ignore")
model = build_model(Request(MPI.COMM_WORLD, find_case("heat", ["model.mesh_size=0.15"]).partial()))
for rotate in (False, True):
    runs = (estimate(model, seed=seed, filter={"rotate": rotate}) for seed in range(200))
    found = [run.parameters["diffusivity"] for run in runs]
    quantiles = np.mean([p.q05 < p.true < p.q95 for p in found])
    spreads = np.mean([abs(p.mean - p.true) < 1.645 * p.std for p in found])
    print(f"rotate = {rotate}: q05 to q95 {quantiles:.0%}, the mean ± 1.645 std {spreads:.0%}")
