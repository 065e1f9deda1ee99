"""Factorisations of small matrices, which every process holds and factors alike.

They call kernels, or LAPACK directly: at these sizes the usual wrappers cost as much as the work.
"""

import math
from functools import cache

import numpy as np
from scipy.linalg import lapack

from dlr_hpc.kernels import _native

# A column that adds less than this share of its length to a span adds only rounding.
DEPENDENT = 1e-13
# Beyond this, the blocked QR of LAPACK is faster than the kernel.
_MOST_COLUMNS_FOR_KERNEL = 48
_NO_VECTORS = np.empty((0, 0))


class NotFinite(ArithmeticError):
    """A matrix holds NaN or infinity. All processes raise this together."""


def require_finite(a: np.ndarray) -> None:
    """Entries so large that their squares overflow count as infinite."""
    if not math.isfinite(np.vdot(a, a)):
        raise NotFinite


@cache
def _upper_mask(rows: int, columns: int) -> np.ndarray:
    return np.triu(np.ones((rows, columns), dtype=bool))


def _upper(reflectors: np.ndarray) -> np.ndarray:
    top = reflectors[: min(reflectors.shape)]
    return np.where(_upper_mask(*top.shape), top, 0.0)


def _expand(reflectors: np.ndarray, tau: np.ndarray, count: int) -> np.ndarray:
    return lapack.dorgqr(reflectors[:, :count], tau[:count], overwrite_a=True)[0]


def triangle(a: np.ndarray) -> np.ndarray:
    """The R of ``a = QR``, with min(a.shape) rows."""
    if 0 < a.shape[1] <= min(len(a), _MOST_COLUMNS_FOR_KERNEL):
        _native.qr(a, _NO_VECTORS, r := np.empty((a.shape[1], a.shape[1])))
        return r
    return _upper(lapack.dgeqrf(a)[0]) if a.size else np.zeros((0, a.shape[1]))


def qr(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Householder QR of any shape; Q has min(a.shape) columns."""
    if not a.size:
        return np.zeros((len(a), 0)), np.zeros((0, a.shape[1]))
    reflectors, tau, _, _ = lapack.dgeqrf(a)
    r = _upper(reflectors)
    return _expand(reflectors, tau, len(r)), r


def qr_in_place(a: np.ndarray) -> np.ndarray:
    """Turn `a`, which has at least as many rows as columns, into Q, and return R."""
    if a.shape[1] <= _MOST_COLUMNS_FOR_KERNEL:
        _native.qr(a, a, r := np.empty((a.shape[1], a.shape[1])))
    else:
        a[...], r = qr(a)
    return r


def _pivoted(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    lengths = np.sqrt(np.einsum("ij,ij->j", a, a))
    require_finite(lengths)
    lengths[lengths == 0] = 1.0
    reflectors, _, tau, _, _ = lapack.dgeqp3(a / lengths, overwrite_a=True)
    return reflectors, tau, int(np.count_nonzero(abs(reflectors.diagonal()) > DEPENDENT))


def span(a: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the columns' span. Each column counts, however short it is."""
    if not a.size:
        return np.zeros((len(a), 0))
    reflectors, tau, rank = _pivoted(a)
    return _expand(reflectors, tau, rank) if rank else np.zeros((len(a), 0))


def svd(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Thin ``a = left @ diag(sigma) @ right.T``, with signs fixed by `right` alone.

    With the particles on the right, results then do not depend on the signs that a distributed QR
    gave to the rows of `a`, and so not on the partition.
    """
    if not a.size:
        return np.zeros((len(a), 0)), np.zeros(0), np.zeros((a.shape[1], 0))
    if len(a) <= a.shape[1]:
        right, sigma, left = _tall_svd(a.T)
        return left, sigma, right
    left, sigma, right = _tall_svd(a)
    flips = _signs(right)
    return left * flips, sigma, right * flips


def left_singular(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`left` and `sigma` of `svd`, at half the cost if `a` is wide."""
    if not 0 < len(a) <= a.shape[1]:
        return svd(a)[:2]
    _, sigma, left = _tall_svd(a.T, tall_vectors=False)
    return left, sigma


def _signs(vectors: np.ndarray) -> np.ndarray:
    """Factors ±1 that give each column a sign of its own."""
    return np.copysign(1.0, _generic_vector(len(vectors)) @ vectors)


def _tall_svd(
    a: np.ndarray, tall_vectors: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With signs fixed by the tall vectors."""
    rows, width = a.shape
    tall = np.empty((width * tall_vectors, rows)).T
    sigma, square = np.empty(width), np.empty((width, width)).T
    # The kernel declines many columns, exact zeros and NaN.
    if _native.small_svd(a, _generic_vector(rows), tall, sigma, square):
        return tall, sigma, square
    require_finite(a)
    tall, sigma, square, info = lapack.dgesdd(a, full_matrices=False)
    if info:
        tall, sigma, square, _ = lapack.dgesvd(a, full_matrices=False)
    flips = _signs(tall)
    return tall * flips, sigma, square.T * flips


def centre(a: np.ndarray) -> np.ndarray:
    """Subtract each column's mean from it in place, and return the means."""
    _native.centre(a, means := np.empty(a.shape[1]))
    return means


def column_mean(a: np.ndarray) -> np.ndarray:
    """``a.mean(axis=0)``, several times faster."""
    return _equal_weights(len(a)) @ a


def middle(a: np.ndarray) -> np.ndarray:
    """The upper median along the last axis, which stays. Far faster than `np.median`."""
    half = a.shape[-1] // 2
    return np.partition(a, half, axis=-1)[..., half : half + 1]


@cache
def identity(size: int) -> np.ndarray:
    """Shared, and so read-only."""
    eye = np.eye(size)
    eye.setflags(write=False)
    return eye


@cache
def _equal_weights(size: int) -> np.ndarray:
    return np.full(size, 1 / size)


@cache
def _generic_vector(size: int) -> np.ndarray:
    """Without symmetry, so that no singular vector is orthogonal to it but by rare chance."""
    return np.sin(np.arange(1.0, size + 1) ** 2)


def inverse_positive(a: np.ndarray) -> np.ndarray:
    """The inverse of a symmetric positive definite matrix of moderate condition."""
    if not _native.invert_positive(a, inverse := np.empty(a.shape)):
        raise NotFinite
    return inverse


def root_of_gram(gram: np.ndarray) -> np.ndarray:
    """F with ``FᵀF = gram`` and only as many rows as its numerical rank (pivoted Cholesky)."""
    factor, pivots, rank, _ = lapack.dpstrf(gram)
    root = np.empty((rank, len(gram)))
    root[:, pivots - 1] = np.triu(factor[:rank])
    return root
