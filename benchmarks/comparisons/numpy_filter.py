"""Fisher-KPP in plain NumPy and SciPy: a model run and a full-order DEnKF, without the product."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from comparisons.timing import Stepper

GROWTH = 75.0
_GAMMA = 1 - 0.5**0.5
_DELTA = 1 - 0.5 / _GAMMA


@dataclass(frozen=True)
class Task:
    """All that a rival is given. The equation is ``m u_t = 75 m u (1 − u) − Σ gᵢ Aᵢ u``.

    Attributes:
        stiffness: the Aᵢ, one above the other; g is (1, θ).
        mass: the lumped mass m, as a column.
        centre: the prior's mean of θ. Empty if the steps are explicit.
        H: the sensors' rows. Empty if every node is observed.
        X, theta: the particles at the position `start`, (d, P) and (P, n).
        values, std: the data of each step from position 0, and its noise.
    """

    dt: float
    stiffness: scipy.sparse.csr_matrix
    mass: np.ndarray
    centre: np.ndarray
    H: np.ndarray
    start: int
    X: np.ndarray
    theta: np.ndarray
    values: np.ndarray
    std: np.ndarray

    def save(self, folder: Path) -> None:
        """Without pickles, since the reader may have another NumPy."""
        arrays = dict(vars(self))
        scipy.sparse.save_npz(folder / "stiffness", arrays.pop("stiffness"), compressed=False)
        np.savez(folder / "arrays", **arrays)

    @classmethod
    def load(cls, folder: Path) -> "Task":
        stiffness = scipy.sparse.load_npz(folder / "stiffness.npz")
        with np.load(folder / "arrays.npz") as arrays:
            return cls(stiffness=stiffness, **{name: array[()] for name, array in arrays.items()})

    def operators(self) -> list[scipy.sparse.csr_matrix]:
        size = len(self.X)
        return [self.stiffness[at : at + size] for at in range(0, self.stiffness.shape[0], size)]


def _factorised(
    mass: np.ndarray, weights: np.ndarray, operators: Sequence[scipy.sparse.csr_matrix]
) -> scipy.sparse.linalg.SuperLU:
    """``mass + Σ weightsᵢ Aᵢ``, with the ordering that suits a symmetric matrix."""
    stiff = sum(weight * A for weight, A in zip(weights, operators, strict=True))
    return scipy.sparse.linalg.splu(
        (scipy.sparse.diags(mass.ravel()) + stiff).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )


class PlainRun(Stepper):
    """One set of parameters by BDF2 with the reaction extrapolated: one solve a step, of order 2.

    Its first step factorises, and stands an explicit step backwards in for the state before it.
    """

    def __init__(
        self,
        dt: float,
        operators: Sequence[scipy.sparse.csr_matrix],
        mass: np.ndarray,
        theta: np.ndarray,
        u: np.ndarray,
    ) -> None:
        self._dt, self._operators, self._mass, self._g = (
            dt,
            operators,
            mass.ravel(),
            np.r_[1, theta],
        )
        self.u, self._before = u, None

    def step(self) -> None:
        dt, mass, u = self._dt, self._mass, self.u
        if self._before is None:
            self._factors = _factorised(1.5 * mass, dt * self._g, self._operators)
            stiff = sum(g * (A @ u) for g, A in zip(self._g, self._operators, strict=True))
            self._before = u - dt * (GROWTH * u * (1 - u) - stiff / mass)
        guess = 2 * u - self._before
        right = mass * (2 * u - self._before / 2 + dt * GROWTH * guess * (1 - guess))
        self._before, self.u = u, self._factors.solve(right)


class NumpyFilter(Stepper):
    """Takes Euler's explicit step, or the second-order ARS(2,2,2) of Ascher, Ruuth and Spiteri.

    That is our own scheme for the diffusion at the prior's mean, and explicit in the reaction and
    in each particle's departure from that mean. So it needs one factorisation, which is not timed,
    and two solves a step, and no particle depends on another. It suits only a narrow prior.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.position = task, int(task.start)
        self.X, self.theta = task.X.copy("C"), task.theta.copy()
        self.implicit = bool(len(task.centre))
        # dt, and an explicit step's division by m, go into the operators once.
        scale = task.dt / (np.ones_like(task.mass) if self.implicit else task.mass)
        self._growth = GROWTH * scale * task.mass
        self._operators = [(scipy.sparse.diags(scale[:, 0]) @ A).tocsr() for A in task.operators()]
        if self.implicit:
            self._factors = _factorised(task.mass, _GAMMA * np.r_[1, task.centre], self._operators)

    def step(self) -> None:
        self.forecast()
        self.analyse(self.task.values[self.position])
        self.position += 1

    def forecast(self) -> None:
        X, mass = self.X, self.task.mass
        if not self.implicit:
            change = self._explicit_part(X, self.theta)
            change -= self._operators[0] @ X
            X += change
            return
        departure = self.theta - self.task.centre
        first = self._explicit_part(X, departure)
        stage = np.ascontiguousarray(self._factors.solve(mass * X + _GAMMA * first))
        right = (1 - _DELTA) * self._explicit_part(stage, departure) + (_DELTA + _GAMMA - 1) * first
        right += mass * (X + (1 / _GAMMA - 1) * (stage - X))
        X[...] = self._factors.solve(right)

    def _explicit_part(self, X: np.ndarray, theta: np.ndarray) -> np.ndarray:
        change = 1 - X
        change *= X
        change *= self._growth
        for A, weights in zip(self._operators[1:], theta.T.copy(), strict=True):
            image = A @ X
            image *= weights
            change -= image
        return change

    def readings(self) -> np.ndarray:
        return self.task.H @ self.X if self.task.H.size else self.X

    def analyse(self, y: np.ndarray) -> None:
        """Solves in the smaller of the number of readings and of particles."""
        readings, std = self.readings(), self.task.std[:, None]
        count, particles = readings.shape
        mean = readings.mean(axis=1, keepdims=True)
        S, misfit = (readings - mean) / std, (y[:, None] - mean) / std
        gram = S @ S.T if count < particles else S.T @ S
        factors = scipy.linalg.cho_factor(gram + (particles - 1) * np.eye(len(gram)))
        # The rows of S sum to zero, so X Sᵀ is the anomalies' product already.
        if count < particles:
            shifts = scipy.linalg.cho_solve(factors, misfit - S / 2)
            self.X += (self.X @ S.T) @ shifts
            self.theta += shifts.T @ (S @ self.theta)
        else:
            T = scipy.linalg.cho_solve(factors, S.T @ misfit - gram / 2)
            T -= T.mean(axis=0)
            self.X += self.X @ T
            self.theta += T.T @ self.theta
