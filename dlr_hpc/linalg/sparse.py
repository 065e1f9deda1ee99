"""PETSc sparse operators and solvers, applied to many columns at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import scipy.sparse

from dlr_hpc.errors import RunError
from dlr_hpc.linalg.factors import assign
from dlr_hpc.linalg.small import require_finite
from dlr_hpc.linalg.substructures import Substructures, interface
from dlr_hpc.linalg.tall import ByWidth, TallMatrix, tall_matrices
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI, PETSc

# In three dimensions a factor's memory grows as the 4/3 power of the unknowns.
_MULTIGRID_FROM = 100_000
# For a single column, PETSc's own factors solve three times as fast as MUMPS, but are slow to make.
_PLAIN_UP_TO = 200_000
# MUMPS is fastest while its copies of the right-hand sides stay in the cache.
_ENTRIES_AT_ONCE, _FEWEST_AT_ONCE = 2**18, 16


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


class _Product:
    """A sparse matrix times a tall one of a given width, with the memory for both."""

    def __init__(self, comm: MPI.Comm, matrix: PETSc.Mat, width: int) -> None:
        self.input = TallMatrix(comm, matrix.local_size[1], width)
        self.output: PETSc.Mat | None = None

    def destroy(self) -> None:
        for owner in (self.output, self.input):
            if owner is not None:
                owner.destroy()


class SparseOperator:
    """Multiplies tall matrices by a PETSc sparse matrix, which moves the ghost values."""

    def __init__(self, comm: MPI.Comm, matrix: PETSc.Mat) -> None:
        """Collective."""
        self.matrix = matrix
        rows = max(matrix.local_size)
        self._products = ByWidth(comm, rows, lambda width: _Product(comm, matrix, width))

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """Local rows of the product, column-major. Collective.

        The result is PETSc's own memory, valid until the next call: copy it to keep it.
        """
        product = self._products[columns.shape[1]]
        product.input.local[...] = columns
        product.output = self.matrix.matMult(product.input.mat, product.output)
        return product.output.getDenseArray()


@contextmanager
def _default_options(preconditioner: str, processes: int) -> Iterator[None]:
    """Ours, where the user has set none. They end with the block, to spare other solvers."""
    # Scaling does nothing for Cholesky's accuracy, and costs each solve two passes.
    defaults = {"mat_mumps_icntl_8": "0"} if preconditioner == "cholesky" else {}
    if preconditioner == "gamg":
        # Squaring and copying the matrix's graph would set a parallel run's peak memory.
        defaults["pc_gamg_aggressive_square_graph"] = "false"
        defaults["pc_gamg_low_memory_threshold_filter"] = "true"
        if processes > 1:
            # The usual product adds in order of arrival, so that no two runs are equal.
            defaults["matptap_via"] = "allatonce"
    options = PETSc.Options()
    ours = [name for name in defaults if name not in options]
    for name in ours:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in ours:
            del options[name]


class Solver:
    """Solves with a symmetric positive definite PETSc matrix, for many right-hand sides.

    It is a sparse Cholesky factorisation, or conjugate gradients with algebraic multigrid for a
    large mesh of three dimensions, unless PETSc options such as ``-pc_type`` say otherwise.
    """

    def __init__(
        self, comm: MPI.Comm, matrix: PETSc.Mat, dimension: int = 2, one_column: bool = False
    ) -> None:
        """Collective. `dimension` is the mesh's; `one_column` says that no call will have more."""
        self._comm = comm
        self._plain = one_column and dimension < 3
        self._inputs = tall_matrices(comm, matrix.local_size[0])
        self._outputs = tall_matrices(comm, matrix.local_size[0])
        self._at_once = max(_FEWEST_AT_ONCE, _ENTRIES_AT_ONCE * comm.size // max(matrix.size[0], 1))
        self._ksp = PETSc.KSP().create(comm)
        self._parts: Substructures | None = None
        self._local: Solver | None = None
        large = dimension == 3 and matrix.size[0] >= _MULTIGRID_FROM
        options = PETSc.Options()
        preconditioner = options.getString("pc_type", "gamg" if large else "cholesky")
        chosen = "ksp_type" in options or "pc_factor_mat_solver_type" in options
        if comm.size > 1 and preconditioner == "cholesky" and not chosen:
            self._split(matrix)
        if self._parts is None:
            self._set_up(matrix, preconditioner)

    def _split(self, matrix: PETSc.Mat) -> None:
        def factorise(block: scipy.sparse.csr_matrix) -> Solver:
            alone = MPI.COMM_SELF
            own = from_local_rows(alone, block, block.shape[0])
            self._local = Solver(alone, own, one_column=self._plain)
            return self._local

        rows, first = local_rows(matrix), matrix.getOwnershipRange()[0]
        if (shared := interface(self._comm, rows, first)) is not None:
            try:
                self._parts = Substructures(self._comm, rows, first, shared, factorise)
            except np.linalg.LinAlgError:
                raise _failure("the matrix is not positive definite") from None

    def _set_up(self, matrix: PETSc.Mat, preconditioner: str) -> None:
        comm, ksp = self._comm, self._ksp
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        ksp.setOperators(matrix)
        exact = preconditioner in ("cholesky", "lu")
        try:
            ksp.setType("preonly" if exact else "cg")
            ksp.setTolerances(rtol=1e-10, max_it=2000)
            ksp.getPC().setType(preconditioner)
            if exact and self._plain and comm.size == 1 and matrix.size[0] <= _PLAIN_UP_TO:
                ksp.getPC().setFactorOrdering("nd")
            elif exact:
                ksp.getPC().setFactorSolverType("mumps")
            with _default_options(preconditioner, comm.size):
                ksp.setFromOptions()
                ksp.setUp()
        except PETSc.Error as error:
            raise _failure(f"PETSc error {error.ierr} while setting up {preconditioner}") from error
        self._iterates = ksp.getType() != "preonly"
        if not (exact or self._iterates):
            raise RunError(
                f"-ksp_type preonly would apply {preconditioner} once, which is not a solve. "
                "Use -ksp_type cg."
            )
        # PETSc reports a failure only to those who ask.
        # Version 3.18 has no way to ask yet, and reports it at the first solve instead.
        failed = getattr(ksp.getPC(), "getFailedReason", lambda: 0)
        if reason := comm.allreduce(abs(failed()), MPI.MAX):
            raise _failure(f"factorisation, PETSc reason {reason}")
        self._vectors = matrix.createVecs()

    def __call__(self, columns: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Local rows of the solutions, in `out` if given, which may be `columns`. Collective."""
        out = np.empty(columns.shape, order="F") if out is None else out
        if self._parts:
            self._parts(columns, out)
        elif not self._iterates and hasattr(self._ksp, "matSolve"):  # PETSc 3.18 has none
            width, most = columns.shape[1], self._at_once
            cuts = [0, *range(most, width - most // 2, most), width]
            for start, stop in pairwise(cuts):
                inputs, solutions = self._inputs[stop - start], self._outputs[stop - start]
                assign(inputs.local, columns[:, start:stop])
                self._ksp.matSolve(inputs.mat, solutions.mat)
                self._require_converged(inputs.local)
                assign(out[:, start:stop], solutions.local)
        else:
            # One at a time: matSolve would do the same, but report on the last column only.
            solution, right = self._vectors
            for j in range(columns.shape[1]):
                right.array_w[:] = columns[:, j]
                self._ksp.solve(right, solution)
                self._require_converged(columns)
                out[:, j] = solution.array_r
        return out

    def _require_converged(self, columns: np.ndarray) -> None:
        if (reason := self._ksp.getConvergedReason()) < 0:
            require_finite(total(self._comm, columns.sum(keepdims=True)))
            raise _failure(f"PETSc reason {reason}")

    def destroy(self) -> None:
        """Free the factorisation now. Collective."""
        self._ksp.destroy()
        if self._local:
            self._local.destroy()


def _failure(cause: str) -> RunError:
    return RunError(
        f"the linear solve of a step failed ({cause}). Check that the mass and diffusion terms are "
        "positive, and any PETSc solver options."
    )
