"""Solves with a small sparse matrix for each column, all in one PETSc factorisation."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse

from dlr_hpc.draws import generator
from dlr_hpc.errors import RunError
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.options import PREFIX, default_options
from dlr_hpc.linalg.solver import PIVOTING, ZERO_PIVOT, direct_package
from dlr_hpc.linalg.sparse import from_local_rows, local_rows
from dlr_hpc.linalg.tall import ByWidth
from dlr_hpc.stack import MPI, PETSc

_PREFIX = f"{PREFIX}batch_"
_BACKWARD_ERROR = 1e-9


class _BlockDiagonal:
    """`count` matrices of one pattern along a diagonal, on this process alone."""

    def __init__(self, starts: np.ndarray, columns: np.ndarray, ordering: str, count: int) -> None:
        size, blocks = len(starts) - 1, np.arange(count)[:, None]
        self.values = np.zeros((count, len(columns)))
        self._csr = csr = (
            np.r_[0, (starts[1:] + len(columns) * blocks).ravel()].astype(PETSc.IntType),
            (columns + size * blocks).ravel().astype(PETSc.IntType),
            self.values.ravel(),
        )
        self._matrix = PETSc.Mat().createAIJWithArrays(size * count, csr, comm=MPI.COMM_SELF)
        self._solution, self._right = self._matrix.createVecs()
        self._ksp = self._plain = self._solver({"pc_factor_mat_ordering_type": ordering})
        self._pivoting: PETSc.KSP | None = None

    def _solver(self, options: dict[str, str]) -> PETSc.KSP:
        ksp = PETSc.KSP().create(MPI.COMM_SELF)
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        ksp.setTolerances(rtol=1e-12, atol=0.0)
        ksp.getPC().setType("lu")
        with default_options(_PREFIX, ZERO_PIVOT | options):
            ksp.setFromOptions()
        if ksp.getType() == "preonly" and (kind := ksp.getPC().getType()) not in ("lu", "cholesky"):
            raise RunError(
                f"-{_PREFIX}pc_type {kind} alone is not a solve. Add -{_PREFIX}ksp_type gmres."
            )
        return ksp

    def factorise(self, checked: bool) -> None:
        """After `values` has changed. PETSc's own LU is fast, but does not pivot."""
        self._matrix.stateIncrease()
        self._ksp = self._plain
        self._ksp.setUp()
        if checked and (package := direct_package()) and not self._is_accurate():
            self._pivoting = self._pivoting or self._solver({"pc_factor_mat_solver_type": package})
            self._ksp = self._pivoting
            with default_options(_PREFIX, PIVOTING):
                self._ksp.setUp()

    def _is_accurate(self) -> bool:
        """Whether a solve leaves each row next to nothing, beside the sizes of its terms."""
        shape = (len(self._csr[0]) - 1,) * 2
        A = scipy.sparse.csr_matrix(self._csr[::-1], shape)
        draws = np.resize(generator(0, "pivots").standard_normal(1009), shape[0])
        x = self.solve(right := A @ draws)
        return bool((abs(A @ x - right) <= _BACKWARD_ERROR * (abs(A) @ (abs(x) + 1))).all())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """With a row of `right` for each block. Not finite if one of them is singular."""
        self._right.array_w.reshape(right.shape)[...] = right
        self._ksp.solve(self._right, self._solution)
        if self._ksp.getConvergedReason() < 0 and self._ksp.getType() != "preonly":
            return np.full(right.shape, np.nan)
        return self._solution.array_r.reshape(right.shape)

    def destroy(self) -> None:
        for owner in filter(
            None, (self._plain, self._pivoting, self._solution, self._right, self._matrix)
        ):
            owner.destroy()


class BatchedSolver:
    """Column p has the matrix ``Σᵢ g[p, i] Aᵢ``, plus entries of its own.

    Each process factors its share of these whole, so they must be small. All is collective.

    Args:
        matrices: the Aᵢ.
        entries: the global rows and columns at which this process may add entries.
        multipliers: marks the local rows with no diagonal. None if all diagonals must be positive.
    """

    def __init__(
        self,
        layout: Layout,
        matrices: Sequence[PETSc.Mat],
        entries: tuple[np.ndarray, np.ndarray],
        multipliers: np.ndarray | None = None,
    ) -> None:
        self._layout, comm, size = layout, layout.comm, layout.size
        whole = [scipy.sparse.vstack(comm.allgather(local_rows(A))).tocoo() for A in matrices]
        added = [np.concatenate(comm.allgather(index)) for index in entries]
        pairs, self._definite = [*((A.row, A.col) for A in whole), added], multipliers is None
        self._order: np.ndarray | slice = slice(None)
        self._place: np.ndarray | slice = slice(None)
        if multipliers is not None and (late := np.concatenate(comm.allgather(multipliers))).any():
            rows, columns = map(np.concatenate, zip(*pairs, strict=True))
            self._order = _ordered(rows, columns, late)
            self._place = np.argsort(self._order)
        number = np.arange(size)[self._place]
        *places, extra = (number[rows] * size + number[columns] for rows, columns in pairs)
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
        ordering = "nd" if isinstance(self._order, slice) else "natural"
        self._blocks = ByWidth(
            MPI.COMM_SELF, 0, partial(_BlockDiagonal, starts, pattern % size, ordering)
        )
        self._block: _BlockDiagonal | None = None

    def _own_columns(self, rows: np.ndarray) -> np.ndarray:
        """From this process's rows of all columns to all rows of its own columns."""
        comm = self._layout.comm
        if comm.size == 1:
            return rows
        return np.vstack(comm.alltoall(np.array_split(rows, comm.size, axis=1)))

    def factorise(self, g: np.ndarray, entries: np.ndarray | None = None) -> np.ndarray:
        """For g, (P, matrices), and `entries`, (places, P).

        Returns:
            For each a number that is positive if its matrix is finite, and as definite as asked.
        """
        comm = self._layout.comm
        own = np.array_split(g, comm.size)[comm.rank]
        added = None if entries is None else self._adding @ self._own_columns(entries)
        self._block, least = None, np.empty(0)
        if len(own):
            self._block = self._blocks[len(own)]
            values = np.dot(own, self._values, out=self._block.values)
            if added is not None:
                values += added.T
            least = (
                values[:, self._diagonal].min(axis=1)
                if self._definite
                else 1.0 * np.isfinite(values.sum(axis=1))
            )
            # A failure in one block would spoil them all, and hide whose it is.
            values[~(least > 0)] = np.isin(np.arange(values.shape[1]), self._diagonal)
            self._block.factorise(checked=not self._definite)
        return np.concatenate(comm.allgather(least))

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """Local rows of the solutions, row-major."""
        comm, whole = self._layout.comm, self._own_columns(columns)
        solved = self._block.solve(whole[self._order].T).T[self._place] if self._block else whole
        if comm.size == 1:
            return np.array(solved, order="C")
        parts = comm.alltoall(np.split(solved, self._layout.offsets[1:-1]))
        return np.ascontiguousarray(np.hstack(parts))


def _ordered(rows: np.ndarray, columns: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Nested dissection, with each `late` row after its neighbours, which give it a diagonal."""
    size = len(late)
    graph = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (size, size))
    matrix = from_local_rows(MPI.COMM_SELF, graph + graph.T + scipy.sparse.eye(size), size)
    turn = np.argsort(matrix.getOrdering("nd")[0].array).astype(float)
    matrix.destroy()
    waits = late[rows] & ~late[columns]
    np.maximum.at(turn, rows[waits], turn[columns[waits]] + 0.5)
    return np.argsort(turn, kind="stable")
