"""The Cholesky QR, its kernels and the step that uses it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy_models import SPLITS, Saturating, layout_of, own_rows, whole

from dlr_hpc.ensemble.truncation import empty_modes
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.gram import Combined, Gram, combine, orthonormalise
from dlr_hpc.linalg.options import kernels_allowed
from dlr_hpc.linalg.products import DenseProducts
from dlr_hpc.stack import MPI
from dlr_hpc.stepping.explicit.bug import BUG, Slope
from dlr_hpc.stepping.explicit.mass import Mass
from dlr_hpc.stepping.explicit.residual import residuals


@pytest.mark.usefixtures("vector_width")
@given(st.integers(0, 300), st.integers(0, 12), st.integers(1, 30), st.integers(1, 27))
def test_the_kernels_against_numpy(rows, first, second, width):
    rng = np.random.default_rng([rows, first, second])
    V, L = rng.standard_normal((first, rows)).T, rng.standard_normal((rows, second))
    A, gram = Gram(MPI.COMM_SELF, rows)([V, L], origin=first)
    assert np.array_equal(A, np.c_[V, L[:, :1], L[:, 1:] - L[:, :1]])
    np.testing.assert_allclose(gram, A.T @ A, rtol=0, atol=1e-11)

    small, out = (
        rng.standard_normal((first + second, width)),
        np.zeros((rows, width + 1), order="F"),
    )
    combine(A, small, [out[:, :1], out[:, 2:]])
    np.testing.assert_allclose(out, np.insert(A @ small, 1, 0.0, axis=1), rtol=0, atol=1e-11)


@pytest.mark.mpi
@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("smallest", [1e-2, 1e-4, 1e-7, 1e-10, 0.0])
def test_a_basis_is_orthonormal_or_refused(comm, split, smallest):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((n, 6)))[0] for n in (90, 6))
    matrix = (left * [1, 1, 1, 1, 1, smallest]) @ right * np.geomspace(1, 1e-9, 6)
    local = matrix[own_rows(comm, 90, split)]
    found = orthonormalise(Gram(comm, len(local))([local], origin=6)[1], np.eye(6))
    assert (found is not None) == (smallest >= 1e-4)
    if found:
        basis = matrix @ found[0]
        np.testing.assert_allclose(basis.T @ basis, np.eye(6), rtol=0, atol=1e-6)


class Given:
    """Stands for a hyper-reduction."""

    def __init__(self, layout, L, G):
        self.factors = [Factors(L[layout.keys[rows].astype(int)], G) for rows in layout.blocks]

    def __call__(self, *_):
        return self.factors


@pytest.mark.mpi
@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("dependent", [False, True])
def test_the_step_is_the_bug_step(comm, split, dependent):
    """The particles' residuals differ by a millionth, and the modes span six decades."""
    rng, layout = np.random.default_rng(0), layout_of(comm, (70, 50), split)
    state = empty_modes(np.empty((layout.local_size, 7), order="F"), [3, 3], 40)
    V, Y = rng.standard_normal((120, 7)), rng.standard_normal((40, 6)) * ([1, 1e-3, 1e-6] * 2)
    V[:70, 4:] = V[70:, 1:4] = 0.0
    state.V[...], state.Z[:, 1:] = V[layout.keys.astype(int)], Y - Y.mean(axis=0)
    differences = rng.standard_normal((120, 2 if dependent else 9))
    L = rng.standard_normal((120, 1)) + 1e-6 * differences @ rng.random((differences.shape[1], 9))
    G = rng.standard_normal((40, 9))
    G += 1 / 9 - G.mean(axis=1, keepdims=True)

    terms, theta = [Saturating(np.zeros(0))], np.empty((40, 0))
    r = residuals(layout, terms, 0.0, state, theta, Given(layout, L, G), DenseProducts())
    Z0 = [state.Z[:, own] for own in state.columns]
    parts = BUG(layout).step(state, [(0.1, Slope(state, r, Z0))], Mass())
    by_gram = [isinstance(part.svd.basis, Combined) for part in parts]
    assert by_gram == [kernels_allowed() and not dependent] * 2

    found, expected = [], []
    for part, rows, own in zip(parts, (slice(70), slice(70, 120)), state.columns, strict=True):
        rotation, Y = part.svd.truncated(len(part.sigma))
        found.append(part.svd.basis @ (part.mean[:, None] + rotation @ Y.T))
        basis = np.linalg.qr(np.c_[V[rows][:, own], L[rows] @ (G.T @ state.Z[:, own])])[0]
        expected.append(V[rows] @ state.Z.T + 0.1 * basis @ (basis.T @ L[rows]) @ G.T)
    np.testing.assert_allclose(whole(layout, np.vstack(found)), np.vstack(expected), 0, 1e-11)
