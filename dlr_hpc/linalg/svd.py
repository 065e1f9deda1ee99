"""The singular value decomposition of a distributed matrix that is held in factors."""

from dataclasses import dataclass

import numpy as np

from dlr_hpc.linalg import small
from dlr_hpc.linalg.qr import TSQR


@dataclass(frozen=True)
class LowRankSVD:
    """``basis @ rotation @ diag(sigma) @ right.T``.

    The left singular vectors stay as a product, so that truncation forms only those it keeps.

    Attributes:
        basis: (local rows, k), orthonormal across the processes.
        rotation: (k, s), orthonormal columns.
        right: (P, s), orthonormal columns.
    """

    basis: np.ndarray
    rotation: np.ndarray
    sigma: np.ndarray
    right: np.ndarray

    @classmethod
    def in_basis(cls, basis: np.ndarray, coordinates: np.ndarray) -> "LowRankSVD":
        """Of ``basis @ coordinates``, for a basis that is orthonormal already. Local."""
        return cls(basis, *small.svd(coordinates))

    @classmethod
    def of_factors(cls, tsqr: TSQR, left: np.ndarray, right: np.ndarray) -> "LowRankSVD":
        """Of ``left @ right.T``. Valid until `tsqr` is next used. Collective."""
        q, r = tsqr(left)
        return cls.in_basis(q, r @ right.T)

    def left(self, rank: int) -> np.ndarray:
        """Local rows of the leading left singular vectors."""
        return self.basis @ self.rotation[:, :rank]
