"""QR factorisations of tall matrices whose rows are split over processes."""

import numpy as np

from dlr_hpc.kernels import _native
from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import aligned, side_by_side
from dlr_hpc.linalg.tall import ByWidth
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI, PETSc, SLEPc


class _Workspace:
    """The memory of a TSQR of one shape, and its two levels."""

    # With fewer rows than this for each column and lane, the first level saves nothing.
    _WORTHWHILE = 3

    def __init__(self, comm: MPI.Comm, rows: int, width: int, lanes: int) -> None:
        self.matrix = aligned(rows, width)
        self._lanes = lanes if rows >= self._WORTHWHILE * lanes * width else 0
        self._taus = np.empty((rows // 6 + 2 * lanes if self._lanes else 0, width))
        self.vectors = SLEPc.BV().create(comm)
        self.vectors.setSizes((lanes * width + rows % lanes if self._lanes else rows, None), width)
        self.vectors.setType("mat")
        self.vectors.setOrthogonalization(block=SLEPc.BV.OrthogBlockType.TSQR)
        top = self.vectors.getMat()
        self._top = top.getDenseArray()
        self.vectors.restoreMat(top)
        self._r = np.zeros((width, width), order="F")
        self._triangle = PETSc.Mat().createDense(self._r.shape, array=self._r, comm=MPI.COMM_SELF)

    def factor(self) -> np.ndarray:
        """Turn `matrix` into Q, and return R."""
        if self._lanes:
            _native.reduce_lanes(self.matrix, self._top, self._taus, self._lanes)
            self.vectors.orthogonalize(self._triangle)
            _native.expand_lanes(self.matrix, self._top, self._taus, self._lanes)
        else:
            self._top[...] = self.matrix
            self.vectors.orthogonalize(self._triangle)
            self.matrix[...] = self._top
        return self._r.copy()

    def destroy(self) -> None:
        self.vectors.destroy()


class TSQR:
    """Householder TSQR for matrices with the same split of rows. Stable for any input.

    A kernel reduces each process's rows to a triangle for each vector lane, and SLEPc factors the
    triangles across the processes. SLEPc cannot take a process with fewer rows than there are
    columns; the triangles are then gathered instead.
    """

    def __init__(self, comm: MPI.Comm, local_rows: int, lanes: int = _native.lanes()) -> None:
        """Collective."""
        self.comm = comm
        self._fewest_rows = comm.allreduce(local_rows, MPI.MIN)
        self._workspaces = ByWidth(
            comm, local_rows, lambda width: _Workspace(comm, local_rows, width, lanes)
        )

    def __call__(self, *parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Local rows of Q, and R, for the `parts` side by side. Collective.

        Q has as many columns as the input has rows or columns, whichever is fewer. It is valid
        until the next call.
        """
        width = sum([part.shape[1] for part in parts])
        if not 0 < width <= self._fewest_rows:
            return _gathered_tsqr(self.comm, side_by_side(parts))
        workspace = self._workspaces[width]
        np.concatenate(parts, axis=1, out=workspace.matrix)
        return workspace.matrix, workspace.factor()

    def span(self, *parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As a call, but Q spans only the input's columns, and R need not be triangular.

        Householder completes a deficient input with directions that depend on the partition.
        """
        q, r = self(*parts)
        if len(r) == r.shape[1] and _native.independent_columns(r, small.DEPENDENT):
            return q, r
        kept = small.span(r)
        return (kept.T @ q.T).T, kept.T @ r


def _gathered_tsqr(comm: MPI.Comm, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """TSQR in two levels, for any number of local rows."""
    local_q, local_r = small.qr(local)
    triangles = comm.allgather(local_r)
    top_q, r = small.qr(np.vstack(triangles))
    start = sum(len(triangle) for triangle in triangles[: comm.rank])
    return local_q @ top_q[start : start + len(local_r)], r


# Forming AᵀA loses eps · ‖A‖², which `compress` promises to keep far below 1.
_LARGEST_SAFE_GRAM = 1e6
_FEWEST_COLUMNS_FOR_GRAM = 48


def compress(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """A short F, the same on every process, with ``FᵀF = AᵀA``. Collective.

    It is meant for ``I + AᵀA``: a wide A of moderate norm goes through its Gram matrix, which is
    several times faster and right to 1e-10 in absolute terms. All else goes through TSQR.
    """
    width = local.shape[1]
    if width >= _FEWEST_COLUMNS_FOR_GRAM and comm.allreduce(len(local)) > width:
        gram = total(comm, local.T @ local)
        if gram.trace() <= _LARGEST_SAFE_GRAM:
            return small.root_of_gram(gram)
    short = small.triangle(local) if len(local) > width else local
    # A binary tree, so that no process receives from all the others.
    return comm.allreduce(short, _merge_triangles) if comm.size > 1 else short


def _merge_triangles(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return small.triangle(np.vstack([first, second]))
