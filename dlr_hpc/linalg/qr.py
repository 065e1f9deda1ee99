"""QR factorisations of tall matrices whose rows are split over processes."""

from functools import partial

import numpy as np

from dlr_hpc.kernels import _native
from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import aligned, side_by_side
from dlr_hpc.linalg.tall import ByWidth
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI, PETSc, SLEPc


class _Across:
    """The top level of a TSQR: SLEPc factors the processes' triangles, one above the other."""

    def __init__(self, comm: MPI.Comm, width: int) -> None:
        self.vectors = SLEPc.BV().create(comm)
        self.vectors.setSizes((width, None), width)
        self.vectors.setType("mat")
        self.vectors.setOrthogonalization(block=SLEPc.BV.OrthogBlockType.TSQR)
        own = self.vectors.getMat()
        self._own = own.getDenseArray()
        self.vectors.restoreMat(own)
        self._r = np.zeros((width, width), order="F")
        self._triangle = PETSc.Mat().createDense(self._r.shape, array=self._r, comm=MPI.COMM_SELF)

    def join(self, q: np.ndarray, r: np.ndarray) -> None:
        """Turn this process's own factors into its part of the common ones."""
        self._own[...] = r
        self.vectors.orthogonalize(self._triangle)
        q[...], r[...] = q @ self._own, self._r


class _Workspace:
    """The memory of a TSQR of one shape, and its levels: lanes, the process, all processes."""

    # With fewer rows than this for each column and lane, the first level saves nothing.
    _WORTHWHILE = 3

    def __init__(self, comm: MPI.Comm, rows: int, width: int) -> None:
        self.matrix = self._top = aligned(rows, width)
        lanes = _native.lanes()
        self._lanes = lanes if rows >= self._WORTHWHILE * lanes * width else 0
        if self._lanes:
            self._taus = np.empty((rows // 6 + 2 * lanes) * width)
            self._top = aligned(lanes * width + rows % lanes, width)
        self._across = _Across(comm, width) if comm.size > 1 else None

    def factor(self) -> np.ndarray:
        """Turn `matrix` into Q, and return R."""
        top = self._top
        if self._lanes:
            _native.reduce_lanes(self.matrix, top, self._taus, self._lanes)
        r = small.qr_in_place(top)
        if self._across:
            self._across.join(top, r)
        if self._lanes:
            _native.expand_lanes(self.matrix, top, self._taus, self._lanes)
        return r

    def destroy(self) -> None:
        if self._across:
            self._across.vectors.destroy()


class TSQR:
    """Householder TSQR for matrices with the same split of rows. Stable for any input.

    Kernels reduce each process's rows to a triangle, and SLEPc factors those across the processes.
    If a process has fewer rows than there are columns, the triangles are gathered instead.
    """

    def __init__(self, comm: MPI.Comm, local_rows: int) -> None:
        """Collective."""
        self.comm = comm
        self._fewest_rows = comm.allreduce(local_rows, MPI.MIN)
        self._workspaces = ByWidth(comm, local_rows, partial(_Workspace, comm, local_rows))

    def __call__(self, *parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Local rows of Q, and R, for the `parts` side by side. Collective.

        Q has as many columns as the input has rows or columns, whichever is fewer. It is valid
        until the next call.
        """
        width = sum([part.shape[1] for part in parts])
        if not 0 < width <= self._fewest_rows:
            return _gathered_tsqr(self.comm, side_by_side(parts))
        workspace = self._workspaces[width]
        return side_by_side(parts, workspace.matrix), workspace.factor()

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
