"""Conjugate gradients with PETSc's multigrid, on a block of columns at once.

PCMatApply gains nothing, because the smoothers take its columns one by one. But two steps of
Chebyshev with Jacobi are a product with a matrix of the level's own pattern. So the same V-cycle
can be made of MatMatMult alone, which reads each entry once for several columns.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np

from dlr_hpc.draws import generator
from dlr_hpc.linalg.tall import as_mat
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI, PETSc

_Action = Callable[[], object]
_VectorCall = Callable[[PETSc.Vec, PETSc.Vec], object]


class _Level(NamedTuple):
    matrix: PETSc.Mat
    smoother: PETSc.Mat
    up: PETSc.Mat
    down: PETSc.Mat


class BlockMultigrid:
    """Takes the steps that a KSP of the type CG with GAMG would. Every method is collective.

    Attributes:
        faithful: whether the cycle is PETSc's. Other options or versions may give it another.
    """

    def __init__(self, comm: MPI.Comm, ksp: PETSc.KSP) -> None:
        self._comm, self._ksp, pc = comm, ksp, ksp.getPC()
        self._matrix, self._coarsest = ksp.getOperators()[0], pc.getMGCoarseSolve()
        self._levels: list[_Level] = []
        for number in range(1, pc.getMGLevels()):
            smoother, up = pc.getMGSmoother(number), pc.getMGInterpolation(number)
            matrix, down = smoother.getOperators()[0], up.transpose(PETSc.Mat())
            self._levels.append(_Level(matrix, _as_matrix(comm, smoother), up, down))
        right = _draws(comm, self._matrix)
        theirs, ours = _applied(self._matrix, pc.apply, right), np.empty_like(right)
        with ExitStack() as stack:
            self._cycle(stack, self._levels, right, ours)()
        miss, size = _dots(comm, (ours - theirs,) * 2, (theirs, theirs))[:, 0]
        self.faithful = bool(miss <= 1e-18 * size)

    def __call__(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Local rows of the solutions, and which of them met the KSP's tolerances."""
        comm, (rtol, atol, dtol, most) = self._comm, self._ksp.getTolerances()
        R = np.array(columns, float, order="F")
        X, Z, D = (np.zeros(R.shape, order="F") for _ in range(3))
        with ExitStack() as stack, np.errstate(all="ignore"):
            precondition = self._cycle(stack, self._levels, R, Z)
            multiply = self._product(stack, self._matrix, D, Z)
            precondition()
            rz, squares = _dots(comm, (R, Z), (Z, Z))
            norms = first = np.sqrt(squares)
            goal, beta = np.maximum(rtol * first, atol), np.zeros(len(rz))
            going = norms > goal
            for _ in range(most):
                if not going.any():
                    break
                D *= beta
                D += Z
                multiply()
                (curvature,) = _dots(comm, (D, Z))
                going &= (curvature > 0) & (rz > 0)
                # A column that has stopped stays as it is, and so does not depend on the others.
                alpha = np.where(going, rz / curvature, 0.0)
                R -= np.multiply(Z, alpha, out=Z)
                X += np.multiply(D, alpha, out=Z)
                precondition()
                before, (rz, squares) = rz, _dots(comm, (R, Z), (Z, Z))
                norms = np.where(going, np.sqrt(squares), norms)
                going &= (norms > goal) & (norms < dtol * first)
                beta = np.where(going, rz / before, 0.0)
        return X, np.isfinite(first) & (norms <= goal)

    def _product(
        self, stack: ExitStack, matrix: PETSc.Mat, columns: np.ndarray, out: np.ndarray
    ) -> _Action:
        # MatMatMult crashes on a process that has rows but no columns, as by a gathered level.
        rows, own_columns = matrix.local_size
        if self._comm.allreduce(rows > 0 and own_columns == 0, MPI.LOR):
            return _by_column(stack, matrix, matrix.mult, columns, out)
        # PETSc keeps a product's messages with its result, so each needs a Mat of its own.
        B, C = (stack.enter_context(as_mat(self._comm, tall)) for tall in (columns, out))
        return partial(matrix.matMult, B, C)

    def _cycle(
        self, stack: ExitStack, levels: list[_Level], B: np.ndarray, X: np.ndarray
    ) -> _Action:
        """What puts the cycle's answer to B in X, for as long as the stack is open."""
        if not levels:
            return _by_column(stack, self._coarsest.getOperators()[0], self._coarsest.solve, B, X)
        level, product = levels[-1], partial(self._product, stack)
        residual, change = (np.zeros(B.shape, order="F") for _ in range(2))
        shape = level.down.local_size[0], B.shape[1]
        coarse_B, coarse_X = (np.zeros(shape, order="F") for _ in range(2))
        find_residual: list[_Action] = [
            product(level.matrix, X, residual),
            partial(np.subtract, B, residual, out=residual),
        ]
        correct = partial(np.add, X, change, out=X)
        actions: list[_Action] = [
            product(level.smoother, B, X),
            *find_residual,
            product(level.down, residual, coarse_B),
            self._cycle(stack, levels[:-1], coarse_B, coarse_X),
            product(level.up, coarse_X, change),
            correct,
            *find_residual,
            product(level.smoother, residual, change),
            correct,
        ]
        return lambda: [action() for action in actions]

    def destroy(self) -> None:
        """Drop what this holds. The KSP stays as it was."""
        for level in self._levels:
            for matrix in level:
                matrix.destroy()
        self._matrix.destroy()
        self._coarsest.destroy()


