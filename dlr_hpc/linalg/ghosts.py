"""Rows that a process reads or adds to, but that another owns. A PETSc star forest moves them."""

from functools import cache

import numpy as np

from dlr_hpc.linalg.layout import Layout
from dlr_hpc.stack import MPI, PETSc


class Ghosts:
    """Extends row-major arrays by ghost rows, which follow the local ones.

    Attributes:
        global_rows: of an extended array.
    """

    def __init__(self, layout: Layout, wanted: np.ndarray) -> None:
        """Collective. The global rows `wanted` that this process does not own become its ghosts."""
        comm, self.local_size = layout.comm, layout.local_size
        self._start, self._alone = int(layout.offsets[comm.rank]), comm.size == 1
        self._ghosts = np.unique(wanted[~self._owned(wanted)]).astype(np.int64)
        self.size = self.local_size + len(self._ghosts)
        if self._alone:
            return
        # Only rows that someone wants are packed, so the arrays may have any memory order.
        owners = np.searchsorted(layout.offsets, self._ghosts, side="right") - 1
        whole = _forest(comm, self.local_size, owners, self._ghosts - layout.offsets[owners])
        readers, places = np.zeros(self.local_size), np.ones(len(owners))
        whole.reduceBegin(MPI.DOUBLE, places, readers, MPI.SUM)
        whole.reduceEnd(MPI.DOUBLE, places, readers, MPI.SUM)
        self._shared, packed = np.flatnonzero(readers), np.cumsum(readers > 0) - 1.0
        whole.bcastBegin(MPI.DOUBLE, packed, places, MPI.REPLACE)
        whole.bcastEnd(MPI.DOUBLE, packed, places, MPI.REPLACE)
        whole.destroy()
        self._forest = _forest(comm, len(self._shared), owners, places)

    @property
    def global_rows(self) -> np.ndarray:
        return np.concatenate([self._start + np.arange(self.local_size), self._ghosts])

    def _owned(self, global_rows: np.ndarray) -> np.ndarray:
        return (global_rows >= self._start) & (global_rows < self._start + self.local_size)

    def locate(self, global_rows: np.ndarray) -> np.ndarray:
        """Rows of an extended array, or -1 for those that it does not hold. Local."""
        found = (global_rows - self._start).astype(np.int32)
        foreign = ~self._owned(global_rows)
        place = np.searchsorted(self._ghosts, global_rows[foreign])
        held = np.append(self._ghosts, -1)[place] == global_rows[foreign]
        found[foreign] = np.where(held, self.local_size + place, -1)
        return found

    def fetch(self, local: np.ndarray) -> np.ndarray:
        """The owners' values of this process's ghosts, row-major. Collective."""
        ghosts = np.empty((len(self._ghosts), local.shape[1]))
        if not self._alone and local.shape[1]:
            sent, row = np.ascontiguousarray(local[self._shared], float), _row_type(local.shape[1])
            self._forest.bcastBegin(row, sent, ghosts, MPI.REPLACE)
            self._forest.bcastEnd(row, sent, ghosts, MPI.REPLACE)
        return ghosts

    def extended(self, local: np.ndarray) -> np.ndarray:
        """`local` and then its ghosts, row-major; not a copy if there is no need. Collective."""
        ghosts = self.fetch(local)
        return np.ascontiguousarray(np.concatenate([local, ghosts]) if len(ghosts) else local)

    def collected(self, extended: np.ndarray) -> np.ndarray:
        """Add ghost rows to their owners' in place, and return the local part. Collective."""
        if not self._alone and extended.shape[1]:
            sent, sums = extended[self.local_size :], extended[self._shared]
            row = _row_type(extended.shape[1])
            self._forest.reduceBegin(row, sent, sums, MPI.SUM)
            self._forest.reduceEnd(row, sent, sums, MPI.SUM)
            extended[self._shared] = sums
        return extended[: self.local_size]

    def destroy(self) -> None:
        if not self._alone:
            self._forest.destroy()


def _forest(comm: MPI.Comm, roots: int, owners: np.ndarray, places: np.ndarray) -> PETSc.SF:
    forest = PETSc.SF().create(comm)
    forest.setGraph(roots, None, np.column_stack([owners, places]).ravel().astype(PETSc.IntType))
    forest.setUp()
    return forest


@cache
def _row_type(width: int) -> MPI.Datatype:
    # PETSc cannot sum a derived type that holds a single number.
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()
