"""Small operations on a process's rows of a sparse matrix, whose columns are numbered globally."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from dlr_hpc.linalg.halo import Halo
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.operators import Sparse
from dlr_hpc.linalg.sparse import from_local_rows, local_rows


def summed(layout: Layout, parts: Iterable[Sparse]) -> Sparse:
    return sum(parts, start=Sparse((layout.local_size, layout.size)))


def share_patterns(parts: Sequence[Sparse]) -> None:
    """Keep one copy of the indices of neighbours that have the same. They must stay as they are."""
    for first, second in pairwise(parts):
        first.sum_duplicates()  # or SciPy might later sort them in place
        alike = np.array_equal(first.indptr, second.indptr)
        if alike and np.array_equal(first.indices, second.indices):
            second.indptr, second.indices = first.indptr, first.indices


def diagonal(layout: Layout, matrix: Sparse) -> np.ndarray:
    if not layout.local_size:
        return np.empty(0)
    return matrix.diagonal(int(layout.offsets[layout.comm.rank]))


def from_diagonal(layout: Layout, entries: np.ndarray) -> Sparse:
    rows = np.arange(layout.local_size + 1)
    columns = rows[:-1] + layout.offsets[layout.comm.rank]
    return Sparse((entries, columns, rows), (layout.local_size, layout.size))


def restricted(
    layout: Layout, matrix: Sparse, rows: np.ndarray, columns: np.ndarray | None = None
) -> Sparse:
    """Only the entries in the marked rows and columns; both masks are local. Collective."""
    keep = np.repeat(rows, np.diff(matrix.indptr))
    if columns is not None:
        halo = Halo(layout, matrix.indices)
        keep &= halo.extended(columns[:, None].astype(np.int8))[halo.locate(matrix.indices), 0] > 0
    if keep.all():
        return matrix
    kept = matrix.copy()
    kept.data[~keep] = 0.0
    kept.eliminate_zeros()
    return kept


def symmetric_part(layout: Layout, matrix: Sparse) -> Sparse:
    """Collective."""
    transposed = from_local_rows(layout.comm, matrix.copy(), layout.local_size).transpose()
    part = 0.5 * (matrix + local_rows(transposed))
    transposed.destroy()
    return part
