"""Solves with one distributed PETSc matrix, for many right-hand sides."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from dlr_hpc.draws import generator
from dlr_hpc.errors import RunError, SolveFailed
from dlr_hpc.linalg.cholesky import Cholesky, Unsuited
from dlr_hpc.linalg.factors import assign
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.multigrid import BlockMultigrid
from dlr_hpc.linalg.options import PREFIX, chosen_solver_prefix, default_options, kernels_allowed
from dlr_hpc.linalg.small import require_finite
from dlr_hpc.linalg.sparse import diagonal, multiply
from dlr_hpc.linalg.tall import as_mat
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI, PETSc

# In three dimensions a factor's memory grows as the 4/3 power of the unknowns.
_MULTIGRID_FROM = 100_000
# MUMPS is fastest while its copies of the right-hand sides stay in the cache.
_ENTRIES_AT_ONCE, _FEWEST_AT_ONCE = 2**18, 16
# MatMatMult gains no more from wider blocks, and multigrid holds five copies of one.
_MULTIGRID_AT_ONCE = 8
# Any other option of the iteration, such as a monitor, needs PETSc's own loop.
_FOLLOWED_IN_BLOCKS = ("ksp_type", "ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it")
# PETSc's own threshold is absolute, and would refuse a model in small units.
ZERO_PIVOT = {"pc_factor_zeropivot": "1e-300"}
# Pivots that MUMPS puts off need more room than it foresees.
PIVOTING = ZERO_PIVOT | {"mat_mumps_icntl_14": "100"}
# Earlier versions have the call, but refuse it for a matrix that is not symmetric.
_TRANSPOSES_BLOCKS = PETSc.Sys.getVersion() >= (3, 24)
# In the plane this ordering is as good as nested dissection, and found in a tenth of the time.
_MINIMUM_FILL = {"mat_mumps_icntl_7": "2"}
_DEFAULTS = {
    "lu": ZERO_PIVOT,
    # Scaling does nothing for Cholesky's accuracy, and costs each solve two passes.
    "cholesky": ZERO_PIVOT | {"mat_mumps_icntl_8": "0"},
    "redundant": {f"redundant_{name}": value for name, value in ZERO_PIVOT.items()},
    # Squaring and copying the matrix's graph would set a parallel run's peak memory.
    "gamg": {
        "pc_gamg_aggressive_square_graph": "false",
        "pc_gamg_low_memory_threshold_filter": "true",
    },
}


def direct_package() -> str | None:
    """The best that this PETSc has to factor a distributed matrix with."""
    return next(filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")), None)


class Solver:
    """A sparse factorisation, or a Krylov method with algebraic multigrid for a large 3D mesh.

    With no `direct_package`, each process factors the whole of a small matrix, and a large one
    takes multigrid in any dimension.

    Conjugate gradients with multigrid take their columns in blocks; other iterations, one by one.

    PETSc options such as ``-dlr_pc_type`` override these, and so do those without the prefix.

    Args:
        dimension: of the mesh.
        rtol: where an iteration stops.
        layout: its variables are the fields of ``-pc_type fieldsplit``, by name.
        definite: whether it is like a diffusion. If not, the factorisation pivots, and multigrid
            is only for one variable with a symmetric matrix.

    Raises:
        SolveFailed: the matrix is singular, or an iteration does not converge.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        matrix: PETSc.Mat,
        dimension: int = 2,
        rtol: float = 1e-10,
        layout: Layout | None = None,
        definite: bool = True,
    ) -> None:
        """Collective."""
        self._comm, size = comm, matrix.size[0]
        self._at_once = max(_FEWEST_AT_ONCE, _ENTRIES_AT_ONCE * comm.size // max(size, 1))
        self._symmetric = _is_symmetric(comm, matrix)
        self._arguments = dimension, rtol, layout, definite
        if not definite:
            self._symmetric &= comm.allreduce(bool((diagonal(matrix) > 0).all()), MPI.LAND)
        scalar = definite or (self._symmetric and (layout is None or len(layout.names) == 1))
        if definite:
            matrix.setOption(PETSc.Mat.Option.SPD, self._symmetric)
        elif self._symmetric:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        prefix = PREFIX if (chosen := chosen_solver_prefix()) is None else chosen
        package, krylov = direct_package(), "cg" if self._symmetric else "gmres"
        usual = "cholesky" if self._symmetric and package == "mumps" else "lu"
        if package is None and comm.size > 1:
            usual = "redundant"
        if scalar and (dimension == 3 or usual == "redundant") and size >= _MULTIGRID_FROM:
            usual = "gamg"
        kind = PETSc.Options(prefix or None).getString("pc_type", usual)
        exact = kind in ("cholesky", "lu") or kind == usual == "redundant"

        self.ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(prefix or None)
        ksp.setOperators(matrix)
        try:
            krylov = "fgmres" if kind == "fieldsplit" else krylov
            ksp.setType("preonly" if exact else krylov)
            ksp.setTolerances(rtol=rtol, atol=0.0, max_it=2000)
            ksp.getPC().setType(kind)
            if exact and package:
                ksp.getPC().setFactorSolverType(package)
            if kind == "fieldsplit" and layout:
                _name_fields(ksp.getPC(), layout)
            defaults = PIVOTING if kind in ("cholesky", "lu") and not definite else None
            ordering = _MINIMUM_FILL if dimension < 3 and comm.size == 1 else {}
            with default_options(prefix, (defaults or _DEFAULTS.get(kind, {})) | ordering):
                ksp.setFromOptions()
                ksp.setUp()
        except PETSc.Error as error:
            raise RunError(
                f"PETSc error {error.ierr} while setting up {kind}. Check the PETSc solver options."
            ) from error
        self.iterates = ksp.getType() != "preonly"
        if not (exact or self.iterates):
            raise RunError(
                f"-ksp_type preonly would apply {kind} once, which is not a solve. "
                f"Use -ksp_type {krylov}."
            )
        # PETSc reports a failure only to those who ask.
        # Version 3.18 has no way to ask yet, and reports it at the first solve instead.
        failed = getattr(ksp.getPC(), "getFailedReason", lambda: 0)
        if reason := comm.allreduce(abs(failed()), MPI.MAX):
            ksp.destroy()
            raise _failure(f"factorisation, PETSc reason {reason}")
        self._vectors = matrix.createVecs()
        self._of_transpose: Solver | None = None
        self._multigrid: BlockMultigrid | None = None
        self._blocks_untried = self._symmetric and _suits_blocks(ksp, prefix)

    def __call__(
        self, columns: np.ndarray, out: np.ndarray | None = None, transposed: bool = False
    ) -> np.ndarray:
        """Local rows of the solutions, in `out` if given, which may be `columns`. Collective."""
        out = np.empty(columns.shape, order="F") if out is None else out
        transposed = transposed and not self._symmetric
        # Asked for the transpose, this package gives a wrong answer and no error.
        pc = self.ksp.getPC()
        if transposed and (
            pc.getFactorSolverType() == "superlu_dist" or pc.getType() == "fieldsplit"
        ):
            if self._of_transpose is None:
                transpose = self.ksp.getOperators()[0].transpose(PETSc.Mat())
                self._of_transpose = Solver(self._comm, transpose, *self._arguments)
                transpose.destroy()
            return self._of_transpose(columns, out)
        # matSolve would iterate column by column too, but report on the last only.
        in_blocks = getattr(self.ksp, "matSolveTranspose" if transposed else "matSolve", None)
        if self.iterates or not in_blocks or (transposed and not _TRANSPOSES_BLOCKS):
            solution, right = self._vectors
            for j in self._left_by_multigrid(columns, out):
                right.array_w[:] = columns[:, j]
                (self.ksp.solveTranspose if transposed else self.ksp.solve)(right, solution)
                self._require_converged(columns)
                out[:, j] = solution.array_r
            return out
        width, most = columns.shape[1], self._at_once
        for start, stop in pairwise([0, *range(most, width - most // 2, most), width]):
            right, solutions = (np.empty((len(out), stop - start), order="F") for _ in range(2))
            assign(right, columns[:, start:stop])
            with as_mat(self._comm, right) as B, as_mat(self._comm, solutions) as X:
                in_blocks(B, X)
            self._require_converged(right)
            assign(out[:, start:stop], solutions)
        return out

    def _left_by_multigrid(self, columns: np.ndarray, out: np.ndarray) -> Iterator[int]:
        """Solve what can be in blocks. The KSP takes the other columns, and says why they fail."""
        width = columns.shape[1]
        if width > 1 and self._blocks_untried:
            self._blocks_untried, multigrid = False, BlockMultigrid(self._comm, self.ksp)
            if multigrid.faithful:
                self._multigrid = multigrid
            else:
                multigrid.destroy()
        if width < 2 or not self._multigrid:
            yield from range(width)
            return
        for start in range(0, width, _MULTIGRID_AT_ONCE):
            some = slice(start, start + _MULTIGRID_AT_ONCE)
            solutions, converged = self._multigrid(columns[:, some])
            np.copyto(out[:, some], solutions, where=converged)
            yield from (start + np.flatnonzero(~converged)).tolist()

    def _require_converged(self, columns: np.ndarray) -> None:
        if (reason := self.ksp.getConvergedReason()) < 0:
            require_finite(total(self._comm, columns.sum(keepdims=True)))
            raise _failure(f"PETSc reason {reason}")

    def destroy(self) -> None:
        """Free the factorisation now. Collective."""
        if self._of_transpose:
            self._of_transpose.destroy()
        if self._multigrid:
            self._multigrid.destroy()
        for owner in (self.ksp, *self._vectors):
            owner.destroy()


def block_solver(
    layout: Layout, matrix: PETSc.Mat, dimension: int, rtol: float, definite: bool
) -> Solver | Cholesky:
    """A `Solver`, or the kernel if that is faster and the user has chosen none. Collective."""
    is_free = kernels_allowed() and chosen_solver_prefix() is None
    if is_free and definite and dimension < 3 and _is_symmetric(layout.comm, matrix):
        with suppress(Unsuited):
            return Cholesky(layout, matrix)
    return Solver(layout.comm, matrix, dimension, rtol, layout, definite)


def _suits_blocks(ksp: PETSc.KSP, prefix: str) -> bool:
    names = [name.lower() for name in PETSc.Options().getAll()]
    own = [name.removeprefix(prefix) for name in names if name.startswith(prefix)]
    return (ksp.getType(), ksp.getPC().getType()) == ("cg", "gamg") and all(
        name in _FOLLOWED_IN_BLOCKS for name in own if name.startswith(("ksp_", "mg_"))
    )


def _name_fields(pc: PETSc.PC, layout: Layout) -> None:
    first = int(layout.offsets[layout.comm.rank])
    for name, rows in zip(layout.names, layout.blocks, strict=True):
        own = PETSc.IS().createStride(rows.stop - rows.start, first + rows.start, 1, layout.comm)
        pc.setFieldSplitIS((re.sub(r"\W", "_", name), own))
        own.destroy()


def _is_symmetric(comm: MPI.Comm, matrix: PETSc.Mat) -> bool:
    """To rounding, once it is scaled to a unit diagonal."""
    sizes = np.sqrt(abs(diagonal(matrix)))[:, None]
    sizes[sizes == 0] = 1.0
    probe = generator(0, "symmetry", comm.rank).standard_normal(sizes.shape) / sizes
    skew = multiply(comm, matrix, probe) - multiply(comm, matrix, probe, transposed=True)
    return comm.allreduce(bool((abs(skew) <= 1e-10 * sizes).all()), MPI.LAND)


def _failure(cause: str) -> SolveFailed:
    return SolveFailed(
        f"the linear solve of a step failed ({cause}). Check that the mass and diffusion terms are "
        "positive, and any PETSc solver options."
    )
