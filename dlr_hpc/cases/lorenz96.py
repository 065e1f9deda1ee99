"""The standard Lorenz-96 benchmark, and an example of a model that is only a NumPy stepper."""

from collections.abc import Mapping

import numpy as np

from dlr_hpc.cases.request import Request
from dlr_hpc.models.time_stepper import TimeStepper

SIZE = 40
FORCING = 8.0


def tendency(X: np.ndarray) -> np.ndarray:
    return (np.roll(X, -1, axis=0) - np.roll(X, 2, axis=0)) * np.roll(X, 1, axis=0) - X + FORCING


def step(t: float, dt: float, X: np.ndarray, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
    k1 = tendency(X)
    k2 = tendency(X + dt / 2 * k1)
    k3 = tendency(X + dt / 2 * k2)
    k4 = tendency(X + dt * k3)
    return X + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def build(request: Request) -> TimeStepper:
    defaults = {
        "time": {"step": 0.05, "end": 50.0},
        "observations": {"sensors": [{"name": f"x{i}", "at": i, "std": 1.0} for i in range(SIZE)]},
        "filter": {"variant": "denkf", "particles": 40, "inflation": 1.01},
    }
    start = np.eye(SIZE)[0]
    return TimeStepper(step, start, initial_std=0.001**0.5, defaults=defaults, comm=request.comm)
