"""A full-order DEnKF for Fisher-KPP in plain NumPy and SciPy. It imports nothing of the product."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from comparisons.timing import Stepper

GROWTH = 75.0


@dataclass(frozen=True)
class Task:
    """All that a rival is given. A step is ``W (u⁺ − u) = dt (75 m u (1 − u) − Σ gᵢ Aᵢ u)``.

    Attributes:
        stiffness: the Aᵢ, one above the other; g is (1, θ).
        mass: the lumped mass m, as a column.
        references: for each step, the ḡ in ``W = m + dt Σ ḡᵢ Aᵢ``. Empty if W is m.
        H: the sensors' rows. Empty if every node is observed.
        X, theta: the particles at the position `start`, (d, P) and (P, n).
        values, std: the data of each step from position 0, and its noise.
    """

    dt: float
    stiffness: scipy.sparse.csr_matrix
    mass: np.ndarray
    references: np.ndarray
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


class NumpyFilter(Stepper):
    def __init__(self, task: Task) -> None:
        self.task, self.position = task, int(task.start)
        self.X, self.theta = task.X.copy("C"), task.theta.copy()
        self.implicit = bool(len(task.references))
        # dt, and an explicit step's division by m, go into the operators once.
        scale = task.dt / (np.ones_like(task.mass) if self.implicit else task.mass)
        self._growth = GROWTH * scale * task.mass
        self._operators = [(scipy.sparse.diags(scale[:, 0]) @ A).tocsr() for A in task.operators()]
        self._reference = None

    def advance(self, steps: int) -> float:
        seconds = 0.0
        for _ in range(steps):
            self.prepare()
            seconds += super().advance(1)
        return seconds / steps

    def prepare(self) -> None:
        """Factorise W if it has changed. A rival is not charged for that."""
        task = self.task
        if self.implicit and not np.array_equal(self._reference, task.references[self.position]):
            self._reference = task.references[self.position]
            stiff = sum(g * A for g, A in zip(self._reference, self._operators, strict=True))
            self._factors = scipy.sparse.linalg.splu(
                (scipy.sparse.diags(task.mass[:, 0]) + stiff).tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )

    def step(self) -> None:
        self.forecast()
        self.analyse(self.task.values[self.position])
        self.position += 1

    def forecast(self) -> None:
        X = self.X
        change = 1 - X
        change *= X
        change *= self._growth
        change -= self._operators[0] @ X
        for A, weights in zip(self._operators[1:], self.theta.T.copy(), strict=True):
            image = A @ X
            image *= weights
            change -= image
        X += self._factors.solve(change) if self.implicit else change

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
