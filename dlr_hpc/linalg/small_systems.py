"""A small dense system for each of many particles, all factorised at once."""

from contextlib import suppress

import numpy as np

from dlr_hpc.kernels import _native

# Without pivoting, rounding grows by what the elimination takes from the diagonal, over that.
_MOST_GROWTH = 1e4


class SmallSystems:
    """Particle p has the k × k matrix ``Σₘ weights[m, p] terms[:, m, :]``. All is local.

    A kernel eliminates without pivoting, several particles to a vector. LAPACK takes those for
    which that is not stable.
    """

    def __init__(self) -> None:
        self._kernel: _native.Systems | _native.DefiniteSystems = _native.Systems()

    def factorise(
        self,
        terms: np.ndarray,
        weights: np.ndarray,
        variables: np.ndarray,
        known: int = 0,
        own: np.ndarray | None = None,
        held: np.ndarray | None = None,
    ) -> np.ndarray:
        """Gives each matrix's diagonal, (k, P). A singular one gets solutions that are not finite.

        Args:
            variables: the rows that share a number share their units.
            known: so many leading rows and columns are as before, and keep their factors.
            own: a further summand for each, (P, k, k). It may be a corner of a row-major array.
            held: if given, the matrices are symmetric, but that the rows which it marks are zero
                outside those columns.
        """
        k, count, _ = terms.shape
        diagonals = np.einsum("imi->im", terms) @ weights
        entries = np.empty((0, 0))
        if own is not None and own.size:
            diagonals += np.einsum("pii->ip", own)
            shape = k * max(own.strides[1] // 8, k), len(own)
            entries = np.lib.stride_tricks.as_strided(own, shape, (8, own.strides[0]), False)
        taken = np.zeros(diagonals.shape)
        if not isinstance(
            self._kernel, kind := _native.Systems if held is None else _native.DefiniteSystems
        ):
            self._kernel, known = kind(), 0
        more: list = [] if held is None else [np.flatnonzero(held).tolist()]
        self._kernel.factor(terms.reshape(k * count, k), weights, entries, known, taken, *more)
        self._pivoted = some = np.flatnonzero(~(taken < _MOST_GROWTH * abs(diagonals)).all(axis=0))
        if len(some):
            J = np.tensordot(weights.T[some], terms, (1, 1))
            J += 0.0 if own is None else own[some]
            self._inverses = _inverses(J, variables)
        return diagonals

    def solve(self, right: np.ndarray) -> np.ndarray:
        """With a column for each particle."""
        self._kernel.solve(right, solutions := np.empty(right.shape))
        if len(some := self._pivoted):
            solutions[:, some] = (self._inverses @ right.T[some, :, None])[:, :, 0].T
        return solutions


def _inverses(J: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """Each row is scaled first, so that units do not choose the pivots.

    A variable that is 1e20 times as large as one that drives it would supply that one's pivots,
    even from its rounding errors.
    """
    inverses, same = np.full(J.shape, np.nan), variables[:, None] == variables
    for own, inverse in zip(J, inverses, strict=True):
        rows, sizes = (same * abs(own)).max(axis=1), np.ones(len(own))
        rows[rows == 0] = 1.0
        coupling = ~same * np.nan_to_num(abs(own) / rows[:, None], posinf=0)
        for _ in np.unique(variables)[1:]:
            sizes = np.maximum(sizes, (same * (coupling * sizes).max(axis=1)).max(axis=1))
        with suppress(np.linalg.LinAlgError):
            inverse[...] = np.linalg.inv(own / (rows * sizes)[:, None]) / (rows * sizes)
    return inverses
