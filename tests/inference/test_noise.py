import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import multivariate_normal

from dlr_hpc.inference.noise import Misfit, Noise
from dlr_hpc.inference.smoother import weights
from dlr_hpc.stack import MPI


def fed(noise, times, weights, residuals, cut):
    misfit = Misfit(noise, residuals.shape[2], noise.times[0])
    for part in (slice(cut), slice(cut, None)):
        if len(times[part]):
            misfit.add(times[part], weights[part], residuals[part])
    return misfit


@given(st.integers(0, 999), st.integers(0, 9), st.sampled_from([0.0, 0.3, 20.0]), st.booleans())
def test_the_likelihood_is_that_of_the_whole_covariance(seed, cut, time, across):
    rng = np.random.default_rng(seed)
    times, weights = np.cumsum(rng.uniform(0.1, 2, 9)), rng.uniform(0.5, 2, (9, 3))
    if not (time and across):
        weights *= rng.random((9, 3)) > 0.3
    residuals, present = rng.standard_normal((9, 3, 4)), weights.ravel() > 0
    between = 0.4 * across + (1 - 0.4 * across) * np.eye(3)
    given = (np.zeros(3, int), np.array([present.sum()]), np.zeros(1))
    log_weights = np.log(weights[weights > 0]).sum()
    noise = Noise(MPI.COMM_SELF, (), *given, log_weights, (time,), between if across else None)
    misfit = fed(noise, times, weights, residuals, cut)

    correlation = np.kron(np.exp(-abs(times[:, None] - times) / (time or 1e-9)), between)
    std, seen = 1 / weights.ravel()[present], residuals.reshape(27, 4)[present]
    covariance = std[:, None] * correlation[np.ix_(present, present)] * std
    expected = multivariate_normal(cov=covariance).logpdf(seen.T)
    np.testing.assert_allclose(misfit.log_likelihood(), expected, rtol=1e-9)
    products = seen.T @ np.linalg.solve(covariance, seen)
    np.testing.assert_allclose(misfit.rows[0].T @ misfit.rows[0], products, atol=1e-7)


def test_an_unknown_level_is_integrated_out():
    residuals = np.random.default_rng(0).standard_normal((7, 1, 1))
    noise = Noise(MPI.COMM_SELF, ("y",), np.ones(1, int), np.array([0, 7]), np.zeros(2), 0.0)
    found = fed(noise, np.arange(7.0), np.ones((7, 1)), residuals, 3).log_likelihood()

    def density(s):
        return multivariate_normal(cov=s**2 * np.eye(7)).pdf(residuals.ravel()) / s

    assert np.exp(found[0]) == pytest.approx(quad(density, 0.01, 100, points=[1], epsabs=0)[0])


@pytest.mark.parametrize("shape", [0.2, 1.0])
def test_the_shape_of_a_pareto_tail_is_found(shape):
    log_weights = -shape * np.log((np.arange(4000) + 0.5) / 4000)
    assert weights.pareto_shape(log_weights) == pytest.approx(shape, abs=0.05)


@given(st.integers(0, 999), st.integers(1, 50))
def test_resampling_draws_each_as_often_as_its_weight_says(seed, count):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.ones(8)) * (np.arange(8) != 3)
    copies = np.bincount(weights.systematic(shares, count, rng), minlength=8)
    assert copies[3] == 0 and (abs(copies - count * shares / shares.sum()) < 1).all()
