"""Whatever a model gives at any point, as a combination of what it gave at a few.

A point and its neighbours fix a linear function. The rest is a Gaussian process whose Taylor series
starts at the second order. It is fitted to the residuals, and never to the likelihood: those are
nearly linear where that is far from a Gaussian.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dlr_hpc.forward.protocol import Affine

# Of the kernel, beside the farthest run; and the variance of the runs' own noise, beside its own.
_LENGTHS, _NOISES = (0.4, 0.6, 1, 2, 4, 8), (0.0, 1e-4, 1e-2)
_ROUNDING = 1e-11
_FARTHEST, _CANDIDATES = 20, 400


@dataclass(frozen=True)
class Surrogate:
    """Its columns are the value at the first point, and the others' differences from that.

    Attributes:
        points: a point, its n neighbours, and any more.
        metric: the kernel's inner product of two offsets from the first.
        noise: the variance of each run's own error, beside a usual one of the process.
    """

    points: np.ndarray
    metric: np.ndarray
    noise: float = 0.0

    @classmethod
    def linear(cls, points: np.ndarray) -> "Surrogate":
        return cls(points, np.eye(points.shape[1]))

    @property
    def _base(self) -> int:
        return self.points.shape[1] + 1

    def _kernel(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        x = np.minimum((a - self.points[0]) @ self.metric @ (b - self.points[0]).T, 100.0)
        return np.where(abs(x) < 1e-4, x * x * (0.5 + x / 6), np.expm1(x) - x)

    def _linear(self, points: np.ndarray) -> np.ndarray:
        """The weights of the point and its neighbours in the linear function, (P, n + 1)."""
        shares = Affine(self.points[: self._base], self.points).shares(points)
        return np.c_[1 - shares.sum(axis=1), shares]

    @cached_property
    def _of_runs(self) -> np.ndarray:
        """K, the covariance of the process and the noise at the `points`."""
        K = self._kernel(self.points, self.points)
        if len(K) > self._base:
            K += self.noise * np.median(K.diagonal()[self._base :]) * np.eye(len(K))
        return K

    @cached_property
    def _process(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """C, which takes the linear part off each further run; K C; and the inverse of Cᵀ K C."""
        more, K = self.points[self._base :], self._of_runs
        C = np.vstack([-self._linear(more).T, np.eye(len(more))])
        gram = C.T @ K @ C
        scales = np.outer(sizes := np.sqrt(abs(gram.diagonal())) + 1e-150, sizes)
        return C, K @ C, np.linalg.inv(gram / scales + _ROUNDING * np.eye(len(more))) / scales

    def _covariances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their `_linear` weights, and the covariances of their rest with the further runs'."""
        (C, KC, _), linear = self._process, self._linear(points)
        return linear, self._kernel(points, self.points) @ C - linear @ KC[: self._base]

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Of its columns, (P, runs)."""
        (C, _, inverse), (linear, covariances) = self._process, self._covariances(points)
        shares = covariances @ inverse @ C.T
        shares[:, : self._base] += linear
        shares[:, 0] = 1.0
        return shares

    def extended(
        self, points: np.ndarray, columns: np.ndarray, covariance: np.ndarray
    ) -> "Surrogate":
        """With more runs, and the kernel that best predicts each of them from the others.

        Args:
            columns: of all runs, whitened.
            covariance: about that of the posterior.
        """
        points = np.vstack([self.points, points])
        d, differences = points[self._base :] - points[0], np.c_[0 * columns[:, :1], columns[:, 1:]]
        # Distances are the prior's, or those of the runs' own cloud.
        shapes = np.eye(d.shape[1]), np.linalg.inv(d.T @ d / len(d) + covariance)

        def error(trial: Surrogate) -> float:
            C, _, inverse = trial._process
            left_out = np.linalg.norm(differences @ C @ inverse / inverse.diagonal(), axis=0)
            return float(np.nan_to_num(np.log(left_out + 1e-12).mean(), nan=np.inf))

        metrics = [S / ((d @ S) * d).sum(axis=1).max() / s**2 for S in shapes for s in _LENGTHS]
        best = min((Surrogate(points, metric) for metric in metrics), key=error)
        return min((replace(best, noise=noise) for noise in _NOISES), key=error)

    def least_known(self, draws: np.ndarray, count: int) -> np.ndarray:
        """Those where it is least sure, each given the ones before it."""
        # A polynomial fits by chance far away, and a few draws there would spoil the spreads.
        d = draws - self.points[0]
        farthest = np.argsort(-((d @ self.metric) * d).sum(axis=1))[:_FARTHEST]
        draws = np.unique(draws[np.r_[farthest, : min(_CANDIDATES, len(draws))]], axis=0)
        (linear, known), base = self._covariances(draws), slice(self._base)
        cross = self._kernel(draws, self.points[base]) @ linear.T
        C = self._kernel(draws, draws) - cross - cross.T
        C += linear @ self._of_runs[base, base] @ linear.T
        C, chosen = C - known @ self._process[2] @ known.T, np.zeros(len(draws), bool)
        for _ in range(min(count, len(draws))):
            # A variance that rounding has made negative must not lose to one at a known run.
            chosen[i := np.where(chosen, -1, abs(C.diagonal())).argmax()] = True
            C = C - np.outer(C[i], C[i]) / (C[i, i] or 1.0)
        return draws[chosen]
