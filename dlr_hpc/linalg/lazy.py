"""Tall matrices that a kernel makes a few rows at a time, whenever a product needs them.

The factor L of a residual has ten times the columns of the state. Making it twice in the cache
costs less than writing it to memory and reading it back.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlr_hpc.kernels import _native
from dlr_hpc.kernels._native import LazyMatrix
from dlr_hpc.stack import PETSc

__all__ = ["LazyFactors", "LazyMatrix", "inner", "pairs", "products", "stored", "times"]

_ONES = np.empty(0)
# Shows the kernels' products in ``-log_view``, beside PETSc's own.
PRODUCT_EVENT = PETSc.Log.Event("DLR MatMatMult")


@dataclass(slots=True)
class LazyFactors:
    """The matrix ``left @ right.T``. With a `variable`, `left` has only that one's rows."""

    left: LazyMatrix
    right: LazyMatrix
    variable: int | None = None


def products(
    a: np.ndarray, b: np.ndarray, weights: np.ndarray = _ONES, first: int = 0
) -> LazyMatrix:
    """The columns ``weights ∘ a_i ∘ b_j``, with j running fastest, as the rows from `first` on.

    It refers to the arrays, which must stay as they are.
    """
    return _native.products(a, b, weights, first)


def pairs(
    a: np.ndarray, weights: np.ndarray = _ONES, first: int = 0, off_diagonal: float = 1.0
) -> LazyMatrix:
    """As `products` of a with itself, for i ≤ j only, and times `off_diagonal` where i < j.

    The entrywise square of ``V Zᵀ`` is ``pairs(V) @ pairs(Z, off_diagonal=2).T``.
    """
    return _native.pairs(a, weights, first, off_diagonal)


def times(parts: Sequence[LazyMatrix], small: np.ndarray, rows: slice) -> np.ndarray:
    """``[parts][rows] @ small``, for the parts side by side; column-major."""
    out = np.empty((small.shape[1], rows.stop - rows.start)).T
    PRODUCT_EVENT.begin()
    _native.times(parts, rows.start, small, out)
    PRODUCT_EVENT.end()
    return out


def inner(tall: np.ndarray, parts: Sequence[LazyMatrix], first: int = 0) -> np.ndarray:
    """``tall.T @ [parts]``, for the parts side by side, over their rows from `first` on."""
    out = np.empty((tall.shape[1], sum([part.columns for part in parts])))
    PRODUCT_EVENT.begin()
    _native.inner(parts, first, tall, out)
    PRODUCT_EVENT.end()
    return out


def stored(matrix: LazyMatrix) -> np.ndarray:
    """Column-major."""
    out = np.empty((matrix.columns, matrix.rows)).T
    matrix.write(out)
    return out
