"""The plate of `rivals.py`, with its truth and its fastest loop."""

import numpy as np
import plate
from comparisons import plate_loops

from contest.loops import Recipe

BUILT_ON = plate, plate_loops
CELLS = {"full": 270, "coarse": 48, "tiny": 6}
PRIORS = {f"g{i}": {"median": 1.0, "factor": np.exp(2)} for i in range(plate.PARAMETERS)}
TRUE = np.exp(np.random.default_rng(0).standard_normal(plate.PARAMETERS))
TIMES = plate.DT * np.arange(1, plate.STEPS + 1)
NOISE = {f"s{i}": plate.NOISE for i in range(len(plate.PLACES))}
TARGET = 4, "runs"
DEAR = SERIAL = True

# The fastest of the twelve loops that `rivals.py` tries.
PLAIN = Recipe("PETSc", "SDIRK2", steps=116)

model = plate.build


def loop(comm, cells):
    recipe = plate_loops.Recipe(PLAIN.scheme, PLAIN.steps, PLAIN.solver)
    run = plate_loops.Loop(plate.Plain(comm, cells), recipe)
    return lambda theta, recipe: run(np.log(theta), recipe.steps)
