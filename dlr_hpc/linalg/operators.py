"""Several sparse matrices that are applied to the same columns, in one pass over them."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse

from dlr_hpc.kernels import _native
from dlr_hpc.linalg.halo import Halo
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.lazy import LazyMatrix, stored

Sparse: TypeAlias = scipy.sparse.csr_matrix

# Matrices share a pattern while at least this share of their places holds an entry.
_LEAST_FILL = 0.6


class Operators:
    """Square matrices Aᵢ, each given by this process's rows with global columns."""

    def __init__(self, layout: Layout, matrices: Sequence[Sparse]) -> None:
        """Collective."""
        groups = list(_grouped(matrices))
        self._halo = Halo(layout, np.concatenate([pattern.indices for pattern, _ in groups]))
        self._kernel = _native.Operators(layout.local_size, self._halo.size)
        for pattern, members in groups:
            starts, places = pattern.indptr.astype(np.int64), self._halo.locate(pattern.indices)
            self._kernel.add(starts, places, _interleaved(pattern, members), len(members))

    def images(self, V: np.ndarray) -> LazyMatrix:
        """The columns ``Aᵢ Vⱼ``, with j running fastest. V may change afterwards. Collective."""
        return self._kernel.images(V, self._halo.ghost_rows(V))

    def __call__(self, V: np.ndarray) -> np.ndarray:
        """The `images` as an array. Collective."""
        return stored(self.images(V))

    def combine(self, X: np.ndarray, g: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Column p of a row-major `out` becomes ``Σ g[p, i] Aᵢ X[:, p]``. Collective."""
        X = np.ascontiguousarray(X)
        self._kernel.combine(X, self._halo.ghost_rows(X), np.asfortranarray(g), out)
        return out


def _pattern(matrix: Sparse) -> Sparse:
    matrix.sum_duplicates()
    return Sparse((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)


def _grouped(matrices: Sequence[Sparse]) -> Iterator[tuple[Sparse, list[Sparse]]]:
    """Runs of matrices, each with the union of their patterns."""
    pattern, members = _pattern(matrices[0]), [matrices[0]]
    for matrix in matrices[1:]:
        union, joined = pattern + _pattern(matrix), [*members, matrix]
        full_enough = sum(m.nnz for m in joined) >= _LEAST_FILL * len(joined) * union.nnz
        if full_enough and len(joined) <= _native.MOST_IN_GROUP:
            pattern, members = union, joined
        else:
            yield pattern, members
            pattern, members = _pattern(matrix), [matrix]
    yield pattern, members


def _interleaved(pattern: Sparse, members: Sequence[Sparse]) -> np.ndarray:
    values = np.zeros((pattern.nnz, len(members)))
    for column, matrix in zip(values.T, members, strict=True):
        same = matrix.nnz == pattern.nnz
        places = slice(None) if same else np.searchsorted(_ordinals(pattern), _ordinals(matrix))
        column[places] = matrix.data
    return values.ravel()


def _ordinals(matrix: Sparse) -> np.ndarray:
    """Each entry's place if the matrix were dense."""
    rows = np.arange(matrix.shape[0], dtype=np.int64) * matrix.shape[1]
    return np.repeat(rows, np.diff(matrix.indptr)) + matrix.indices
