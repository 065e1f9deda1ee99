"""Tall matrices: PETSc dense matrices split by rows."""

import numpy as np

from dlr_hpc.stack import MPI, PETSc


class TallMatrix:
    """A PETSc dense matrix `mat`, and `local`, a column-major view of this process's rows."""

    def __init__(self, comm: MPI.Comm, local_rows: int, width: int) -> None:
        """Collective. The entries start at zero."""
        self.comm = comm
        self.local = np.zeros((local_rows, width), order="F")
        self.mat = PETSc.Mat().createDense(
            ((local_rows, None), (None, width)), array=self.local, comm=comm
        )


class TallPool:
    """Tall matrices with the same rows, one for each width, kept because making one is slow.

    Every process must ask for the same widths in the same order.
    """

    # An adaptive rank visits many widths; keeping them all would multiply the memory.
    _KEPT = 4

    def __init__(self, comm: MPI.Comm, local_rows: int) -> None:
        self.comm = comm
        self.local_rows = local_rows
        self._by_width: dict[int, TallMatrix] = {}

    def of_width(self, width: int) -> TallMatrix:
        """Holds stale entries, and is overwritten by the next user. Collective."""
        tall = self._by_width.pop(width, None) or TallMatrix(self.comm, self.local_rows, width)
        self._by_width[width] = tall
        if len(self._by_width) > self._KEPT:
            self._by_width.pop(next(iter(self._by_width))).mat.destroy()
        return tall

    def holding(self, local: np.ndarray) -> TallMatrix:
        """As `of_width`, with a copy of `local`. Collective."""
        tall = self.of_width(local.shape[1])
        tall.local[...] = local
        return tall
