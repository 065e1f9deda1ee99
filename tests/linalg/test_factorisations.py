import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from toy_models import SPLITS, gathered, own_rows

from dlr_hpc.errors import RunError
from dlr_hpc.linalg import small
from dlr_hpc.linalg.qr import TSQR, compress
from dlr_hpc.linalg.solver import Solver
from dlr_hpc.linalg.sparse import SparseOperator, from_local_rows
from dlr_hpc.linalg.svd import LowRankSVD
from dlr_hpc.parallel import total

pytestmark = pytest.mark.mpi


def with_singular_values(rows, sigma, seed=0):
    rng = np.random.default_rng(seed)
    left = np.linalg.qr(rng.standard_normal((rows, len(sigma))))[0]
    return left * sigma @ np.linalg.qr(rng.standard_normal((len(sigma),) * 2))[0]


def graded(columns):
    return with_singular_values(90, np.ones(columns)) * np.logspace(0, -15, columns)


HARD = {
    "well conditioned": with_singular_values(90, np.linspace(1, 0.5, 8)),
    "condition 1e15": with_singular_values(90, np.logspace(0, -15, 8)),
    "graded columns": graded(8),
    "rank deficient": with_singular_values(90, [1, 0.5, 0.1, 0, 0, 0, 0, 0]),
    "repeated and zero columns": with_singular_values(90, [1, 0.3])[:, [0, 0, 1, 1, 0]]
    * [1, 1, 0, 1, 2],
    "zero": np.zeros((90, 4)),
    "fewer local rows than columns": with_singular_values(11, np.logspace(0, -15, 8)),
    "wider than tall": with_singular_values(9, np.linspace(1, 0.1, 5)).T,
    "one column": with_singular_values(90, [1.0]),
}
hard = pytest.mark.parametrize("a", HARD.values(), ids=HARD)
splits = pytest.mark.parametrize("split", SPLITS)


def distributed(comm, a, split):
    local = a[own_rows(comm, len(a), split)]
    return TSQR(comm, len(local)), local


def close(a, b):
    np.testing.assert_allclose(a, b, rtol=0, atol=1e-12)


@hard
@splits
def test_tsqr_matches_numpy(comm, a, split):
    tsqr, local = distributed(comm, a, split)
    q, r = tsqr(local)
    q = gathered(comm, q)
    assert q.shape == (len(a), min(a.shape))
    close(q @ r, a)
    close(q.T @ q, np.eye(len(r)))
    assert not np.tril(r, -1).any()
    close(r.T @ r, a.T @ a)
    close(np.linalg.svd(r, compute_uv=False), np.linalg.svd(a, compute_uv=False))
    assert all(np.array_equal(r, other) for other in comm.allgather(r))


@splits
def test_tsqr_equals_numpys_factors_up_to_signs(comm, split):
    a = HARD["well conditioned"]
    tsqr, local = distributed(comm, a, split)
    q, r = tsqr(local[:, :3], local[:, 3:])
    expected_q, expected_r = np.linalg.qr(a)
    signs = np.sign(r.diagonal() * expected_r.diagonal())
    close(gathered(comm, q) * signs, expected_q)
    close(signs[:, None] * r, expected_r)


@splits
@pytest.mark.parametrize(
    ("name", "rank"),
    [("rank deficient", 3), ("repeated and zero columns", 2), ("zero", 0), ("graded columns", 8)],
)
def test_span_keeps_just_the_range(comm, name, rank, split):
    tsqr, local = distributed(comm, HARD[name], split)
    q, r = tsqr.span(local)
    close(total(comm, q.T @ q), np.eye(rank))
    close(q @ r, local)


@hard
@splits
def test_svd_matches_numpy(comm, a, split):
    right = np.linalg.qr(np.random.default_rng(2).standard_normal((20, a.shape[1])))[0]
    tsqr, local = distributed(comm, a, split)
    basis, coordinates = tsqr.span(local)
    svd = LowRankSVD(basis, coordinates @ right.T)
    u, sigma, vt = np.linalg.svd(a @ right.T)
    close(np.pad(svd.sigma, (0, len(sigma) - len(svd.sigma))), sigma)
    for rank in {min(2, len(svd.sigma)), len(svd.sigma)}:
        rotation, Y = svd.truncated(rank)
        U = gathered(comm, svd.basis @ rotation)
        close(U.T @ U, np.eye(rank))
        close(np.linalg.norm(Y, axis=0), sigma[:rank])
        close(Y.T @ Y, np.diag(sigma[:rank] ** 2))
        close(U @ Y.T, u[:, :rank] * sigma[:rank] @ vt[:rank])


