"""Cholesky QR: an orthonormal basis from a Gram matrix, where the conditioning allows it.

The basis is never formed. That takes two passes over the rows, and a third of the arithmetic of a
Householder TSQR with the products around it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from dlr_hpc.kernels import _native
from dlr_hpc.linalg.factors import aligned
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI

# The most by which a basis vector's summands may exceed it. A projection on the basis is then
# right to 1e-10 of what is projected, and the basis is orthonormal to 1e-4.
_MOST_CANCELLATION = 1e6


def combine(tall: np.ndarray, small: np.ndarray, out: list[np.ndarray] | None = None) -> np.ndarray:
    """``tall @ small`` for a column-major `tall`. Parts `out` take its columns side by side."""
    out = out or [np.empty((small.shape[1], len(tall))).T]
    _native.combine(tall, small, out)
    return out[0]


@dataclass(slots=True)
class Combined:
    """The basis ``columns @ weights``, (local rows, k) by (k, any)."""

    columns: np.ndarray
    weights: np.ndarray

    def __matmul__(self, small: np.ndarray) -> np.ndarray:
        return combine(self.columns, self.weights.dot(small))

    def write(self, small: np.ndarray, out: list[np.ndarray]) -> None:
        """``self @ small``, into column-major parts side by side."""
        combine(self.columns, self.weights.dot(small), out)


class Gram:
    """Gram matrices of tall matrices with the same split of rows."""

    def __init__(self, comm: MPI.Comm, local_rows: int) -> None:
        self._comm, self._memory = comm, aligned(local_rows, 0)

    def __call__(self, parts: Sequence[np.ndarray], origin: int) -> tuple[np.ndarray, np.ndarray]:
        """A, which is valid until the next call, and ``AᵀA``. Collective.

        A is the `parts` side by side, with the column `origin` subtracted from those after it:
        their products would lose what tells nearly equal columns apart.
        """
        width = sum([part.shape[1] for part in parts])
        if width > self._memory.shape[1]:
            self._memory = aligned(len(self._memory), width)
        columns, gram = self._memory[:, :width], np.empty((width, width))
        _native.gram(list(parts), origin, columns, gram)
        return columns, total(self._comm, gram)


def orthonormalise(gram: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """T and R of ``A chosen = (A T) R``, given ``AᵀA``. None unless A T is sure to be a basis."""
    R, failed = lapack.dpotrf(chosen.T.dot(gram).dot(chosen))
    if failed:
        return None
    inverse = lapack.dtrtri(R)[0]
    summands = np.sqrt(gram.diagonal()).dot(abs(chosen)).dot(abs(inverse))
    return (chosen.dot(inverse), R) if summands.max() <= _MOST_CANCELLATION else None
