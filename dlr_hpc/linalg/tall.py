"""Tall matrices: PETSc dense matrices split by rows, and their products with other dense ones."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, Protocol, TypeAlias, TypeVar

import numpy as np

from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI, PETSc


class TallMatrix:
    """A PETSc dense matrix `mat`, and `local`, a column-major view of this process's rows."""

    def __init__(self, comm: MPI.Comm, local: np.ndarray) -> None:
        """Collective. The matrix lives in the memory of `local` if that is column-major."""
        self.local = np.asfortranarray(local, float)
        rows, width = local.shape
        self.mat = PETSc.Mat().createDense(
            ((rows, None), (None, width)), array=self.local, comm=comm
        )

    def destroy(self) -> None:
        self.mat.destroy()


Tall: TypeAlias = TallMatrix | np.ndarray
"""A tall matrix, or this process's rows of one."""


def rows_of(tall: Tall) -> np.ndarray:
    return tall.local if isinstance(tall, TallMatrix) else tall


@contextmanager
def as_mat(comm: MPI.Comm, tall: Tall) -> Iterator[PETSc.Mat]:
    """Its PETSc matrix; for an array, one that lasts for the block. Collective."""
    if isinstance(tall, TallMatrix):
        yield tall.mat
        return
    wrapped = TallMatrix(comm, tall)
    try:
        yield wrapped.mat
    finally:
        wrapped.destroy()


@contextmanager
def _own_block(tall: Tall) -> Iterator[PETSc.Mat]:
    if isinstance(tall, TallMatrix):
        block = tall.mat.getDenseLocalMatrix()
    else:
        block = TallMatrix(MPI.COMM_SELF, tall).mat
    try:
        yield block
    finally:
        block.destroy()


def times(tall: Tall, small: np.ndarray) -> np.ndarray:
    """Local rows of ``tall @ small``, (rows, k) by (k, m). Local."""
    shape = len(rows_of(tall)), small.shape[1]
    out = np.zeros(shape, order="F")
    if out.size and small.size:
        with _own_block(tall) as left, _own_block(small) as right, _own_block(out) as result:
            left.matMult(right, result)
    return out


def inner(comm: MPI.Comm, first: Tall, second: Tall) -> np.ndarray:
    """``first.T @ second`` on every process. Collective."""
    a, b = rows_of(first), rows_of(second)
    out = np.zeros((a.shape[1], b.shape[1]), order="F")
    if out.size and len(a):
        with _own_block(first) as left, _own_block(second) as right, _own_block(out) as result:
            left.transposeMatMult(right, result)
    return total(comm, out)


class _Destroyable(Protocol):
    def destroy(self) -> object: ...


T = TypeVar("T", bound=_Destroyable)


class ByWidth(Generic[T]):
    """PETSc objects for the most recent widths, kept because making one is slow.

    Every process must ask for the same widths in the same order.
    """

    # From this many rows, making an object costs little beside using it, and memory is scarce.
    _LARGE = 20_000

    def __init__(self, comm: MPI.Comm, local_rows: int, make: Callable[[int], T]) -> None:
        """Collective."""
        self._make = make
        self._most = 1 if comm.allreduce(local_rows, MPI.MAX) >= self._LARGE else 4
        self._kept: dict[int, T] = {}

    def __getitem__(self, width: int) -> T:
        """Collective. What was returned for another width may be destroyed."""
        found = self._kept.pop(width, None)
        if found is None:
            # One column, as a twin's truth asks for between the ensemble's steps, costs little.
            wide = [kept for kept in self._kept if kept > 1]
            if width > 1 and len(wide) == self._most:
                self._kept.pop(wide[0]).destroy()
            found = self._make(width)
        self._kept[width] = found
        return found

    def destroy(self) -> None:
        while self._kept:
            self._kept.popitem()[1].destroy()
