"""Matrices with a row for each unknown and a column for each particle, held as two factors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlr_hpc.kernels import _native


@dataclass(slots=True)
class Factors:
    """The matrix ``left @ right.T``, never formed.

    Attributes:
        left: (local rows, q), split over processes.
        right: (P, q), the same on every process. None stands for the identity, so that a dense
            matrix passes through the same code.
    """

    left: np.ndarray
    right: np.ndarray | None = None

    @property
    def particles(self) -> int:
        return self.left.shape[1] if self.right is None else len(self.right)

    def rows(self, index: np.ndarray | slice) -> np.ndarray:
        """Some local rows, for all particles."""
        return self.left[index] if self.right is None else self.left[index] @ self.right.T

    def columns(self, index: np.ndarray | slice | list[int]) -> np.ndarray:
        """All local rows, for some particles."""
        return self.left[:, index] if self.right is None else self.left @ self.right[index].T

    def of_particles(self, index: np.ndarray) -> "Factors":
        """A copy with these columns."""
        if self.right is None:
            return Factors(self.left[:, index])
        return Factors(self.left.copy(), self.right[index])

    def whole(self) -> np.ndarray:
        """All local rows for all particles: only for a few rows, or at full order."""
        return self.left if self.right is None else self.left.dot(self.right.T)

    def with_left(self, left: np.ndarray) -> "Factors":
        """The image under a linear map, given the image of `left`."""
        return Factors(left, self.right)


def difference(first: Factors, second: Factors) -> Factors:
    """Of two matrices that are both dense, or have the same left factor."""
    if first.right is None or second.right is None:
        return Factors(first.left - second.left)
    return Factors(first.left, first.right - second.right)


def side_by_side(parts: Sequence[np.ndarray], out: np.ndarray | None = None) -> np.ndarray:
    """Join columns, by default in the column-major order that PETSc and LAPACK work in."""
    if out is None:
        out = np.empty((sum([part.shape[1] for part in parts]), len(parts[0]))).T
    _native.join([np.asarray(part, float) for part in parts], out)
    return out


def assign(out: np.ndarray, values: np.ndarray) -> None:
    """``out[...] = values``, several times faster if their memory orders differ."""
    _native.join([np.asarray(values, float)], out)


def scale_rows(a: np.ndarray, factors: np.ndarray) -> None:
    """``a *= factors[:, None]``, without the cost of broadcasting."""
    _native.scale_rows(a, factors)


def aligned(rows: int, width: int) -> np.ndarray:
    """An empty column-major matrix whose columns each start on a cache line of their own."""
    # An odd number of lines, so that the columns do not compete for the same cache sets.
    stride = 8 * (-(-rows // 8) | 1)
    memory = np.empty(stride * width + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + stride * width].reshape((stride, width), order="F")[:rows]
