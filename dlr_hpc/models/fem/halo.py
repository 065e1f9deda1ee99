"""Rows that a process reads or adds to, but that another owns."""

import numpy as np
import scipy.sparse

from dlr_hpc.linalg.layout import Layout


class Halo:
    """Extends row-major arrays by ghost rows, which follow the local ones."""

    def __init__(self, layout: Layout, global_rows: np.ndarray) -> None:
        """Collective. Those of `global_rows` that this process does not own become its ghosts."""
        self._comm = comm = layout.comm
        self._start = int(layout.offsets[comm.rank])
        self.local_size = layout.local_size
        self._ghosts = np.unique(global_rows[~self._owned(global_rows)]).astype(np.int64)
        self.size = self.local_size + len(self._ghosts)
        self._borrowed = np.diff(np.searchsorted(self._ghosts, layout.offsets))
        self._lent = np.array(comm.alltoall(self._borrowed.tolist()))
        self._shared = self._swap(self._ghosts[:, None], self._borrowed, self._lent)[:, 0]
        self._shared -= self._start

    def _owned(self, global_rows: np.ndarray) -> np.ndarray:
        return (global_rows >= self._start) & (global_rows < self._start + self.local_size)

    def _swap(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = rows.shape[1]
        out = np.empty((received.sum(), width), rows.dtype)
        if self._comm.size > 1:
            self._comm.Alltoallv(
                (np.ascontiguousarray(rows), sent * width), (out, received * width)
            )
        return out

    def locate(self, global_rows: np.ndarray) -> np.ndarray:
        """Rows of an extended array, or -1 for those that it does not hold. Local."""
        found = (global_rows - self._start).astype(np.int32)
        foreign = ~self._owned(global_rows)
        place = np.searchsorted(self._ghosts, global_rows[foreign])
        held = np.append(self._ghosts, -1)[place] == global_rows[foreign]
        found[foreign] = np.where(held, self.local_size + place, -1)
        return found

    def ghost_rows(self, local: np.ndarray) -> np.ndarray:
        """The owners' values of this process's ghosts. Collective."""
        return self._swap(local[self._shared], self._lent, self._borrowed)

    def extended(self, local: np.ndarray) -> np.ndarray:
        """`local` and then its ghosts, row-major; not a copy if there is no need. Collective."""
        ghosts = self.ghost_rows(local)
        return np.ascontiguousarray(np.concatenate([local, ghosts]) if len(ghosts) else local)

    def collected(self, extended: np.ndarray) -> np.ndarray:
        """Add ghost rows to their owners' in place, and return the local part. Collective."""
        arrived = self._swap(extended[self.local_size :], self._borrowed, self._lent)
        # A row comes at most once from each process.
        ends = np.cumsum(self._lent)
        for process in np.flatnonzero(self._lent):
            part = slice(ends[process] - self._lent[process], ends[process])
            extended[self._shared[part]] += arrived[part]
        return extended[: self.local_size]

    def renumbered(self, matrix: scipy.sparse.csr_matrix) -> scipy.sparse.csr_matrix:
        """Local rows with global columns, as a matrix that acts on extended arrays. Local."""
        return scipy.sparse.csr_matrix(
            (matrix.data, self.locate(matrix.indices), matrix.indptr), (matrix.shape[0], self.size)
        )
