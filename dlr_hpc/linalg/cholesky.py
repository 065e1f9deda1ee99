"""A Cholesky factorisation whose solves with a few columns cost as much as with one.

A call of MUMPS costs seven columns by itself. This is the context of a PETSc preconditioner of
the type ``python``.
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


class Cholesky:
    """Of a symmetric PETSc matrix of a fixed pattern, by substructuring. All is collective.

    A kernel eliminates each process's interior. That leaves a dense matrix on the interface: the
    rows that an earlier process reads.

    Attributes:
        failed: whether the matrix is not positive definite, or its interface is too large.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._comm, self.failed = layout, layout.comm, False
        self._kernel: _native.Cholesky | None = None

    def _analyse(self, own: Rows) -> _native.Cholesky | None:
        """It reads only the pattern, so that a factor does not depend on earlier matrices."""
        layout = self._layout
        places = Rows((np.arange(own.nnz), own.indices, own.indptr), own.shape)
        numbers, places, self._count = _interface(layout, places)
        room = (_ENTRIES_OF_ROW * layout.size / self._comm.size) ** 0.5
        if self._count > np.clip(room, _ALWAYS_ON_INTERFACE, _MOST_ON_INTERFACE):
            return None
        interior, kept = np.flatnonzero(numbers < 0), np.flatnonzero(numbers >= 0)
        self._kept, turn = numbers[kept], np.empty(len(numbers), np.int32)
        self._read = places.data if len(kept) or places.nnz < own.nnz else slice(None)
        self._between = places[kept[kept < layout.local_size]][:, kept].tocoo()
        inside = places[interior][:, interior] if len(kept) else places
        turn[np.r_[interior[_dissection(inside)], kept]] = np.arange(len(numbers))
        starts, columns = (index.astype(np.int32) for index in (places.indptr, places.indices))
        return _native.Cholesky(starts, columns, turn, len(interior))

    def setUp(self, pc: PETSc.PC) -> None:
        own = local_rows(pc.getOperators()[1])
        self._kernel = self._kernel or self._analyse(own)
        if self._kernel is None:
            self.failed = True
            return
        taken = np.zeros((len(self._kept), len(self._kept)))
        is_positive = self._kernel.factorise(own.data[self._read], taken)
        taken += np.tril(taken, -1).T
        taken[self._between.row, self._between.col] += own.data[self._between.data]
        self._root, failed = np.zeros((self._count, self._count)), False
        if self._count:
            self._root[np.ix_(self._kept, self._kept)] = taken
            self._root, failed = lapack.dpotrf(total(self._comm, self._root).T, overwrite_a=True)
        self.failed = not self._comm.allreduce(is_positive and not failed, MPI.LAND)

    def apply(self, pc: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._solve(right.array_r[:, None], solution.array_w[:, None])

    applyTranspose = apply

    def matApply(self, pc: PETSc.PC, right: PETSc.Mat, solutions: PETSc.Mat) -> None:
        self._solve(right.getDenseArray(readonly=True), solutions.getDenseArray())

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  multifrontal Cholesky, {self._count} rows between processes\n")

    def _solve(self, columns: np.ndarray, out: np.ndarray) -> None:
        assert self._kernel
        for first in range(0, columns.shape[1], _native.lanes()):
            some = slice(first, first + _native.lanes())
            left = np.empty((len(self._kept), columns[:, some].shape[1]))
            self._kernel.forward(columns[:, some], left)
            if self._count:
                right = np.zeros((self._count, left.shape[1]))
                right[self._kept] = left
                left = lapack.dpotrs(self._root, total(self._comm, right))[0][self._kept]
            self._kernel.backward(left, out[:, some])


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
    matrix = from_local_rows(MPI.COMM_SELF, graph.astype(float), graph.shape[0])
    matrix.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, False)
    order = matrix.getOrdering("nd")[0].array.copy()
    matrix.destroy()
    return order
