"""Many small sparse matrices of one pattern, as combinations of a few."""

import numpy as np
import scipy.sparse

from dlr_hpc.draws import generator
from dlr_hpc.linalg import small

_FIRST_SKETCH = 40
# An entry is as accurate as if it had at least this share of the largest.
_LEAST_ENTRY = 1e-2
# The error is found from a difference of squares.
_LEAST_ERROR = 2e-7


class Expansion:
    """Matrix p is ``Σₘ weights[m, p] Aₘ``, to the relative `accuracy`. All is local.

    Args:
        pattern: symmetric, with sorted rows.
        entries: a column for each matrix. One that is not finite gets such weights.
    """

    def __init__(
        self, pattern: scipy.sparse.csr_matrix, entries: np.ndarray, accuracy: float
    ) -> None:
        numbered = type(pattern)((np.arange(pattern.nnz), pattern.indices, pattern.indptr))
        mirror, size = numbered.T.tocsr().data, pattern.shape[0]
        terms, self.weights = _compressed(entries, max(accuracy, _LEAST_ERROR))
        mixed = terms @ np.nan_to_num(self.weights) @ np.cos(np.arange(entries.shape[1]))
        self.is_symmetric = bool(abs(mixed - mixed[mirror]).max() <= 1e-12 * abs(mixed).max())

        # Row i of Aₘ is row ``i · count + m`` of a stack.
        count, lengths = terms.shape[1], np.diff(pattern.indptr)
        first, own = pattern.indptr[:-1].repeat(lengths), lengths.repeat(lengths)
        places = (first * (count - 1) + np.arange(pattern.nnz))[:, None] + np.outer(
            own, range(count)
        )
        starts = np.r_[0, np.cumsum(lengths.repeat(count))].astype(np.int32)
        columns = np.empty(terms.size, np.int32)
        columns[places] = pattern.indices[:, None]

        def stacked(values: np.ndarray) -> scipy.sparse.csr_matrix:
            data = np.empty(values.size)
            data[places] = values
            return scipy.sparse.csr_matrix((data, columns, starts), (size * count, size))

        self._stack = stacked(terms)
        self._of_transposes = self._stack if self.is_symmetric else stacked(terms[mirror])

    def tested(self, tests: np.ndarray, X: np.ndarray, transposed: bool = False) -> np.ndarray:
        """``testsᵀ Aₘ X`` in row m, flattened. Or that of each Aₘᵀ."""
        images = (self._of_transposes if transposed else self._stack) @ X
        found = images.reshape(len(X), -1).T @ tests
        return found.reshape(len(self.weights), X.shape[1] * tests.shape[1])

    def summed(self, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        """``Σₘ Aₘ B C[:, m, :]``."""
        parts = B @ C.reshape(len(C), C.shape[1] * C.shape[2])
        return self._of_transposes.T @ parts.reshape(-1, C.shape[2])


def _compressed(entries: np.ndarray, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
    """Two factors, by a random sketch (Halko, Martinsson and Tropp 2011)."""
    squares, width = entries * entries, entries.shape[1]
    if not (sound := np.isfinite(sizes := squares.sum(axis=0))).all():
        terms, weights = _compressed(np.where(sound, entries, 0.0), accuracy)
        return terms, np.where(sound, weights, np.nan)
    # Each entry counts by its usual size, so that a graded mesh does not matter.
    usual = np.sqrt(squares @ np.divide(1, sizes, out=np.zeros(width), where=sizes > 0))
    usual = np.maximum(usual, _LEAST_ENTRY * usual.max() or 1.0)[:, None]
    sizes = np.sqrt(usual[:, 0] ** -2.0 @ squares)
    sizes[sizes == 0] = np.inf
    count = _FIRST_SKETCH
    while True:
        draws = generator(0, "expansion").standard_normal((width, min(count, width)))
        Q = small.qr(entries @ (draws / sizes[:, None]) / usual)[0]
        left, sigma, right = small.svd((Q / usual).T @ entries / sizes)
        missed = np.isfinite(sizes) - np.cumsum((right * sigma).T ** 2, axis=0)
        if (fits := missed.max(axis=1) <= accuracy**2)[-1] or count >= width:
            kept = slice(fits.argmax() + 1 if fits[-1] else None)
            weights = (right * sigma)[:, kept].T * np.nan_to_num(sizes, posinf=0)
            return usual * (Q @ left[:, kept]), weights
        count += count // 2