def _as_matrix(comm: MPI.Comm, smoother: PETSc.KSP) -> PETSc.Mat:
    """``a J + b J A J``, for Jacobi's J. PETSc does not tell a and b, so a trial must."""
    A = smoother.getOperators()[0]
    right = _draws(comm, A)
    smoothed = _applied(A, smoother.solve, right)
    J = _applied(A, smoother.getPC().apply, np.ones_like(right))
    terms = J * right, J * _applied(A, A.mult, J * right)
    sums = _dots(comm, *((row, column) for row in terms for column in (*terms, smoothed)))
    system = np.nan_to_num(sums.reshape(2, 3), posinf=0.0, neginf=0.0)
    a, b = np.linalg.lstsq(system[:, :2], system[:, 2], rcond=None)[0]
    matrix, scales = A.copy(), A.createVecLeft()
    scales.array_w[:] = J[:, 0]
    matrix.diagonalScale(scales, scales)
    matrix.scale(b)
    scales.scale(a)
    matrix.setDiagonal(scales, addv=True)
    scales.destroy()
    return matrix


def _draws(comm: MPI.Comm, matrix: PETSc.Mat) -> np.ndarray:
    return generator(0, "multigrid", comm.rank).standard_normal((matrix.local_size[0], 1))


def _by_column(
    stack: ExitStack, matrix: PETSc.Mat, call: _VectorCall, columns: np.ndarray, out: np.ndarray
) -> _Action:
    """What applies a call for the matrix's vectors to each column, from a start at zero."""
    given, found = matrix.createVecs()
    stack.callback(given.destroy)
    stack.callback(found.destroy)

    def action() -> None:
        for j in range(columns.shape[1]):
            given.array_w[:], found.array_w[:] = columns[:, j], 0.0
            call(given, found)
            out[:, j] = found.array_r

    return action


def _applied(matrix: PETSc.Mat, call: _VectorCall, columns: np.ndarray) -> np.ndarray:
    with ExitStack() as stack:
        _by_column(stack, matrix, call, columns, out := np.empty_like(columns))()
    return out


def _dots(comm: MPI.Comm, *pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """For each pair, the products of each column with its fellow."""
    return total(comm, np.array([np.einsum("ij,ij->j", *pair) for pair in pairs]))
