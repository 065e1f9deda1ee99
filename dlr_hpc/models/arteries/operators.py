"""The scheme with its linear stencils as PETSc matrices, and kernels only between them."""

import numpy as np
import scipy.sparse

from dlr_hpc.kernels._native import Arteries
from dlr_hpc.linalg.sparse import SparseOperator, from_local_rows
from dlr_hpc.models.arteries.grid import Grid
from dlr_hpc.models.arteries.kernel import Failure
from dlr_hpc.stack import MPI


def local_operator(matrix: scipy.sparse.spmatrix) -> SparseOperator:
    """A PETSc matrix on this process alone."""
    return SparseOperator(MPI.COMM_SELF, from_local_rows(MPI.COMM_SELF, matrix, matrix.shape[1]))


class StencilOperators:
    """Differences, then limiter and fluxes, then divergence, on the owned and the ghost cells."""

    def __init__(self, grid: Grid, kernel: Arteries) -> None:
        self._kernel = kernel
        self._differences = local_operator(_differences(grid))
        self._divergence = local_operator(_divergence(grid))

    def residual(
        self, inlet: float, X: np.ndarray, ghosts: np.ndarray, theta: np.ndarray, out: np.ndarray
    ) -> Failure | None:
        """Local."""
        points = np.empty((self._differences.matrix.size[1], X.shape[1]), order="F")
        fluxes = np.empty((self._divergence.matrix.size[1], X.shape[1]), order="F")
        self._kernel.points(X, ghosts, points)
        failure = self._kernel.fluxes(inlet, X, ghosts, theta, self._differences(points), fluxes)
        if failure is None:
            out[...] = self._divergence(fluxes)
        return failure


def _pick(columns: np.ndarray, width: int) -> scipy.sparse.csr_matrix:
    return scipy.sparse.identity(width, format="csr")[columns]


def _differences(grid: Grid) -> scipy.sparse.spmatrix:
    """From pressure and velocity to their differences behind and ahead of each local cell."""
    centre = np.concatenate([np.clip(np.arange(a, b), a + 1, b - 2) for _, a, b in grid.stretches])
    before, at, after = (_pick(centre + shift, len(centre)) for shift in (-1, 0, 1))
    both = scipy.sparse.vstack([at - before, after - at])
    return scipy.sparse.block_diag([both, both])


def _divergence(grid: Grid) -> scipy.sparse.spmatrix:
    """From the two fluxes at the faces, friction and the outlets' rates to the residual."""
    cells = grid.first_owned + np.arange(len(grid.owned))
    begins = [stretch.begin for stretch in grid.stretches]
    # Each stretch has one face more than it has cells.
    proximal = cells + np.searchsorted(begins, cells, side="right") - 1
    faces = len(grid.local) + len(begins)
    # The kernel gives twice the fluxes.
    per_flux = scipy.sparse.diags(0.5 / grid.sizes[grid.vessel_of(grid.owned)])
    net_inflow = per_flux @ (_pick(proximal, faces) - _pick(proximal + 1, faces))
    with_friction = scipy.sparse.hstack([net_inflow, _pick(cells, len(grid.local))])
    outlets = scipy.sparse.identity(len(grid.stateful))
    return scipy.sparse.block_diag([net_inflow, with_friction, outlets])
