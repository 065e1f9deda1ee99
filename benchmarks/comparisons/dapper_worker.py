"""DAPPER's analysis around the NumPy forecast. This runs in DAPPER's environment."""

import sys
from pathlib import Path

import numpy as np
from dapper.da_methods.ensemble import EnKF_analysis
from dapper.tools.matrices import CovMat
from dapper.tools.randvars import GaussRV

from comparisons.numpy_filter import NumpyFilter, Task
from comparisons.workers import serve


class DapperFilter(NumpyFilter):
    """Without DAPPER's statistics, which its own loop would add to every step."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        # Made once, so that DAPPER keeps the full matrix that it builds from the diagonal.
        self._noise = GaussRV(C=CovMat(task.std**2, "diag"))
        self._joint = np.vstack([self.X, self.theta.T])
        self.X, self.theta = self._joint[: len(task.X)], self._joint[len(task.X) :].T

    def analyse(self, y: np.ndarray) -> None:
        E = self._joint.T
        E[...] = EnKF_analysis(E, self.readings().T, self._noise, y, "DEnKF")


if __name__ == "__main__":
    serve(
        lambda: DapperFilter(Task.load(Path(sys.argv[1]))),
        lambda rival: {"position": rival.position, "theta": rival.theta.tolist()},
    )
