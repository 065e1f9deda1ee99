"""The factored analysis against the textbook formulas in dense NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy_models import SPLITS, own_rows

from dlr_hpc.ensemble.moments import Moments
from dlr_hpc.inference.analysis import Observation, analyse
from dlr_hpc.linalg.factors import Factors

pytestmark = pytest.mark.mpi


class Setting:
    def __init__(self, readings, particles, rank=4, noise=1.0):
        rng = np.random.default_rng([readings, particles, rank])
        self.V = rng.standard_normal((12, 1 + rank))
        self.Z = np.c_[np.ones(particles), rng.standard_normal((particles, rank))]
        self.X = self.V @ self.Z.T
        self.H = rng.standard_normal((readings, 12))
        self.y = rng.standard_normal(readings)
        self.std = noise * rng.uniform(0.5, 2, readings)
        self.C = np.cov(self.X)

    @property
    def K(self):
        HC = self.H @ self.C
        return np.linalg.solve(np.diag(self.std**2) + HC @ self.H.T, HC).T

    def analysed(self, comm, variant, factored, split="even", rng=None, weights=None):
        rows = own_rows(comm, len(self.y), split)
        H = self.H[rows]
        readings = Factors(H @ self.V, self.Z) if factored else Factors(H @ self.X)
        weights = 1 / self.std if weights is None else weights
        data = Observation(self.y[rows], weights[rows])
        return self.X + analyse(comm, Moments.of(readings), data, variant, rng).change(self.X.T).T

    def expected(self, kappa, eta):
        HX, Hm = self.H @ self.X, self.H @ self.X.mean(axis=1, keepdims=True)
        return self.X + self.K @ (
            self.y[:, None] - (1 + kappa) / 2 * HX - eta * (1 - kappa) / 2 * Hm
        )


@given(
    st.sampled_from([1, 3, 20, 150]),
    st.sampled_from([2, 3, 15, 70]),
    st.integers(0, 12),
    st.booleans(),
    st.sampled_from(SPLITS),
)
def test_deterministic_variants(comm, readings, particles, rank, factored, split):
    setting = Setting(readings, particles, rank)
    for variant, kappa, eta in [("denkf", 0, 1), ("senkf", 1, 0)]:
        analysed = setting.analysed(comm, variant, factored, split)
        np.testing.assert_allclose(analysed, setting.expected(kappa, eta), atol=1e-9)


@pytest.mark.parametrize("factored", [False, True])
def test_venkf_adds_noise_with_the_textbook_covariance(comm, factored):
    setting = Setting(6, 4000, noise=3.0)
    analysed = setting.analysed(comm, "venkf", factored, rng=np.random.default_rng(0))
    noise = analysed - setting.expected(kappa=1, eta=1)
    expected = setting.K * setting.std**2 @ setting.K.T
    assert np.linalg.norm(noise @ noise.T / 4000 - expected) < 0.06 * np.linalg.norm(expected)
    posterior = setting.C - setting.K @ setting.H @ setting.C
    assert np.linalg.norm(np.cov(analysed) - posterior) < 0.06 * np.linalg.norm(posterior)


def test_venkf_does_not_depend_on_the_order_of_readings(comm):
    setting = Setting(30, 25)
    first = setting.analysed(comm, "venkf", True, rng=np.random.default_rng(0))
    setting.H, setting.y, setting.std = -setting.H[::-1], -setting.y[::-1], setting.std[::-1]
    second = setting.analysed(comm, "venkf", False, rng=np.random.default_rng(0))
    np.testing.assert_allclose(first, second, atol=1e-10)


def test_a_missing_value_is_a_sensor_that_is_not_there(comm):
    setting = Setting(6, 20)
    analysed = setting.analysed(comm, "denkf", True, weights=np.r_[1 / setting.std[:4], 0, 0])
    setting.H, setting.y, setting.std = setting.H[:4], setting.y[:4], setting.std[:4]
    np.testing.assert_allclose(analysed, setting.analysed(comm, "denkf", True), atol=1e-12)


@pytest.mark.parametrize("variant", ["senkf", "venkf", "denkf"])
@pytest.mark.parametrize("factored", [False, True])
def test_an_ensemble_without_spread_stays_as_it_is(comm, variant, factored):
    setting = Setting(6, 20, rank=0)
    analysed = setting.analysed(comm, variant, factored, rng=np.random.default_rng(0))
    np.testing.assert_allclose(analysed, setting.X, atol=1e-13)


def test_very_sharp_data_is_fitted_as_by_least_squares(comm):
    setting = Setting(150, 70, noise=1e-9)
    truth = setting.V @ [1, 0.3, -0.2, 0.5, 0.1]
    setting.y = setting.H @ truth
    np.testing.assert_allclose(
        setting.analysed(comm, "denkf", False).mean(axis=1), truth, atol=1e-9
    )
