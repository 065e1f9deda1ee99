"""The particles' small systems against LAPACK, and their split over the processes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dlr_hpc.linalg.small_systems import SmallSystems
from dlr_hpc.parallel import Shares


def drawn(k, particles, seed):
    rng = np.random.default_rng(seed)
    terms = rng.standard_normal((k, 3, k))
    terms[:, 0] += 3 * k * np.eye(k)
    return terms, rng.uniform(0.5, 1.5, (3, particles)), rng.standard_normal((k, particles))


def by_lapack(terms, weights, right):
    return np.linalg.solve(np.einsum("imj,mp->pij", terms, weights), right.T[:, :, None])[..., 0].T


@given(st.integers(0, 30), st.integers(0, 19), st.integers(0, 99))
def test_each_particle_gets_its_own_solution(vector_width, k, particles, seed):
    terms, weights, right = drawn(k, particles, seed)
    systems = SmallSystems()
    diagonals = systems.factorise(terms, weights, np.zeros(k))
    np.testing.assert_allclose(diagonals, np.einsum("imi,mp->ip", terms, weights))
    for order in "CF":
        found = systems.solve(right.copy(order))
        np.testing.assert_allclose(found, by_lapack(terms, weights, right), atol=1e-13)


@given(st.integers(1, 30), st.integers(0, 12), st.integers(1, 19))
def test_bordered_factors_are_those_made_anew_to_the_last_bit(vector_width, known, more, particles):
    terms, weights, right = drawn(k := known + more, particles, 0)
    bordered, fresh = SmallSystems(), SmallSystems()
    bordered.factorise(terms[:known, :, :known].copy(), weights, np.zeros(known))
    fresh.factorise(terms, weights, np.zeros(k))
    terms[: known - 1, :, : known - 1] *= 1 + 1e-3  # which it must not look at again
    bordered.factorise(terms, weights, np.zeros(k), known)
    np.testing.assert_array_equal(bordered.solve(right), fresh.solve(right))


def symmetric(k, particles, share_held):
    """But that the held rows hold only held columns."""
    terms, weights, right = drawn(k, particles, 0)
    held = np.random.default_rng(k).random(k) < share_held
    return (terms + terms.T) * ~(held[:, None] & ~held)[:, None], weights, right, held


@given(st.integers(0, 30), st.integers(0, 20), st.integers(0, 19), st.sampled_from([0, 0.3, 1]))
def test_symmetric_systems_and_their_borders(vector_width, known, more, particles, share_held):
    terms, weights, right, held = symmetric(k := known + more, particles, share_held)
    own = np.zeros((particles, k + 3, k + 5))[:, 3:, :k]
    own[...] = np.einsum("ij,p->pij", terms[:, 2], weights[2])
    bordered, fresh = SmallSystems(), SmallSystems()
    for systems, size, old in (bordered, known, 0), (bordered, k, known), (fresh, k, 0):
        parts = terms[:size, :2, :size].copy(), weights[:2], np.zeros(size)
        systems.factorise(*parts, old, own[:, :size, :size], held[:size])
    assert not len(fresh._pivoted)
    np.testing.assert_allclose(fresh.solve(right), by_lapack(terms, weights, right), atol=1e-13)
    np.testing.assert_array_equal(bordered.solve(right), fresh.solve(right))


def test_a_symmetric_particle_that_is_not_definite_is_solved_too():
    terms, weights, right, held = symmetric(7, 11, 0.3)
    weights[0, 4], systems = 0.0, SmallSystems()
    systems.factorise(terms, weights, np.zeros(7), held=held)
    np.testing.assert_allclose(systems.solve(right), by_lapack(terms, weights, right), rtol=1e-9)


@pytest.mark.parametrize("pivot", [0.0, 1e-14])
def test_a_particle_that_needs_pivoting_gets_it(pivot):
    terms, weights, right = drawn(5, 11, 1)
    terms[0, :, 0], weights[:, 7] = (1.0, -1.0, pivot), 1.0
    systems = SmallSystems()
    systems.factorise(terms, weights, np.zeros(5))
    np.testing.assert_allclose(systems.solve(right), by_lapack(terms, weights, right), rtol=1e-9)


def test_a_singular_particle_spoils_no_other():
    terms, weights, right = drawn(4, 9, 2)
    weights[:, 3], systems = 0.0, SmallSystems()
    systems.factorise(terms, weights, np.zeros(4))
    assert np.flatnonzero(~np.isfinite(systems.solve(right)).all(axis=0)).tolist() == [3]


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(3, 7), (3, 1), (0, 4)])
def test_the_shares_join_to_all_particles(comm, shape):
    whole, shares = np.arange(np.prod(shape), dtype=float).reshape(shape), Shares(comm, shape[1])
    counts = comm.allgather(whole[:, shares.own].shape[1])
    assert sum(counts) == shape[1] and max(counts) - min(counts) <= 1
    parts = whole, whole.sum(axis=0), np.array([whole, -whole], order="F")
    for found, part in zip(shares.joined(*(x[..., shares.own] for x in parts)), parts, strict=True):
        np.testing.assert_array_equal(found, part)
