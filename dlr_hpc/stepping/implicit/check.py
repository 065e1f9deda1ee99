"""Whether the kept basis is good enough, and along which particles to extend it if not."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dlr_hpc.linalg import small
from dlr_hpc.stepping.implicit.projection import PROBES_OF_VARIABLE
from dlr_hpc.stepping.implicit.step import Step

# The share of a step's tolerance that the basis may take in each particle.
_OF_PARTICLE = 0.1
# Of that, the share for the moments: where errors fade, and where they grow without bound.
_OF_MOMENTS, _OF_GROWING_MOMENTS = 0.3, 3e-3
# The share of its tolerance below which a new direction is not worth a column.
_NEGLIGIBLE = 0.03
# The smoother tempers the noise until it covers what its fit leaves. That is then a tolerance too.
_OF_UNEXPLAINED = 1.0


class Allowance(NamedTuple):
    """The errors that the basis may leave, with a row for each variable and one for the readings.

    An error that the particles share, or that goes with their parameters, moves the estimates. Any
    other averages out, so those moments of the error are held tighter than a single particle's.

    Attributes:
        particles: (variables + 1, P).
        moments: (variables + 1, 1).
        weights: ``errors @ weights`` are the moments, (P, at most n + 1).
    """

    particles: np.ndarray
    moments: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls,
        step: Step,
        theta: np.ndarray,
        change: np.ndarray,
        size: np.ndarray,
        growth: float,
        unexplained: np.ndarray,
    ) -> "Allowance":
        """For a step with these norms, whose errors may yet grow by the factor ``exp(growth)``.

        Args:
            unexplained: what a linear fit leaves of each variable and of the readings.
        """
        share = _OF_PARTICLE * step.share
        tighter = share * max(_OF_MOMENTS * np.exp(-growth), _OF_GROWING_MOMENTS)
        particles, moments = (
            np.maximum(
                np.vstack(step.tolerance.allowed(slice(None), change, size, s)),
                s * _OF_UNEXPLAINED * unexplained,
            )
            for s in (share, tighter)
        )
        weights = small.span(np.c_[np.ones(len(theta)), theta - theta.mean(axis=0)])
        return cls(
            particles, np.median(moments, axis=1, keepdims=True), weights / len(theta) ** 0.5
        )

    def scaled(self, S: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """Rows of coordinates, whose singular values are of order 1 where an error would matter."""
        each = S / self.particles[variables] / S.shape[1] ** 0.5
        return np.hstack([each, S @ self.weights / self.moments[variables]]).T

    def directions(self, errors: np.ndarray, softness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The combinations of particles whose errors are too large.

        Args:
            errors: ``Dᵀ ρ``, (s, P).
            softness: by how much that understates each particle's error, (P,).

        Returns:
            Z₀, (P, any), and the norm that is negligible in each variable of each of its columns.
        """
        variables, allowed = len(self.moments) - 1, self.particles / softness
        groups = np.minimum(np.arange(len(errors)) // PROBES_OF_VARIABLE, variables)
        Z0, tolerances = np.empty((errors.shape[1], 0)), np.empty((variables + 1, 0))
        if (ratios := norms(errors, variables) / allowed).max() > 1:
            _, sigma, right = small.svd(errors / allowed[groups] * (ratios.max(axis=0) > 0.3))
            worst = allowed[ratios.max(axis=1).argmax(), :, None]
            Z0 = right[:, sigma > max(0.3, 1e-3 * sigma[0])] * (worst.min() / worst)
            tolerances = np.sqrt(allowed**2 @ Z0**2)
        if (norms(moments := errors @ self.weights, variables) > self.moments).any():
            _, sigma, right = small.svd(moments / self.moments[groups])
            more = self.weights @ right[:, sigma > max(0.3, 1e-3 * sigma[0])]
            Z0 = np.c_[Z0, more]
            tolerances = np.c_[tolerances, self.moments.repeat(more.shape[1], axis=1)]
        return Z0, _NEGLIGIBLE * tolerances[:-1]


def single_particles(Z0: np.ndarray, negligible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The particles that best stand for the combinations of `Allowance.directions`."""
    triangle, chosen = scipy.linalg.qr(Z0.T, mode="r", pivoting=True)
    sizes = abs(triangle.diagonal())
    chosen = chosen[: np.count_nonzero(sizes > 1e-8 * sizes[0])]
    return chosen, negligible.min(axis=1, keepdims=True)


def norms(errors: np.ndarray, variables: int) -> np.ndarray:
    """From the rows of ``Dᵀ ρ`` to one for each variable, and one for the readings."""
    parts = np.split(errors, PROBES_OF_VARIABLE * np.arange(1, variables + 1))
    return np.array([np.linalg.norm(part, axis=0) for part in parts])
