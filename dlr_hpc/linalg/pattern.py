"""Sums of sparse matrices that keep their pattern, so that new values cost one pass."""

from collections.abc import Iterable

import numpy as np

from dlr_hpc.linalg.ghosts import Ghosts
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.sparse import Rows, diagonal_rows, from_local_rows
from dlr_hpc.stack import PETSc


class Block:
    """Some of a `Pattern`'s entries, as a square PETSc matrix. Making or filling is collective."""

    def __init__(self, layout: Layout, pattern: Rows, taken: np.ndarray) -> None:
        self._layout, self._taken = layout, taken
        self._starts = np.r_[0, np.cumsum(taken)][pattern.indptr].astype(PETSc.IntType)
        self._columns = pattern.indices[taken].astype(PETSc.IntType)

    def matrix(self, values: np.ndarray) -> PETSc.Mat:
        layout = self._layout
        own = values[self._taken], self._columns, self._starts
        rows = Rows(own, (layout.local_size, layout.size))
        return from_local_rows(layout.comm, rows, layout.local_size)

    def fill(self, matrix: PETSc.Mat, values: np.ndarray) -> None:
        """Overwrite one that `matrix` made."""
        matrix.setValuesCSR(self._starts, self._columns, values[self._taken])
        matrix.assemble()


class Pattern:
    """The union of some matrices' patterns, of further places, and of the diagonal.

    Args:
        summands: this process's rows of those matrices.
        places: global rows and columns. They may repeat, and lie in other processes' rows.
        held: marks the local rows that are decoupled from the others.

    Attributes:
        diagonal: where each local row has it among the `values`.
        free: the entries in no held row or column, and the diagonal.
        coupling: those in a free row and a held column.
    """

    def __init__(
        self,
        layout: Layout,
        summands: Iterable[Rows],
        places: tuple[np.ndarray, np.ndarray],
        held: np.ndarray,
    ) -> None:
        """Collective."""
        self._comm, size = layout.comm, layout.local_size
        first, shape = int(layout.offsets[self._comm.rank]), (size, layout.size)
        rows, columns = places
        is_own = (rows >= first) & (rows < first + size)
        foreign = np.flatnonzero(~is_own)
        owners = np.searchsorted(layout.offsets, rows[foreign], side="right") - 1
        self._sent = [foreign[owners == process] for process in range(self._comm.size)]
        own = is_own if len(foreign) else slice(None)
        parts = [part.tocoo() for part in (*summands, diagonal_rows(layout, np.ones(size)))]
        pairs = [
            (rows[own] - first, columns[own]),
            (self._received(rows) - first, self._received(columns)),
            *((part.row, part.col) for part in parts),
        ]
        pattern = Rows(shape, dtype=bool)
        for pair in pairs:
            pattern = pattern + Rows((np.ones(len(pair[0]), bool), pair), shape)
        pattern.sort_indices()
        self._count = pattern.nnz
        numbered = Rows((np.arange(pattern.nnz), pattern.indices, pattern.indptr), shape)
        mine, self._of_received, *self._of_summands, self.diagonal = (
            np.asarray(numbered[pair]).ravel() if len(pair[0]) else np.empty(0, int)
            for pair in pairs
        )
        # What is sent goes to a spare place past the end.
        self._of_places = np.full(len(rows), self._count)
        self._of_places[own] = mine

        ghosts = Ghosts(layout, pattern.indices)
        in_column = ghosts.extended(1.0 * held[:, None])[ghosts.locate(pattern.indices), 0] > 0
        ghosts.destroy()
        in_row = np.repeat(held, np.diff(pattern.indptr))
        free = ~(in_row | in_column)
        free[self.diagonal] = True
        self.free, self.coupling = (Block(layout, pattern, b) for b in (free, in_column & ~in_row))

    def _received(self, of_places: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.alltoall([of_places[some] for some in self._sent]))

    def values(self, summands: Iterable[Rows], entries: np.ndarray) -> np.ndarray:
        """Of the sum of matrices laid out as the first, and `entries` at the places. Collective."""
        values = np.bincount(self._of_places, entries, self._count + 1)[:-1].astype(
            float, copy=False
        )
        np.add.at(values, self._of_received, self._received(entries))
        for at, summand in zip(self._of_summands, summands, strict=True):
            np.add.at(values, at, summand.data)
        return values
