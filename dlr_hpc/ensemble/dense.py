"""The interface that dense and low-rank ensembles share, and the dense one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.blas import dgemm

from dlr_hpc.draws import generator, moment
from dlr_hpc.inference.analysis import Update
from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.products import product
from dlr_hpc.models.protocol import Metric, Model
from dlr_hpc.parallel import total
from dlr_hpc.stepping.runge_kutta import SCHEMES, Stage


@dataclass(frozen=True)
class Dynamics:
    """How particles move between analyses.

    Attributes:
        noise_modes: N in the model noise ``N dB``, for a Brownian motion B.
        stream: the purpose of the noise's draws, which keeps the truth's apart from the filter's.
        drifting: whether θ changes between analyses.
    """

    model: Model
    order: int = 1
    noise_modes: np.ndarray | None = None
    seed: int = 0
    stream: str = "model noise"
    drifting: bool = False

    @property
    def scheme(self) -> tuple[Stage, ...]:
        return SCHEMES[self.order]

    def noise(self, t: float, dt: float, particles: int) -> Factors | None:
        """What the step from `t` adds to the particles."""
        if self.noise_modes is None:
            return None
        shape = (particles, self.noise_modes.shape[1])
        draws = generator(self.seed, self.stream, moment(t)).standard_normal(shape)
        return Factors(self.noise_modes, dt**0.5 * draws)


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
    def mix(self, mixer: Callable[[np.ndarray], np.ndarray]) -> None:
        """Apply a linear map of arrays with a row for each particle, which keeps their mean."""

    @abstractmethod
    def inflate(self, factor: np.ndarray | float) -> None:
        """Scale the anomalies, all alike or row by row."""

    @abstractmethod
    def mean(self) -> np.ndarray: ...

    @abstractmethod
    def std(self) -> np.ndarray: ...

    @abstractmethod
    def ranks(self) -> list[int]:
        """The number of modes of each variable."""

    @abstractmethod
    def snapshot(self) -> tuple[np.ndarray, dict[str, Any]]:
        """Views of what `restore` needs: an array of local rows, and what all processes share."""

    @abstractmethod
    def restore(self, rows: np.ndarray, shared: Mapping[str, Any]) -> None:
        """Return to a `snapshot`. Collective."""

    def require_finite(self) -> None:  # noqa: B027
        """Raise NotFinite, on all processes, if a step has left NaN behind unnoticed."""


class DenseEnsemble(Ensemble):
    """Every particle in full: the reference, and the choice for models that are not of low rank."""

    def __init__(self, dynamics: Dynamics, start: Factors) -> None:
        self.dynamics, self.model = dynamics, dynamics.model
        self.X = np.array(start.whole(), dtype=float, order=self.model.memory_order)

    @property
    def state(self) -> Factors:
        return Factors(self.X)

    def forecast(self, t: float, dt: float, theta: np.ndarray, metric: Metric) -> None:
        if self.dynamics.order == 1:
            self.model.advance(t, dt, self.X, theta, metric)
        else:
            state, slopes = self.X, []
            for c, weights in self.dynamics.scheme:
                slopes.append(self.model.slope(t + c * dt, dt, state, theta, metric).copy("K"))
                state = self.X + sum(dt * w * F for w, F in zip(weights, slopes, strict=True) if w)
            self.X[...] = state
        if noise := self.dynamics.noise(t, dt, len(theta)):
            self._add(noise.left, np.asarray(noise.right))

    def update(self, update: Update) -> None:
        self._add(product(self.X, update.directions), update.shifts)

    def _add(self, left: np.ndarray, right: np.ndarray) -> None:
        """``X += left @ right.T`` in place: a temporary would cost more than the product."""
        if not left.size:
            return
        if self.X.flags.f_contiguous:
            dgemm(1.0, left.T, right, 1.0, self.X, trans_a=1, trans_b=1, overwrite_c=1)
        else:
            dgemm(1.0, right, left.T, 1.0, self.X.T, overwrite_c=1)

    def mix(self, mixer: Callable[[np.ndarray], np.ndarray]) -> None:
        self.X[...] = mixer(self.X.T).T

    def inflate(self, factor: np.ndarray | float) -> None:
        mean = self.mean()[:, None]
        self.X -= mean
        self.X *= np.reshape(factor, (-1, 1))
        self.X += mean

    def mean(self) -> np.ndarray:
        return small.column_mean(self.X.T)

    def std(self) -> np.ndarray:
        return self.X.std(axis=1, ddof=1)

    def ranks(self) -> list[int]:
        return [min(size, self.X.shape[1] - 1) for size in self.model.layout.block_sizes]

    def snapshot(self) -> tuple[np.ndarray, dict[str, Any]]:
        return self.X, {}

    def restore(self, rows: np.ndarray, shared: Mapping[str, Any]) -> None:
        self.X[...] = rows

    def require_finite(self) -> None:
        small.require_finite(total(self.model.layout.comm, self.mean().sum(keepdims=True)))
