"""Matrices that are rebuilt from a few of their entries."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from toy_models import SPLITS, layout_of

from dlr_hpc.linalg.basis import Norm
from dlr_hpc.linalg.expansion import Expansion
from dlr_hpc.linalg.kept_deim import KeptDEIM


@pytest.mark.mpi
@pytest.mark.parametrize("split", SPLITS)
def test_a_kept_basis_rebuilds_all_that_it_spans_in_any_units(comm, split):
    layout, rng = layout_of(comm, [60, 45], split), np.random.default_rng(0)
    own, units = layout.keys.astype(int), np.repeat([1e-20, 1e20], [60, 45])[:, None]
    shapes = rng.standard_normal((105, 9))
    norm = Norm(layout, rng.uniform(1, 100, 105)[own], np.zeros(len(own), bool))
    deim, counts = KeptDEIM(norm), []
    for rank in (4, 9, 9):
        mixed = shapes[:, :rank] @ rng.standard_normal((rank, 30))
        columns = (units * mixed)[own]
        deim.extend(columns[:, :rank], 1e-9 * units[[0, -1]])
        rebuilt = deim.rebuilt(deim.weights(columns[deim.rows]))
        np.testing.assert_allclose(rebuilt / units[own], mixed[own], atol=1e-10)
        counts.append((len(deim.basis), deim.count))
    assert counts == [(8, 14), (18, 32), (18, 32)]


class Rod:
    """The stiffness matrices of 200 cells, whose conductivities are the columns of `values`."""

    def __init__(self, values, flow=0.0):
        D = scipy.sparse.diags([-1.0, 1.0], [0, 1], (200, 201)).tocsr()
        self.pattern = (abs(D.T) @ abs(D)).tocsr().sorted_indices()
        self.whole = [(D.T + flow * abs(D.T)) @ (c[:, None] * D.toarray()) for c in values.T]
        self._entries = np.array([A[self.pattern.nonzero()] for A in self.whole]).T
        self.asked = 0

    def entries(self, some, places):
        found = self._entries[slice(None) if places is None else places, some]
        self.asked += found.size
        return found

    def errors(self, accuracy):
        """Of each matrix, beside its size."""
        self.found = Expansion(self.pattern, self.entries, len(self.whole), accuracy)
        rebuilt = self.found.weights.T @ self.found.tested(np.eye(201), np.eye(201))
        pairs = zip(rebuilt, self.whole, strict=True)
        return np.array([np.linalg.norm(a - A.T.ravel()) / np.linalg.norm(A) for a, A in pairs])


def smooth(particles, spread=1.0):
    x, rng = np.linspace(0, 1, 200)[:, None], np.random.default_rng(0)
    return np.exp(spread * np.cos(x * np.arange(4)) @ rng.standard_normal((4, particles)))


@pytest.mark.parametrize("spread", [1.0, 1e-5])
def test_smooth_coefficients_take_few_entries_and_are_right_beside_their_spread(spread):
    rod = Rod(smooth(300, spread))
    assert rod.errors(1e-4).max() < 1e-3 * spread
    assert len(rod.found.weights) < 20 and rod.asked < 0.3 * rod.pattern.nnz * 300
    assert rod.found.is_symmetric


@pytest.mark.parametrize("accuracy", [0.0, 1e-4])
def test_a_moving_jump_is_not_taken_for_smooth(accuracy):
    places = np.random.default_rng(0).uniform(0, 200, 80)
    rod = Rod(np.where(np.arange(200)[:, None] < places, 1.0, 5.0))
    assert rod.errors(accuracy).max() < 1e-11


@pytest.mark.parametrize("failed", [0, 70])
def test_a_matrix_that_is_not_finite_spoils_no_other(failed):
    values = smooth(80)
    values[:, failed] = np.nan
    errors = Rod(values).errors(1e-4)
    assert np.isnan(errors[failed]) and np.delete(errors, failed).max() < 1e-3


@given(st.sampled_from([0.0, 0.3]), st.integers(1, 5), st.integers(0, 4))
def test_its_products_are_those_of_the_matrices(flow, particles, k):
    rod, rng = Rod(smooth(particles), flow), np.random.default_rng(k)
    found = Expansion(rod.pattern, rod.entries, particles, 1e-12)
    T, B, S = (rng.standard_normal(shape) for shape in [(201, 3), (201, k), (k, particles)])
    assert found.is_symmetric == (flow == 0)
    if k:
        transposed = found.weights.T @ found.tested(T, B, transposed=True)
        np.testing.assert_allclose(
            transposed, [(B.T @ A @ T).ravel() for A in rod.whole], atol=1e-8
        )
    summed = found.summed(B, (S @ found.weights.T)[:, :, None])[:, 0]
    expected = sum(A @ B @ s for A, s in zip(rod.whole, S.T, strict=True))
    np.testing.assert_allclose(summed, expected, atol=1e-9)
