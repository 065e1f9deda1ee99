"""What every kind of ensemble offers to an analysis."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_hpc.ensemble.moments import Moments
from dlr_hpc.linalg.factors import Factors


@dataclass(slots=True)
class Update:
    """``X += X* T`` for the anomalies X*, with ``T = directions @ shifts.T``.

    Attributes:
        directions, shifts: (P, r). The first has zero column means.
        sigma: (r,), the spread of the readings over their noise along each direction.
        innovation: (r,), the whitened innovation of the mean along each.
    """

    directions: np.ndarray
    shifts: np.ndarray
    sigma: np.ndarray
    innovation: np.ndarray

    def change(self, by_particle: np.ndarray) -> np.ndarray:
        """What the update adds to an array with a row for each particle, such as Y or θ."""
        return by_particle.T.dot(self.directions).dot(self.shifts.T).T


class Ensemble(ABC):
    """The states of all particles. Vectors hold this process's rows.

    Attributes:
        sigma: at low rank, each variable's singular values over √P at the last step, kept or not.
    """

    sigma: list[np.ndarray] | None = None

    @property
    @abstractmethod
    def state(self) -> Factors:
        """X, for sensors to read."""

    @abstractmethod
    def update(self, update: Update) -> None: ...

    @abstractmethod
    def mix(self, mixer: Callable[[np.ndarray], np.ndarray]) -> None:
        """Apply a linear map of arrays with a row for each particle, which keeps their mean."""

    @abstractmethod
    def inflate(self, factor: np.ndarray | float) -> None:
        """Scale the anomalies, all alike or row by row. Collective."""

    @abstractmethod
    def mean(self) -> np.ndarray: ...

    def std(self) -> np.ndarray:
        return np.sqrt(Moments.of(self.state).variance())

    @abstractmethod
    def ranks(self) -> list[int]:
        """The number of modes of each variable."""

    def discarded(self) -> np.ndarray:
        """At low rank, the share of each variable's variance that the last step dropped."""
        pairs = zip(self.sigma or (), self.ranks(), strict=True)
        return np.array([(s[rank:] @ s[rank:]) / (s @ s) if rank else 0.0 for s, rank in pairs])

    @abstractmethod
    def snapshot(self) -> tuple[np.ndarray, dict[str, Any]]:
        """Views of what `restore` needs: an array of local rows, and what all processes share."""

    @abstractmethod
    def restore(self, rows: np.ndarray, shared: Mapping[str, Any]) -> None:
        """Return to a `snapshot`. Collective."""

    def require_finite(self) -> None:  # noqa: B027
        """Raise NotFinite, on all processes, if a step has left NaN behind unnoticed."""
