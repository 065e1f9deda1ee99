"""The fused kernels against dense NumPy, at every vector width."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from toy_models import SPLITS, own_rows

from dlr_hpc.kernels import _native
from dlr_hpc.linalg import lazy, small, sparse, tall
from dlr_hpc.linalg.factors import assign
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.lazy import pairs, products, stored
from dlr_hpc.linalg.operators import Operators
from dlr_hpc.stack import MPI

pytestmark = pytest.mark.usefixtures("vector_width")
orders = st.sampled_from(["C", "F", "strided"])


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)


def laid_out(a, order):
    return np.repeat(a, 2, axis=1)[:, ::2] if order == "strided" else np.array(a, order=order)


@given(st.integers(0, 150), st.integers(0, 27), orders, orders)
def test_copies_between_memory_orders(rows, columns, source, target):
    a = np.random.default_rng(0).random((rows, columns))
    out = laid_out(0 * a, target)
    assign(out, laid_out(a, source))
    assert np.array_equal(out, a)


@given(st.integers(0, 80), st.integers(1, 19), st.integers(1, 11), st.integers(1, 40), orders)
def test_products_of_columns_are_factors_of_entrywise_products(rows, k, n, particles, order):
    rng = np.random.default_rng([rows, k, n])
    V, W, Z, Y = (
        laid_out(rng.standard_normal(shape), order)
        for shape in [(rows, k), (rows, n), (particles, k), (particles, n)]
    )
    w, g = rng.standard_normal(rows), rng.standard_normal(particles)
    square = stored(pairs(V, w)) @ stored(pairs(Z, g, off_diagonal=2.0)).T
    close(square, np.outer(w, g) * (V @ Z.T) ** 2)
    close(stored(products(V, W, w)) @ stored(products(Z, Y)).T, w[:, None] * (V @ Z.T) * (W @ Y.T))


@given(st.integers(0, 100), st.integers(0, 9), st.integers(1, 10), st.integers(0, 35), orders)
def test_thin_products_on_some_rows_of_several_parts(rows, first, k, width, order):
    rng = np.random.default_rng([rows, first, k, width])
    V = rng.standard_normal((first + rows, k))
    parts = [products(V, V[:, :3]), pairs(V[first:], first=first)]
    L = np.hstack([stored(parts[0])[first:], stored(parts[1])])
    right, left = (laid_out(rng.standard_normal((n, width)), order) for n in L.T.shape)
    close(lazy.times(parts, right, slice(first, first + rows)), L @ right)
    close(lazy.inner(left, parts, first), left.T @ L)


def test_rows_that_a_part_lacks_are_refused():
    with pytest.raises(ValueError, match="lacks"):
        lazy.times([pairs(np.ones((5, 1)))], np.ones((1, 1)), slice(1, 6))


@pytest.mark.mpi
@given(st.integers(1, 11), st.integers(1, 37), st.booleans(), st.sampled_from(SPLITS), orders)
def test_sparse_operators_of_like_and_unlike_patterns(comm, count, width, alike, split, order):
    rng, size = np.random.default_rng([count, width]), 70
    pattern = rng.random((size, size)) < 0.1
    kept = rng.uniform(0.8 if alike else 0, 1.3, count)
    dense = [rng.standard_normal(pattern.shape) * pattern * (rng.random(size) < p) for p in kept]
    rows = own_rows(comm, size, split)
    layout = Layout(comm, {"x": rows.stop - rows.start}, np.arange(size)[rows])
    operators = Operators(layout, [scipy.sparse.csr_matrix(A[rows]) for A in dense])
    X, g = rng.standard_normal((size, width)), rng.standard_normal((width, count))
    images = np.hstack([A @ X for A in dense])[rows]
    close(operators(laid_out(X[rows], order)), images)
    if operators.fused:
        close(stored(operators.lazy(laid_out(X[rows], order))), images)
    combined = operators.combine(laid_out(X[rows], order), g, np.full(X[rows].shape, np.nan))
    close(combined, sum(A @ X * weights for A, weights in zip(dense, g.T, strict=True))[rows])

    T, C = rng.standard_normal((size, 7)), rng.standard_normal((count, 7, width))
    tests, out = [np.asfortranarray(part[rows]) for part in np.hsplit(T, [2])], X[rows].copy("F")
    for transposed in (False, True):
        expected = np.stack([T.T @ (A.T if transposed else A) @ X for A in dense], axis=1)
        close(operators.tested(tests, laid_out(X[rows], order), transposed), expected)
    operators.add_sum(np.asfortranarray(T[rows]), C, out)
    close(out, (X + sum(A @ T @ own for A, own in zip(dense, C, strict=True)))[rows])
    summed = sparse.from_summands(layout, operators.weighted(g[0]))
    close(sparse.local_rows(summed).toarray(), np.tensordot(g[0], dense, 1)[rows])
    for owner in (summed, operators):
        owner.destroy()


@given(st.sampled_from([0, 1, 3, 9, 600, 4099]), st.integers(0, 14), st.integers(0, 15))
def test_products_of_a_tall_matrix_with_a_narrow_one(rows, k, width):
    rng = np.random.default_rng([rows, k, width])
    B, X = (rng.standard_normal((n, rows)).T / (1 + rows) ** 0.5 for n in (k, width))
    S = rng.standard_normal((k, width))
    close(tall.times(B, S), B @ S)
    close(tall.inner(MPI.COMM_SELF, B, X), B.T @ X)
    for lower in (False, True)[: 2 * bool(k)]:
        _native.add_inner([B], B, X, lower, sums := np.ones((k, k * width)))
        mask = np.tri(k)[:, :, None] if lower else 1
        close(mask * sums.reshape(k, k, width), mask * (1 + np.einsum("ri,rj,rm->ijm", B, B, X)))


@given(st.integers(1, 30), st.integers(0, 900), st.integers(0, 30), orders)
def test_triangle_keeps_all_inner_products(columns, more, rank, order):
    rng = np.random.default_rng([columns, more])
    a = rng.standard_normal((columns + more, rank)) @ rng.standard_normal((rank, columns)) / 30
    r = small.triangle(laid_out(a, order))
    assert np.array_equal(r, np.triu(r))
    close(r.T @ r, a.T @ a)


@given(st.integers(0, 40))
def test_inverse_of_a_positive_matrix(size):
    root = np.random.default_rng(size).standard_normal((size + 5, size))
    close(small.inverse_positive(root.T @ root), np.linalg.inv(root.T @ root))


@pytest.mark.parametrize("entry", [2.0, np.nan])
def test_an_indefinite_matrix_has_no_positive_inverse(entry):
    with pytest.raises(small.NotFinite):
        small.inverse_positive(np.array([[1.0, entry], [entry, 1.0]]))


@given(st.integers(1, 600), st.integers(1, 8), orders)
def test_centring(rows, columns, order):
    rng = np.random.default_rng([rows, columns])
    a = rng.standard_normal((rows, columns))
    centred = laid_out(a, order)
    close(small.centre(centred), a.mean(axis=0))
    close(centred, a - a.mean(axis=0))
