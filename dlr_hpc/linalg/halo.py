"""Rows that a process reads or adds to, but that another owns."""

import numpy as np

from dlr_hpc.linalg.layout import Layout
from dlr_hpc.stack import MPI

_TAG = 4271

# For each neighbouring process: its number, and its part of a list of rows.
_Neighbours = list[tuple[int, slice]]


def _neighbours(counts: np.ndarray) -> _Neighbours:
    ends = np.cumsum(counts).tolist()
    return [(p, slice(ends[p] - int(counts[p]), ends[p])) for p in np.flatnonzero(counts).tolist()]


class Halo:
    """Extends row-major arrays by ghost rows, which follow the local ones."""

    def __init__(self, layout: Layout, global_rows: np.ndarray) -> None:
        """Collective. Those of `global_rows` that this process does not own become its ghosts."""
        self._comm = comm = layout.comm
        self._start = int(layout.offsets[comm.rank])
        self.local_size = layout.local_size
        self._ghosts = np.unique(global_rows[~self._owned(global_rows)]).astype(np.int64)
        self.size = self.local_size + len(self._ghosts)
        borrowed = np.diff(np.searchsorted(self._ghosts, layout.offsets))
        self._borrowed = _neighbours(borrowed)
        self._lent = _neighbours(np.array(comm.alltoall(borrowed.tolist())))
        self._shared = self._swap(self._ghosts[:, None], self._borrowed, self._lent)[:, 0]
        self._shared -= self._start

    def _owned(self, global_rows: np.ndarray) -> np.ndarray:
        return (global_rows >= self._start) & (global_rows < self._start + self.local_size)

    def _swap(self, rows: np.ndarray, sent: _Neighbours, received: _Neighbours) -> np.ndarray:
        out = np.empty((received[-1][1].stop if received else 0, rows.shape[1]), rows.dtype)
        if sent or received:
            rows = np.ascontiguousarray(rows) if sent else rows
            requests = [self._comm.Irecv(out[part], process, _TAG) for process, part in received]
            requests += [self._comm.Isend(rows[part], process, _TAG) for process, part in sent]
            MPI.Request.Waitall(requests)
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
        return self._swap(local[self._shared] if self._lent else local, self._lent, self._borrowed)

    def extended(self, local: np.ndarray) -> np.ndarray:
        """`local` and then its ghosts, row-major; not a copy if there is no need. Collective."""
        ghosts = self.ghost_rows(local)
        return np.ascontiguousarray(np.concatenate([local, ghosts]) if len(ghosts) else local)

    def collected(self, extended: np.ndarray) -> np.ndarray:
        """Add ghost rows to their owners' in place, and return the local part. Collective."""
        arrived = self._swap(extended[self.local_size :], self._borrowed, self._lent)
        # A row comes at most once from each process.
        for _, part in self._lent:
            extended[self._shared[part]] += arrived[part]
        return extended[: self.local_size]
