"""The singular value decomposition of a distributed matrix that is held in factors."""

from typing import TypeAlias

import numpy as np

from dlr_hpc.linalg import small
from dlr_hpc.linalg.gram import Combined, combine

Basis: TypeAlias = np.ndarray | Combined
# From here on the kernel is faster than a call of BLAS.
_MANY_COLUMNS = 256


class LowRankSVD:
    """Of ``basis @ coordinates``, for a basis (local rows, k) that is orthonormal already.

    The singular vectors stay as products, so that truncation forms only those it keeps.
    """

    def __init__(self, basis: Basis, coordinates: np.ndarray) -> None:
        """Local."""
        self.basis, self._coordinates, self.columns = basis, coordinates, coordinates.shape[1]
        self._rotation, self.sigma = small.left_singular(coordinates)

    def truncated(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """(rotation, Y), where ``U = basis @ rotation`` and ``U Yᵀ`` is the best of this rank.

        Y fixes each mode's sign, since all processes share it.
        """
        rotation = self._rotation[:, :rank]
        if self.columns >= _MANY_COLUMNS and self._coordinates.flags.c_contiguous:
            return rotation, combine(self._coordinates.T, rotation)
        return rotation, rotation.T.dot(self._coordinates).T
