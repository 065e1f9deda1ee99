"""The analysis of every variant, for dense and low-rank ensembles alike.

It is equation (13) of the paper, and (21) at low rank. With the whitened anomalies of the readings
``S = Γ^-½ H X* / √(P−1) = Q Σ Eᵀ``, the Kalman gain is ``X* E Σ (1 + Σ²)⁻¹ Qᵀ Γ^-½ / √(P−1)``. So
the update is ``X += X* E Fᵀ`` for a thin F, and nothing is k×k or P×P.
"""

from dataclasses import dataclass, replace

import numpy as np

from dlr_hpc.ensemble.base import Update
from dlr_hpc.ensemble.moments import Moments
from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import scale_rows, side_by_side
from dlr_hpc.linalg.qr import compress
from dlr_hpc.settings import Variant
from dlr_hpc.stack import MPI

# Singular values below this share of the largest are rounding, and their vectors arbitrary.
_NOISE_FLOOR = 1e-14
# A spread this far below the noise could move nothing.
_NO_INFORMATION = 1e-12


@dataclass(slots=True)
class Observation:
    """Data at one time, for this process's readings.

    Attributes:
        weights: one over each value's standard deviation; 0 where a value is missing.
        correlation: of the noise, (k, k), for a few readings that every process holds.
    """

    values: np.ndarray
    weights: np.ndarray
    correlation: np.ndarray | None = None

    def loosened(self, factor: float) -> "Observation":
        """With `factor` times the noise."""
        return self if factor == 1 else replace(self, weights=self.weights / factor)

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """``Γ^-½ columns``, overwriting them."""
        scale_rows(columns, self.weights)
        if self.correlation is None:
            return columns
        present = np.flatnonzero(self.weights)
        root = np.linalg.cholesky(self.correlation[np.ix_(present, present)])
        return np.linalg.solve(root, columns[present])


def analyse(
    comm: MPI.Comm,
    prediction: Moments,
    observation: Observation,
    variant: Variant,
    rng: np.random.Generator | None = None,
) -> Update:
    """The update that assimilates `observation`. Collective over the readings' `comm`.

    Args:
        prediction: of the k readings, for P particles.
        rng: for the perturbations of ``"venkf"``.

    Returns:
        E and F, each (P, r) with r at most min(k, P − 1).
    """
    anomalies = prediction.anomalies
    scale = (anomalies.particles - 1) ** 0.5

    # Whiten, then drop the dimension k: only inner products over the readings matter.
    misfit = observation.values - prediction.mean
    short = compress(comm, observation.whiten(side_by_side([anomalies.left, misfit[:, None]])))
    small.require_finite(short)
    spread, misfit = short[:, :-1] / scale, short[:, -1]
    if len(spread) and not np.count_nonzero(spread[-1]):
        # The last row of a triangle holds only unexplained misfit.
        spread, misfit = spread[:-1], misfit[:-1]
    Q, sigma, E = small.svd(anomalies.with_left(spread).whole())
    floor = _NOISE_FLOOR * float(sigma[0] if len(sigma) else 0.0) + _NO_INFORMATION
    rank = np.count_nonzero(sigma > floor)
    sigma, E, innovation = sigma[:rank], E[:, :rank], misfit.dot(Q)[:rank]

    # Each particle's innovation in the basis Q, over √(P−1).
    innovations = innovation / scale - E * (sigma * _anomaly_weight(variant, sigma))
    if variant == "venkf" and rng is not None:
        # Drawn in the singular basis, row by row, so that neither k nor the partition matters.
        innovations -= rng.standard_normal((rank, len(E))).T / scale
    scale_rows(innovations.T, sigma / (1 + sigma * sigma))
    small.centre(E)
    return Update(E, innovations, sigma, innovation)


def _anomaly_weight(variant: Variant, sigma: np.ndarray) -> np.ndarray | float:
    """The share of the gain that acts on the anomalies: the paper's (1 + κ)/2."""
    if variant == "etkf":
        # The share that shrinks them by (1 + σ²)^-½, as the Kalman filter does.
        return 1 / (1 + (1 + sigma**2) ** -0.5)
    return 0.5 if variant == "denkf" else 1.0
