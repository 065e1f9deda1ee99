"""The analysis of every variant, for dense and low-rank ensembles alike.

With the whitened anomalies of the readings ``S = Γ^-½ H X* / √(P−1) = Q Σ Wᵀ``, the Kalman gain is
``X* W Σ (1 + Σ²)⁻¹ Qᵀ Γ^-½ / √(P−1)``. So the update is ``X += X* W Bᵀ`` for a thin B, and nothing
is k×k or P×P.
"""

from dataclasses import dataclass

import numpy as np

from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import Factors, side_by_side
from dlr_hpc.linalg.qr import compress
from dlr_hpc.settings import Variant
from dlr_hpc.stack import MPI

# Singular values below this share of the largest are rounding, and their vectors arbitrary.
_NOISE_FLOOR = 1e-14


@dataclass(frozen=True)
class Observation:
    """Data at one time, for this process's readings.

    Attributes:
        weights: one over each value's standard deviation; 0 where a value is missing.
    """

    values: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Update:
    """``T = directions @ shifts.T``; both are (P, r), and `directions` has zero column means."""

    directions: np.ndarray
    shifts: np.ndarray

    def change(self, by_particle: np.ndarray) -> np.ndarray:
        """What the update adds to an array with a row for each particle, such as Y or θ."""
        return self.shifts @ (self.directions.T @ by_particle)


@dataclass(frozen=True)
class Prediction:
    """What the ensemble expects the sensors to read: the mean, and the anomalies in factors."""

    mean: np.ndarray
    anomalies: Factors

    @classmethod
    def of(cls, readings: Factors) -> "Prediction":
        if readings.right is None:
            mean = column_mean(readings.left.T)
            return cls(mean, Factors(readings.left - mean[:, None]))
        centre = column_mean(readings.right)
        return cls(readings.left @ centre, Factors(readings.left, readings.right - centre))

    def variance(self) -> np.ndarray:
        left, right = self.anomalies.left, self.anomalies.right
        weighted = left if right is None else left @ (right.T @ right)
        return np.maximum(np.einsum("ij,ij->i", weighted, left), 0) / (self.anomalies.particles - 1)


def column_mean(by_particle: np.ndarray) -> np.ndarray:
    return by_particle.sum(axis=0) / len(by_particle)


def analyse(
    comm: MPI.Comm,
    prediction: Prediction,
    observation: Observation,
    variant: Variant,
    rng: np.random.Generator | None = None,
) -> Update:
    """The update that assimilates `observation`. Collective over the readings' `comm`.

    Only ``"venkf"`` needs `rng`.
    """
    anomalies = prediction.anomalies
    scale = np.sqrt(anomalies.particles - 1)

    # Whiten, then drop the dimension k: only inner products over the readings matter.
    whitened = side_by_side([anomalies.left, (observation.values - prediction.mean)[:, None]])
    whitened *= observation.weights[:, None] / scale
    short = compress(comm, whitened)
    small.require_finite(short)
    Q, sigma, W = small.svd(anomalies.with_left(short[:, :-1]).rows(slice(None)))
    rank = np.count_nonzero(sigma > _NOISE_FLOOR * sigma[:1])
    Q, sigma, W = Q[:, :rank], sigma[:rank], W[:, :rank]

    # Each particle's innovation in the basis Q, over √(P−1).
    innovations = short[:, -1] @ Q - W * (sigma * _anomaly_weight(variant, sigma))
    if variant == "venkf" and rng is not None:
        # Drawn in the singular basis, row by row, so that neither k nor the partition matters.
        innovations -= rng.standard_normal((rank, len(W))).T / scale
    return Update(W - column_mean(W), innovations * (sigma / (1 + sigma**2)))


def _anomaly_weight(variant: Variant, sigma: np.ndarray) -> np.ndarray | float:
    """The paper's (1 + κ)/2: the share of the gain that acts on the anomalies."""
    return 0.5 if variant == "denkf" else 1.0
