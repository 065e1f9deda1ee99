"""Solves with a small sparse matrix for each column, all in one PETSc factorisation."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse

from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.options import PREFIX, default_options
from dlr_hpc.linalg.solver import ZERO_PIVOT
from dlr_hpc.linalg.sparse import local_rows
from dlr_hpc.linalg.tall import ByWidth
from dlr_hpc.stack import MPI, PETSc

_PREFIX = f"{PREFIX}batch_"


class _BlockDiagonal:
    """`count` matrices of one pattern along a diagonal, on this process alone."""

    def __init__(self, starts: np.ndarray, columns: np.ndarray, count: int) -> None:
        size, blocks = len(starts) - 1, np.arange(count)[:, None]
        self.values = np.zeros((count, len(columns)))
        csr = (
            np.r_[0, (starts[1:] + len(columns) * blocks).ravel()].astype(PETSc.IntType),
            (columns + size * blocks).ravel().astype(PETSc.IntType),
            self.values.ravel(),
        )
        self._matrix = PETSc.Mat().createAIJWithArrays(size * count, csr, comm=MPI.COMM_SELF)
        self._solution, self._right = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(MPI.COMM_SELF)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("preonly")
        self._ksp.getPC().setType("lu")
        with default_options(_PREFIX, ZERO_PIVOT):
            self._ksp.setFromOptions()

    def factorise(self) -> None:
        """After `values` has changed."""
        self._matrix.stateIncrease()
        self._ksp.setUp()

    def solve(self, right: np.ndarray) -> np.ndarray:
        """With a row of `right` for each block. Not finite if one of them is singular."""
        self._right.array_w.reshape(right.shape)[...] = right
        self._ksp.solve(self._right, self._solution)
        return self._solution.array_r.reshape(right.shape)

    def destroy(self) -> None:
        for owner in (self._ksp, self._solution, self._right, self._matrix):
            owner.destroy()


class BatchedSolver:
    """Column p has the matrix ``Σᵢ g[p, i] Aᵢ``, plus entries of its own.

    Each process factors its share of these whole, so they must be small. All is collective.

    Args:
        matrices: the Aᵢ.
        entries: the global rows and columns at which this process may add entries.
    """

    def __init__(
        self, layout: Layout, matrices: Sequence[PETSc.Mat], entries: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self._layout, comm, size = layout, layout.comm, layout.size
        whole = [scipy.sparse.vstack(comm.allgather(local_rows(A))).tocoo() for A in matrices]
        places = [A.row.astype(np.int64) * size + A.col for A in whole]
        extra = np.concatenate(comm.allgather(entries[0].astype(np.int64) * size + entries[1]))
        diagonal = np.arange(size) * (size + 1)
        pattern = np.unique(np.concatenate([diagonal, extra, *places]))
        self._diagonal = np.searchsorted(pattern, diagonal)
        self._values = np.zeros((len(matrices), len(pattern)))
        for values, A, at in zip(self._values, whole, places, strict=True):
            values[np.searchsorted(pattern, at)] = A.data
        self._adding = scipy.sparse.csr_matrix(
            (np.ones(len(extra)), (np.searchsorted(pattern, extra), np.arange(len(extra)))),
            (len(pattern), len(extra)),
        )
        starts = np.searchsorted(pattern, np.arange(size + 1) * size)
        self._blocks = ByWidth(MPI.COMM_SELF, 0, partial(_BlockDiagonal, starts, pattern % size))
        self._block: _BlockDiagonal | None = None

    def _own_columns(self, rows: np.ndarray) -> np.ndarray:
        """From this process's rows of all columns to all rows of its own columns."""
        comm = self._layout.comm
        if comm.size == 1:
            return rows
        return np.vstack(comm.alltoall(np.array_split(rows, comm.size, axis=1)))

    def factorise(self, g: np.ndarray, entries: np.ndarray | None = None) -> np.ndarray:
        """For g, (P, matrices), and `entries`, (places, P). Gives each least diagonal entry."""
        comm = self._layout.comm
        own = np.array_split(g, comm.size)[comm.rank]
        added = None if entries is None else self._adding @ self._own_columns(entries)
        self._block, least = None, np.empty(0)
        if len(own):
            self._block = self._blocks[len(own)]
            values = np.dot(own, self._values, out=self._block.values)
            if added is not None:
                values += added.T
            least = values[:, self._diagonal].min(axis=1)
            # A failure in one block would spoil them all, and hide whose it is.
            values[~(least > 0)] = np.isin(np.arange(values.shape[1]), self._diagonal)
            self._block.factorise()
        return np.concatenate(comm.allgather(least))

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """Local rows of the solutions, row-major."""
        comm, whole = self._layout.comm, self._own_columns(columns)
        solved = self._block.solve(whole.T).T if self._block else whole
        if comm.size == 1:
            return np.array(solved, order="C")
        parts = comm.alltoall(np.split(solved, self._layout.offsets[1:-1]))
        return np.ascontiguousarray(np.hstack(parts))
