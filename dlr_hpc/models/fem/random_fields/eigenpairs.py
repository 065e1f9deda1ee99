"""Leading eigenpairs of a dense symmetric matrix, with no arbitrary sign or rotation left."""

from collections.abc import Callable

import numpy as np

from dlr_hpc.draws import generator
from dlr_hpc.stack import PETSc, SLEPc

# Eigenvalues below this part of the largest are rounding errors.
NOISE = 1e-13
# Eigenvalues this close, relative to their size, count as equal.
_TIE = 1e-7
_MOST_SEARCHES = 6


def leading_eigenpairs(
    matrix: np.ndarray, count: int, probes: Callable[[int], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues and their unit vectors. Local.

    ``probes(m)`` gives m vectors in general position. The basis of an eigenspace of dimension m
    is their projection, orthonormalised, so that rounding errors cannot choose it.
    """
    values, vectors = _with_all_ties(matrix, count)
    gaps = -np.diff(values) > _TIE * np.abs(values[1:]) + NOISE * values[0]
    for space in np.split(np.arange(len(values)), np.flatnonzero(gaps) + 1):
        if len(wanted := space[space < count]):
            rotation, triangle = np.linalg.qr(vectors[:, space].T @ probes(len(wanted)))
            vectors[:, wanted] = vectors[:, space] @ (
                rotation * np.copysign(1, triangle.diagonal())
            )
    return values[:count], vectors[:, :count]


def _with_all_ties(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A Krylov method can miss copies of an eigenvalue, so search the rest until none is left."""
    size = len(matrix)
    if size > max(100, 6 * count):
        values, vectors = _solve(matrix, count + 1, 0)
        for search in range(1, _MOST_SEARCHES):
            if len(values) < count:
                break
            more, directions = _solve(matrix - (vectors * values) @ vectors.T, 1, search)
            if not len(more):
                break
            if more[0] < max(values[count - 1] * (1 - 10 * _TIE), NOISE * values[0]):
                return values, vectors
            values = np.concatenate([values, more])
            order = np.argsort(-values)
            values, vectors = values[order], np.hstack([vectors, directions])[:, order]
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def _solve(matrix: np.ndarray, count: int, search: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs that converged, largest first."""
    comm = PETSc.COMM_SELF
    # The transpose has PETSc's memory order, and the same entries.
    operator = PETSc.Mat().createDense(matrix.shape, array=np.asfortranarray(matrix.T), comm=comm)
    vector = operator.createVecRight()
    vector.array[:] = generator(0, "eigenvector start", search).standard_normal(len(matrix))
    solver = SLEPc.EPS().create(comm)
    solver.setOperators(operator)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    solver.setDimensions(count, min(len(matrix), 2 * count + 20))
    solver.setTolerances(1e-12, 30)
    solver.setInitialSpace(vector)
    solver.solve()
    values = np.empty(solver.getConverged())
    vectors = np.empty((len(matrix), len(values)))
    for i in range(len(values)):
        values[i] = solver.getEigenpair(i, vector).real
        vectors[:, i] = vector.array_r
    for temporary in (solver, vector, operator):
        temporary.destroy()
    return values, vectors