@splits
@pytest.mark.parametrize(
    "sigma",
    [np.logspace(0, -15, 9), [1, 0.1, 0, 0, 0], [0, 0, 0], [1], np.logspace(0, -15, 50)],
    ids=lambda s: len(s),
)
def test_tsqr_of_tall_matrices_with_every_vector_width(comm, split, vector_width, sigma):
    a = with_singular_values(1531, sigma)
    a[:700] *= np.logspace(-300, 0, 700)[:, None]  # as ahead of a front
    local = a[own_rows(comm, len(a), split)]
    q, r = TSQR(comm, len(local))(local)
    close(q @ r, local)
    close(total(comm, q.T @ q), np.eye(len(r)))


@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from([0, 3, 15, 40]), st.booleans())
def test_small_svd_matches_numpy(rows, columns, decades, graded):
    rng, rank = np.random.default_rng([rows, columns]), min(rows, columns)
    sizes = np.logspace(0, -decades, rank)
    a = with_singular_values(max(rows, columns), np.ones(rank) if graded else sizes)
    a = a * (rng.permutation(sizes) if graded else 1)
    a = a if rows >= columns else a.T
    left, sigma, right = small.svd(a)
    close(sigma, np.linalg.svd(a, compute_uv=False))
    close(left * sigma @ right.T, a)
    close(left.T @ left, np.eye(rank))
    close(right.T @ right, np.eye(rank))


def test_nan_stops_a_factorisation(comm):
    a = np.ones((300, 4))
    a[250, 2] = np.nan
    with pytest.raises(small.NotFinite):
        small.svd(a)
    tsqr, local = distributed(comm, a, "even")
    with pytest.raises(small.NotFinite):
        tsqr.span(local)


def test_signs_of_modes_do_not_depend_on_the_order_of_rows():
    a = np.random.default_rng(0).standard_normal((6, 15))
    close(small.svd(a)[2], small.svd(-a[::-1])[2])


@splits
@pytest.mark.parametrize(("columns", "size"), [(5, 1.0), (60, 1.0), (60, 1e7), (120, 1.0)])
def test_compress_keeps_inner_products(comm, split, columns, size):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((100, 4)) @ rng.standard_normal((4, columns)) / 50
    a[:, 0] *= size
    short = compress(comm, a[own_rows(comm, 100, split)])
    lengths = np.linalg.norm(a, axis=0)
    close(short.T @ short / lengths / lengths[:, None], a.T @ a / lengths / lengths[:, None])


@given(st.integers(0, 30), st.integers(1, 12), st.integers(0, 12), st.sampled_from(SPLITS))
def test_tsqr_identities_for_any_shape(comm, rows, columns, rank, split):
    rng = np.random.default_rng([rows, columns, rank])
    a = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))
    tsqr, local = distributed(comm, a, split)
    q, r = tsqr.span(local)
    close(q @ r, local)
    close(total(comm, q.T @ q), np.eye(min(rows, columns, rank)))


@splits
def test_sparse_products_and_solves_of_changing_width(comm, split):
    matrix = scipy.sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (30, 30)).tocsr()
    rows = own_rows(comm, 30, split)
    petsc = from_local_rows(comm, matrix[rows], rows.stop - rows.start)
    multiply, solve = SparseOperator(comm, petsc), Solver(comm, petsc)
    for width in (3, 3, 1, 2, 4, 5, 6, 3, 40):
        x = np.random.default_rng(width).random((30, width))
        close(multiply(x[rows]), (matrix @ x)[rows])
        close(solve((matrix @ x)[rows]), x[rows])


def test_a_failed_solve_is_an_error(comm):
    rows = own_rows(comm, 6)
    singular = scipy.sparse.csr_matrix(np.ones((6, 6)))
    with pytest.raises(RunError, match="linear solve"):
        Solver(comm, from_local_rows(comm, singular[rows], rows.stop - rows.start))(
            np.ones((6, 2))[rows]
        )
