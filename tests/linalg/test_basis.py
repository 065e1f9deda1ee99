"""The kept basis, and the solver for many small matrices, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from toy_models import SPLITS, layout_of, whole

from dlr_hpc.linalg.basis import Basis, Norm
from dlr_hpc.linalg.batched import BatchedSolver
from dlr_hpc.linalg.ghosts import Ghosts
from dlr_hpc.linalg.sparse import from_entries, from_local_rows, multiply
from dlr_hpc.stack import MPI

pytestmark = [pytest.mark.mpi, pytest.mark.parametrize("split", SPLITS)]
WORLD = MPI.COMM_WORLD


@given(seed=st.integers(0, 99), log_scale=st.floats(-12, 12))
def test_a_basis_spans_what_it_is_given_in_any_units_and_stays_orthonormal(split, seed, log_scale):
    layout, rng = layout_of(WORLD, (30, 20), split), np.random.default_rng(seed)
    rows = layout.keys.astype(int)
    basis = Basis(norm := Norm(layout, 10 ** rng.uniform(-6, 0, 50)[rows], rows < 2))
    scales = np.where(rows < 30, 1, 10**log_scale)[:, None]
    first = scales * rng.standard_normal((50, 3))[rows]
    second = np.c_[first @ rng.random(3), first[:, 0] + 1e-7 * scales[:, 0] * rng.random(50)[rows]]
    for columns in (first, second, first):
        basis.extend(columns)
        missed = columns - basis.matrix.local @ basis.coordinates(columns)
        assert (norm.inner(missed, missed) <= 1e-22 * norm.inner(columns, columns)).all()
    assert np.bincount(basis.parts).tolist() == [4, 2, 4]
    np.testing.assert_allclose(basis.coordinates(basis.matrix.local), np.eye(10), atol=1e-12)


def test_rounding_never_brings_a_barred_direction_into_a_basis(split):
    layout, rng = layout_of(WORLD, (12,), split), np.random.default_rng(0)
    rows = layout.keys.astype(int)

    def centred(columns):
        columns -= WORLD.allreduce(columns.sum(axis=0)) / 12
        return columns

    basis = Basis(Norm(layout, np.ones(len(rows)), rows < 0), centred)
    for size in [1.0] + [1e-7] * 15:
        column = basis.matrix.local.sum(axis=1, keepdims=True) + size * rng.random((12, 1))[rows]
        basis.extend(centred(column))
    assert len(basis) == 11
    assert abs(basis.coordinates(np.ones((len(rows), 1)))).max() < 1e-13


@pytest.mark.parametrize("particles", [1, 7])
def test_each_column_is_solved_with_its_own_matrix(split, particles):
    layout, rng = layout_of(WORLD, (12,), split), np.random.default_rng(0)
    rows = layout.keys.astype(int)
    parts = [np.eye(12), scipy.sparse.random(12, 12, 0.3, random_state=1).toarray()]
    matrices = [from_local_rows(WORLD, A[rows], len(rows)) for A in parts]
    g, right = rng.uniform([3, 0], [4, 1], (particles, 2)), rng.random((12, particles))
    # Every process adds to one place.
    solver = BatchedSolver(layout, matrices, (np.array([11]), np.array([0])))
    solver.factorise(g, g[:, 1:].T / WORLD.size)
    found = whole(layout, solver(right[rows]))
    for p, own in enumerate(g):
        matrix = np.tensordot(own, parts, 1)
        matrix[11, 0] += own[1]
        np.testing.assert_allclose(matrix @ found[:, p], right[:, p], atol=1e-13)


def test_ghosts_and_entries_reach_their_owners(split):
    layout = layout_of(WORLD, (9,), split)
    values = np.outer(layout.keys, [1.0, 10.0])
    ghosts = Ghosts(layout, np.array([0, 4, 8]))
    extended = ghosts.extended(values)
    np.testing.assert_array_equal(extended, np.outer(ghosts.global_rows, [1, 10]))
    ones = 1.0 * np.isin(ghosts.global_rows, [0, 4, 8])[:, None]
    expected = WORLD.size * np.isin(layout.keys, [0, 4, 8])
    np.testing.assert_array_equal(ghosts.collected(ones)[:, 0], expected)
    matrix = from_entries(layout, np.array([0, 4, 8]), np.array([1, 1, 1]), np.ones(3))
    np.testing.assert_array_equal(multiply(WORLD, matrix, values)[:, 0], expected)
