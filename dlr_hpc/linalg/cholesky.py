"""A Cholesky factorisation whose solves with a few columns cost as much as with one.

A basis gains three or four columns at a time, and a call of MUMPS costs seven columns by itself.
"""

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from dlr_hpc.kernels import _native
from dlr_hpc.linalg.ghosts import Ghosts
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.sparse import Rows, from_local_rows, local_rows
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI, PETSc

# Every process holds the interface's matrix, which must not outweigh its own factor by far.
_MOST_ON_INTERFACE, _ALWAYS_ON_INTERFACE, _ENTRIES_OF_ROW = 4000, 1000, 150
_SOLVE_EVENT = PETSc.Log.Event("DLR MatMatSolve")


class Unsuited(Exception):
    """The matrix is not positive definite, or its interface is too large. On every process."""


class Cholesky:
    """Of a symmetric PETSc matrix, by substructuring. All is collective.

    A kernel eliminates each process's interior. That leaves a dense matrix on the interface: the
    rows that an earlier process reads.
    """

    def __init__(self, layout: Layout, matrix: PETSc.Mat) -> None:
        self._comm = comm = layout.comm
        own = local_rows(matrix)
        own.eliminate_zeros()
        numbers, own, count = _interface(layout, own)
        room = (_ENTRIES_OF_ROW * layout.size / comm.size) ** 0.5
        if count > np.clip(room, _ALWAYS_ON_INTERFACE, _MOST_ON_INTERFACE):
            raise Unsuited

        interior, kept = np.flatnonzero(numbers < 0), np.flatnonzero(numbers >= 0)
        self._kept, turn = numbers[kept], np.empty(len(numbers), np.int32)
        inside = own[interior][:, interior] if len(kept) else own
        turn[np.r_[interior[_dissection(inside)], kept]] = np.arange(len(numbers))
        self._kernel, taken = _native.Cholesky(), np.zeros((len(kept), len(kept)))
        starts, columns = (index.astype(np.int32) for index in (own.indptr, own.indices))
        is_positive = self._kernel.factorise(starts, columns, own.data, turn, taken)

        mine, schur = kept[kept < layout.local_size], np.zeros((count, count))
        taken += np.tril(taken, -1).T
        taken[: len(mine)] += own[mine][:, kept].toarray()
        schur[np.ix_(self._kept, self._kept)] = taken
        self._root, failed = schur, False
        if count:
            self._root, failed = lapack.dpotrf(total(comm, schur).T, overwrite_a=True)
        if not comm.allreduce(is_positive and not failed, MPI.LAND):
            raise Unsuited

    def __call__(
        self, columns: np.ndarray, out: np.ndarray | None = None, transposed: bool = False
    ) -> np.ndarray:
        """As `Solver`."""
        out = np.empty(columns.shape, order="F") if out is None else out
        _SOLVE_EVENT.begin()
        for first in range(0, columns.shape[1], _native.lanes()):
            some = slice(first, first + _native.lanes())
            left = np.empty((len(self._kept), columns[:, some].shape[1]))
            self._kernel.forward(columns[:, some], left)
            if len(self._root):
                right = np.zeros((len(self._root), left.shape[1]))
                right[self._kept] = left
                left = lapack.dpotrs(self._root, total(self._comm, right))[0][self._kept]
            self._kernel.backward(left, out[:, some])
        _SOLVE_EVENT.end()
        return out

    def destroy(self) -> None:
        del self._kernel


def _interface(layout: Layout, own: Rows) -> tuple[np.ndarray, Rows, int]:
    """The rows that an earlier process reads.

    Returns:
        Each local row's number among them or -1, and then the numbers of the ghosts among them;
        `own` with a column for each of those; and how many there are on all processes.
    """
    comm, size = layout.comm, layout.local_size
    ghosts = Ghosts(layout, own.indices)
    own = Rows((own.data, ghosts.locate(own.indices), own.indptr), (size, ghosts.size))
    is_later = ghosts.global_rows >= layout.offsets[comm.rank + 1]
    is_read = ghosts.collected(1.0 * is_later[:, None])[:, 0] > 0
    counts = comm.allgather(np.count_nonzero(is_read))
    numbers = np.where(is_read, sum(counts[: comm.rank]) + np.cumsum(is_read), 0) - 1.0
    numbers = ghosts.extended(numbers[:, None])[:, 0].astype(int)
    ghosts.destroy()
    # The others' interior enters by their own rows.
    wanted = np.flatnonzero((np.arange(len(numbers)) < size) | (numbers >= 0))
    return numbers[wanted], own[:, wanted] if len(wanted) < len(numbers) else own, sum(counts)


def _dissection(graph: scipy.sparse.csr_matrix) -> np.ndarray:
    """PETSc's nested dissection of its rows."""
    if not graph.shape[0]:
        return np.empty(0, int)
    matrix = from_local_rows(MPI.COMM_SELF, graph, graph.shape[0])
    matrix.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, False)
    order = matrix.getOrdering("nd")[0].array.copy()
    matrix.destroy()
    return order
