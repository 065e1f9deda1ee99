"""Products with a tall matrix's local rows, taken a few rows at a time.

OpenBLAS copies the operands of a large product into panels, which for a few columns costs as much
as the arithmetic. Up to a million multiplications it works in place.
"""

from typing import Literal

import numpy as np

from dlr_hpc.linalg import tall as by_petsc
from dlr_hpc.linalg.options import kernels_allowed
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI

_MULTIPLICATIONS = 1_000_000
_FEWEST_ROWS = 64


def _pieces(rows: int, work_per_row: int) -> list[slice]:
    size = _MULTIPLICATIONS // max(work_per_row, 1) // 8 * 8
    if not _FEWEST_ROWS <= size < rows:
        return [slice(None)]
    return [slice(start, start + size) for start in range(0, rows, size)]


def product(tall: np.ndarray, small: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """``tall @ small``: in `out`, or else in the memory order of `tall`, which is the fastest."""
    if out is None:
        order: Literal["C", "F"] = "C" if tall.strides[0] > tall.strides[1] else "F"
        out = np.empty((len(tall), small.shape[1]), order=order)
    for rows in _pieces(len(tall), small.size):
        if out.strides[0] > out.strides[1]:
            np.matmul(tall[rows], small, out=out[rows])
        else:
            np.matmul(small.T, tall[rows].T, out=out[rows].T)
    return out


def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """``first.T @ second``."""
    if first.size * second.shape[1] <= _MULTIPLICATIONS:
        return first.T @ second
    head, *rest = _pieces(len(first), first.shape[1] * second.shape[1])
    result = first[head].T @ second[head]
    for rows in rest:
        result += first[rows].T @ second[rows]
    return result


class DenseProducts:
    """The dense products of an explicit low-rank step: by the functions above, or by PETSc."""

    def __init__(self) -> None:
        self.by_petsc = not kernels_allowed()

    def times(
        self, tall: np.ndarray, small: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        if not self.by_petsc:
            return product(tall, small, out)
        if out is None:
            return by_petsc.times(tall, small)
        out[...] = by_petsc.times(tall, small)
        return out

    def inner(self, comm: MPI.Comm, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """``first.T @ second`` over all processes. Collective."""
        if self.by_petsc:
            return by_petsc.inner(comm, first, second)
        return total(comm, inner(first, second))
