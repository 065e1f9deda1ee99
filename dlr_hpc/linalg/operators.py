"""Several PETSc sparse matrices that are applied to the same columns."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from dlr_hpc.kernels import _native
from dlr_hpc.linalg import tall
from dlr_hpc.linalg.factors import assign
from dlr_hpc.linalg.ghosts import Ghosts
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.lazy import PRODUCT_EVENT, LazyMatrix
from dlr_hpc.linalg.options import PREFIX, kernels_allowed
from dlr_hpc.linalg.sparse import Rows, diagonal, multiply
from dlr_hpc.linalg.tall import Tall, as_mat, rows_of
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI, PETSc

# Matrices share a pattern while at least this share of their places holds an entry.
_LEAST_FILL = 0.6
_COLUMNS_AT_ONCE = 32
# Columns whose images share one pass over a basis.
_IMAGED_AT_ONCE = 8

# Compressed rows: where each starts, the columns, and the values of several matrices.
_Block = tuple[np.ndarray, np.ndarray, list[np.ndarray]]


class Operators:
    """Square distributed matrices Aᵢ. Every method is collective.

    PETSc takes their products. A kernel can take them all in one pass instead, over the very arrays
    that the PETSc matrices hold.

    Attributes:
        matrices: they take options under the prefix ``dlr_operator_``.
        fused: whether that kernel is in use.
    """

    def __init__(self, layout: Layout, rows: Sequence[Rows]) -> None:
        self._layout = layout
        groups = [_split(layout, pattern, members) for pattern, members in _grouped(rows)]
        self._groups = groups
        self.matrices = [
            _matrix(layout, own, other, i) for own, other in groups for i in range(len(own[2]))
        ]
        options = PETSc.Options(f"{PREFIX}operator_")
        if kind := options.getString("mat_type", ""):
            self.matrices = [matrix.convert(kind, PETSc.Mat()) for matrix in self.matrices]
        self.fused = kernels_allowed() and not kind
        if self.fused:
            self._ghosts = Ghosts(layout, np.concatenate([other[1] for _, other in groups]))
            self._kernel = _native.Operators(layout.local_size, self._ghosts.size)
            for own, (starts, columns, values) in groups:
                other = starts, self._ghosts.locate(columns), values
                self._kernel.add(*(_for_kernel(block) for block in (own, other)))

    @cached_property
    def diagonals(self) -> np.ndarray:
        """(local rows, matrices)."""
        return np.column_stack([diagonal(matrix) for matrix in self.matrices])

    def __call__(self, V: Tall, transposed: bool = False) -> np.ndarray:
        """The columns ``Aᵢ Vⱼ``, with j running fastest, by PETSc."""
        comm, (rows, width) = self._layout.comm, rows_of(V).shape
        out = np.empty((rows, width * len(self.matrices)), order="F")
        for i, matrix in enumerate(self.matrices):
            multiply(comm, matrix, V, out[:, i * width : (i + 1) * width], transposed)
        return out

    def weighted(self, weights: np.ndarray) -> Iterator[Rows]:
        """Summands of ``Σ weightsᵢ Aᵢ``. Local."""
        layout, each = self._layout, iter(weights.tolist())
        first, shape = int(layout.offsets[layout.comm.rank]), (layout.local_size, layout.size)
        for own, other in self._groups:
            some = [next(each) for _ in own[2]]
            for (starts, columns, values), offset in (own, first), (other, 0):
                summed = sum(w * entries for w, entries in zip(some, values, strict=True))
                yield Rows((summed, columns + offset, starts), shape)

    def lazy(self, V: np.ndarray) -> LazyMatrix:
        """The same columns, by the kernel and never stored. V may change afterwards."""
        return self._kernel.images(V, self._ghosts.fetch(V))

    def tested(
        self, tests: Sequence[np.ndarray], X: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """``Tᵀ Aᵢ X`` at [:, i, :], for the column-major parts of T. Or that of each Aᵢᵀ."""
        comm, count = self._layout.comm, sum([T.shape[1] for T in tests])
        found = np.empty((count, len(self.matrices), X.shape[1]))
        for some in _in_parts(X.shape[1]):
            x, own = X[:, some], found[:, :, some]
            if self.fused and not transposed:
                sums = np.zeros((count, own.shape[1] * own.shape[2]))
                PRODUCT_EVENT.begin()
                _native.add_tested(self._kernel, list(tests), x, self._ghosts.fetch(x), sums)
                PRODUCT_EVENT.end()
            else:
                images = self(np.asfortranarray(x), transposed)
                sums = np.vstack([tall.inner(MPI.COMM_SELF, T, images) for T in tests])
            own[...] = sums.reshape(own.shape)
        return total(comm, found)

    def add_sum(self, B: np.ndarray, C: np.ndarray, out: np.ndarray) -> None:
        """Add ``Σ Aᵢ B Cᵢ`` to `out`, for a column-major B and the small C, (matrices, k, any)."""
        ghosts = self._ghosts.fetch(B) if self.fused else None
        for some in _in_parts(C.shape[2]):
            if ghosts is None:
                for matrix, own in zip(self.matrices, C[:, :, some], strict=True):
                    out[:, some] += multiply(self._layout.comm, matrix, tall.times(B, own))
                continue
            joined = np.ascontiguousarray(np.hstack(list(C[:, :, some])))
            PRODUCT_EVENT.begin()
            _native.add_summed(self._kernel, B, joined, ghosts @ joined, out[:, some])
            PRODUCT_EVENT.end()

    def destroy(self) -> None:
        for owner in (*self.matrices, *([self._ghosts] if self.fused else [])):
            owner.destroy()

    def combine(self, X: np.ndarray, g: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Column p of a row-major `out` becomes ``Σ g[p, i] Aᵢ X[:, p]``."""
        if self.fused:
            X = np.ascontiguousarray(X)
            PRODUCT_EVENT.begin()
            self._kernel.combine(X, self._ghosts.fetch(X), np.asfortranarray(g), out)
            PRODUCT_EVENT.end()
            return out
        comm = self._layout.comm
        for start in range(0, len(g), _COLUMNS_AT_ONCE):  # so that they stay in the cache
            some = slice(start, start + _COLUMNS_AT_ONCE)
            columns, image, sums = (np.zeros(X[:, some].shape, order="F") for _ in range(3))
            assign(columns, X[:, some])
            with as_mat(comm, columns) as B, as_mat(comm, image) as C:
                for matrix, factors in zip(self.matrices, g[some].T, strict=True):
                    matrix.matMult(B, C)
                    image *= factors
                    sums += image
            assign(out[:, some], sums)
        return out


