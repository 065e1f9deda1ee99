"""PETSc sparse operators and solvers, applied to many columns at once."""

import numpy as np
import scipy.sparse

from dlr_hpc.errors import RunError
from dlr_hpc.linalg.small import require_finite
from dlr_hpc.linalg.tall import TallPool
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI, PETSc


def from_local_rows(comm: MPI.Comm, rows: scipy.sparse.spmatrix, local_columns: int) -> PETSc.Mat:
    """A PETSc matrix from each process's rows, whose columns are numbered globally. Collective."""
    csr = scipy.sparse.csr_matrix(rows)
    csr.sum_duplicates()
    return PETSc.Mat().createAIJ(
        ((csr.shape[0], None), (local_columns, csr.shape[1])),
        csr=(csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data),
        comm=comm,
    )


def local_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_matrix:
    """This process's rows of an assembled PETSc matrix; the inverse of `from_local_rows`."""
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_matrix((values, columns, starts), (len(starts) - 1, matrix.size[1]))


class SparseOperator:
    """Multiplies tall matrices by a PETSc sparse matrix, which moves the ghost values."""

    _KEPT = 4

    def __init__(self, comm: MPI.Comm, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._inputs = TallPool(comm, matrix.local_size[1])
        self._products: dict[int, PETSc.Mat] = {}

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """Local rows of the product, column-major. Collective.

        The result is PETSc's own memory, valid until the next call: copy it to keep it.
        """
        width = columns.shape[1]
        product = self.matrix.matMult(
            self._inputs.holding(columns).mat, self._products.pop(width, None)
        )
        self._products[width] = product
        if len(self._products) > self._KEPT:
            self._products.pop(next(iter(self._products))).destroy()
        return product.getDenseArray()


class Solver:
    """Solves with a symmetric positive definite PETSc matrix, for many right-hand sides.

    It is a sparse Cholesky factorisation unless PETSc options such as ``-ksp_type`` say otherwise.
    """

    def __init__(self, comm: MPI.Comm, matrix: PETSc.Mat) -> None:
        """Collective."""
        self._comm = comm
        self._inputs = TallPool(comm, matrix.local_size[0])
        self._outputs = TallPool(comm, matrix.local_size[0])
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(matrix)
        self._ksp.setType("preonly")
        self._ksp.setTolerances(rtol=1e-10)
        self._ksp.getPC().setType("cholesky")
        self._ksp.getPC().setFactorSolverType("mumps")
        self._ksp.setFromOptions()
        self._ksp.setUp()
        # PETSc reports a failure only to those who ask.
        if reason := comm.allreduce(abs(self._ksp.getPC().getFailedReason()), MPI.MAX):
            raise _failure(f"factorisation, PETSc reason {reason}")

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """Local rows of the solutions, valid until the next call. Collective."""
        solutions = self._outputs.of_width(columns.shape[1])
        self._ksp.matSolve(self._inputs.holding(columns).mat, solutions.mat)
        if (reason := self._ksp.getConvergedReason()) < 0:
            require_finite(total(self._comm, columns.sum(keepdims=True)))
            raise _failure(f"PETSc reason {reason}")
        return solutions.local

    def destroy(self) -> None:
        """Free the factorisation now. Collective."""
        self._ksp.destroy()


def _failure(cause: str) -> RunError:
    return RunError(
        f"the linear solve of a step failed ({cause}). Check that the mass and diffusion terms are "
        "positive, and any PETSc solver options."
    )
