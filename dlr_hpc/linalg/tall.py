"""Tall matrices: PETSc dense matrices split by rows."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np

from dlr_hpc.stack import MPI, PETSc


class _Destroyable(Protocol):
    def destroy(self) -> object: ...


T = TypeVar("T", bound=_Destroyable)


class ByWidth(Generic[T]):
    """PETSc objects for the most recent widths, kept because making one is slow.

    Every process must ask for the same widths in the same order.
    """

    # From this many rows, making an object costs little beside using it, and memory is dear.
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


class TallMatrix:
    """A PETSc dense matrix `mat`, and `local`, a column-major view of this process's rows."""

    def __init__(self, comm: MPI.Comm, local_rows: int, width: int) -> None:
        """Collective. The entries start at zero."""
        self.local = np.zeros((local_rows, width), order="F")
        self.mat = PETSc.Mat().createDense(
            ((local_rows, None), (None, width)), array=self.local, comm=comm
        )

    def destroy(self) -> None:
        self.mat.destroy()


def tall_matrices(comm: MPI.Comm, local_rows: int) -> ByWidth[TallMatrix]:
    """Collective. They hold stale entries, and are overwritten by the next user."""
    return ByWidth(comm, local_rows, lambda width: TallMatrix(comm, local_rows, width))
