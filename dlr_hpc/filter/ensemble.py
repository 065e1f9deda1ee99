"""The interface that dense and low-rank ensembles share, and the dense one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from scipy.linalg.blas import dgemm

from dlr_hpc.filter.analysis import Update
from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.protocol import Metric, Model
from dlr_hpc.parallel import total


class Ensemble(ABC):
    """The states of all particles. Vectors hold this process's rows."""

    @property
    @abstractmethod
    def state(self) -> Factors:
        """X, for sensors to read."""

    @abstractmethod
    def forecast(self, t: float, dt: float, theta: np.ndarray, metric: Metric) -> None:
        """One step of the model. Collective."""

    @abstractmethod
    def update(self, update: Update) -> None:
        """``X += X* T``."""

    @abstractmethod
    def mean(self) -> np.ndarray: ...

    @abstractmethod
    def std(self) -> np.ndarray: ...

    @abstractmethod
    def ranks(self) -> list[int]:
        """The number of modes of each variable."""

    @abstractmethod
    def snapshot(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Views of what `restore` needs: an array of local rows, and what all processes share."""

    @abstractmethod
    def restore(self, rows: np.ndarray, shared: Mapping[str, np.ndarray]) -> None:
        """Return to a `snapshot`. Collective."""

    def require_finite(self) -> None:  # noqa: B027
        """Raise NotFinite, on all processes, if a step has left NaN behind unnoticed."""


class DenseEnsemble(Ensemble):
    """Every particle in full: the reference, and the choice for models that are not of low rank."""

    def __init__(self, model: Model, start: Factors) -> None:
        self.model = model
        self.X = np.array(start.rows(slice(None)), dtype=float, order=model.memory_order)

    @property
    def state(self) -> Factors:
        return Factors(self.X)

    def forecast(self, t: float, dt: float, theta: np.ndarray, metric: Metric) -> None:
        self.model.advance(t, dt, self.X, theta, metric)

    def update(self, update: Update) -> None:
        if not (self.X.size and update.shifts.size):
            return
        moves = self.X @ update.directions
        # In place: a temporary as large as X would cost more than the product.
        if self.X.flags.f_contiguous:
            dgemm(1.0, moves.T, update.shifts, 1.0, self.X, trans_a=1, trans_b=1, overwrite_c=1)
        else:
            dgemm(1.0, update.shifts, moves.T, 1.0, self.X.T, overwrite_c=1)

    def mean(self) -> np.ndarray:
        particles = self.X.shape[1]
        return self.X @ np.full(particles, 1 / particles)

    def std(self) -> np.ndarray:
        return self.X.std(axis=1, ddof=1)

    def ranks(self) -> list[int]:
        return [min(size, self.X.shape[1] - 1) for size in self.model.layout.block_sizes]

    def snapshot(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return self.X, {}

    def restore(self, rows: np.ndarray, shared: Mapping[str, np.ndarray]) -> None:
        self.X[...] = rows

    def require_finite(self) -> None:
        small.require_finite(total(self.model.layout.comm, self.mean().sum(keepdims=True)))
