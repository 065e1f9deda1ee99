"""A direct solve in which each process factors its own rows, and all share a small interface.

MUMPS's parallel solve moves every right-hand side to another partition, and adds contributions in
the order of their arrival, so its last bits vary. This takes one allreduce, and repeats exactly.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

from dlr_hpc.linalg.tiles import Tiles
from dlr_hpc.parallel import together, total
from dlr_hpc.stack import MPI

LocalSolve = Callable[[np.ndarray], np.ndarray]

# Every process factors the whole interface, and solves once for each row of it that it touches.
_MOST_SHARED, _MOST_TOUCHED = 2000, 600
# More rows may be touched where those solves are cheap: while they have this many entries in all.
_CHEAP = 30_000_000
# Up to here, multiplying by those solutions is quicker than solving a second time.
_MOST_KEPT = 200
_COLUMNS_AT_ONCE = 32


def interface(comm: MPI.Comm, rows: scipy.sparse.csr_matrix, first: int) -> np.ndarray | None:
    """Global rows that separate the processes, or None if they are too many. Collective."""
    entries = rows.tocoo()
    foreign = (entries.col < first) | (entries.col >= first + rows.shape[0])
    touched = np.unique(np.minimum(entries.row[foreign] + first, entries.col[foreign]))
    too_many = len(touched) > _MOST_TOUCHED and len(touched) * rows.shape[0] > _CHEAP
    if comm.allreduce(too_many, MPI.LOR):
        return None
    shared = np.unique(np.concatenate(comm.allgather(touched)))
    return shared if len(shared) <= _MOST_SHARED else None


class Substructures:
    """Solves with a symmetric positive definite matrix, through its Schur complement."""

    def __init__(
        self,
        comm: MPI.Comm,
        rows: scipy.sparse.csr_matrix,
        first: int,
        shared: np.ndarray,
        factorise: Callable[[scipy.sparse.csr_matrix], LocalSolve],
    ) -> None:
        """Collective. `first` is the global number of the first of this process's `rows`.

        Raises:
            numpy.linalg.LinAlgError: the matrix is not positive definite.
        """
        self._comm, self._size = comm, len(shared)
        self._own = slice(*np.searchsorted(shared, [first, first + rows.shape[0]]))
        self._edge = shared[self._own] - first
        self._inner = np.setdiff1d(np.arange(rows.shape[0]), self._edge)
        inner_rows = rows[self._inner]
        self._touched = np.unique(inner_rows[:, shared].indices)
        self._coupling = inner_rows[:, shared[self._touched]].tocsc()
        width = len(self._touched)
        kept = np.empty((len(self._inner), width), order="F") if width <= _MOST_KEPT else None

        schur = np.zeros((self._size, self._size))
        schur[self._own] = rows[self._edge][:, shared].toarray()
        self._solve: LocalSolve = lambda columns: columns
        with together(comm):
            if len(self._inner):
                self._solve = factorise(inner_rows[:, first + self._inner])
            for start in range(0, width, _COLUMNS_AT_ONCE):
                part = slice(start, start + _COLUMNS_AT_ONCE)
                solved = self._solve(self._coupling[:, part].toarray())
                schur[np.ix_(self._touched, self._touched[part])] -= self._coupling.T @ solved
                if kept is not None:
                    kept[:, part] = solved
            # Away from the interface these solutions are smooth, and so of low rank.
            self._kept = None if kept is None else Tiles(kept)
        self._factor = np.linalg.cholesky(total(comm, schur))
        # Only the rows next to the interface feel it.
        self._near = np.unique(self._coupling.indices)
        self._coupling = self._coupling[self._near]

    def __call__(self, columns: np.ndarray, out: np.ndarray) -> None:
        """Collective. `out` may be `columns`."""
        right = columns[self._inner] if columns.flags.c_contiguous else _take(columns, self._inner)
        inner = self._solve(right)
        if self._size:
            load = np.zeros((self._size, columns.shape[1]))
            load[self._own] = columns[self._edge]
            load[self._touched] -= self._coupling.T @ inner[self._near]
            load = total(self._comm, load)
            shared = scipy.linalg.cho_solve((self._factor, True), load, check_finite=False)
            out[self._edge] = shared[self._own]
            if self._kept is not None:
                self._kept.subtract_product(shared[self._touched], inner)
            else:
                right[self._near] -= self._coupling @ shared[self._touched]
                inner = self._solve(right)
        if out.flags.c_contiguous:
            out[self._inner] = inner
        else:
            for column, solved in zip(out.T, inner.T, strict=True):
                column[self._inner] = solved


def _take(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``columns[rows]``, which stays column-major."""
    return np.take(columns.T, rows, axis=1).T