def _in_parts(columns: int) -> Iterator[slice]:
    return (slice(j, j + _IMAGED_AT_ONCE) for j in range(0, columns, _IMAGED_AT_ONCE))


def _pattern(matrix: Rows) -> Rows:
    matrix.sum_duplicates()
    return Rows((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)


def _grouped(matrices: Sequence[Rows]) -> Iterator[tuple[Rows, list[Rows]]]:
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


def _split(layout: Layout, pattern: Rows, members: Sequence[Rows]) -> tuple[_Block, _Block]:
    """As PETSc holds them: the columns that this process owns, and the others."""
    values = np.zeros((len(members), pattern.nnz))
    for row, matrix in zip(values, members, strict=True):
        same = matrix.nnz == pattern.nnz
        places = slice(None) if same else np.searchsorted(_ordinals(pattern), _ordinals(matrix))
        row[places] = matrix.data

    def block(taken: np.ndarray, columns: np.ndarray) -> _Block:
        if taken.all():
            return pattern.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), list(values)
        starts = np.flatnonzero(taken).searchsorted(pattern.indptr).astype(PETSc.IntType)
        return starts, columns[taken].astype(PETSc.IntType), [row[taken] for row in values]

    local = pattern.indices - layout.offsets[layout.comm.rank]
    owned = (local >= 0) & (local < layout.local_size)
    return block(owned, local), block(~owned, pattern.indices)


def _ordinals(matrix: Rows) -> np.ndarray:
    """Each entry's place if the matrix were dense."""
    rows = np.arange(matrix.shape[0], dtype=np.int64) * matrix.shape[1]
    return np.repeat(rows, np.diff(matrix.indptr)) + matrix.indices


def _matrix(layout: Layout, own: _Block, other: _Block, i: int) -> PETSc.Mat:
    csr: tuple = (*own[:2], own[2][i])
    if layout.comm.size > 1:  # PETSc renumbers the other columns in place.
        csr = csr, (other[0], other[1].copy(), other[2][i])
    sizes = (layout.local_size, layout.size)
    matrix = PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, comm=layout.comm)
    matrix.setOptionsPrefix(f"{PREFIX}operator_")
    return matrix


def _for_kernel(block: _Block) -> _Block:
    return block[0].astype(np.int32, copy=False), block[1].astype(np.int32, copy=False), block[2]
