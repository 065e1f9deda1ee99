"""The problems of `few_runs.py`, each with a plain loop, data and an exact posterior.

`PROBLEMS[name]` is a `Problem` at its full size. `COARSE` is for quick trials, and `TINY` for
tests and for compiling the forms.
"""

import dlr_hpc.stack  # noqa: F401  (loads MPI and PETSc before DOLFINx)

# isort: split
from contest.problem import Problem

NAMES = [
    "laser",
    "plate",
    "sheet",
    "inclusion",
    "sharp-inclusion",
    "richards",
    "block",
    "membrane",
    "species",
    "flow",
    "plume",
]
PROBLEMS, COARSE, TINY = (
    {name: Problem(name, size) for name in NAMES} for size in ("full", "coarse", "tiny")
)
