"""QR factorisations of tall matrices whose rows are split over processes."""

import numpy as np

from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import side_by_side
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI, PETSc, SLEPc


class _View:
    """Makes an array over SLEPc's memory keep that memory alive."""

    def __init__(self, array: np.ndarray, owner: SLEPc.BV) -> None:
        self.__array_interface__, self._owner = array.__array_interface__, owner


class TSQR:
    """Householder TSQR for matrices with the same split of rows. Stable for any input.

    SLEPc does the work where it can, which is when every process has at least as many rows as
    there are columns.
    """

    _KEPT = 3

    def __init__(self, comm: MPI.Comm, local_rows: int) -> None:
        """Collective."""
        self.comm = comm
        self._local_rows = local_rows
        self._fewest_rows = comm.allreduce(local_rows, MPI.MIN)
        self._by_width: dict[int, tuple[SLEPc.BV, PETSc.Mat]] = {}

    def __call__(self, *parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Local rows of Q, and R, for the `parts` side by side. Collective.

        Q has as many columns as the input has rows or columns, whichever is fewer. It is valid
        until the next call.
        """
        width = sum(part.shape[1] for part in parts)
        if not 0 < width <= self._fewest_rows:
            return _gathered_tsqr(self.comm, side_by_side(parts))
        vectors, triangle = self._workspace(width)
        matrix = vectors.getMat()
        q = np.concatenate(parts, axis=1, out=matrix.getDenseArray())
        vectors.restoreMat(matrix)
        vectors.orthogonalize(triangle)
        return np.asarray(_View(q, vectors)), triangle.getDenseArray().copy()

    def span(self, *parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As a call, but Q spans only the input's columns, and R need not be triangular.

        Householder completes a deficient input with directions that depend on the partition.
        """
        q, r = self(*parts)
        kept = small.span(r)
        if kept.shape[1] == len(r):
            return q, r
        return (kept.T @ q.T).T, kept.T @ r

    def _workspace(self, width: int) -> tuple[SLEPc.BV, PETSc.Mat]:
        workspace = self._by_width.pop(width, None)
        if workspace is None:
            vectors = SLEPc.BV().create(self.comm)
            vectors.setSizes((self._local_rows, None), width)
            vectors.setType("mat")
            vectors.setOrthogonalization(block=SLEPc.BV.OrthogBlockType.TSQR)
            triangle = PETSc.Mat().createDense(
                (width, width), array=np.zeros((width, width), order="F"), comm=MPI.COMM_SELF
            )
            workspace = vectors, triangle
        self._by_width[width] = workspace
        if len(self._by_width) > self._KEPT:
            for held in self._by_width.pop(next(iter(self._by_width))):
                held.destroy()
        return workspace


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
