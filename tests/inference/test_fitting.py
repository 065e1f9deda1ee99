"""Descend, fit, sample, check: its parts, and its answers against quadrature."""

import numpy as np
import pytest
from closed_forms import assert_near, formula, moments, quadrature, saved
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from dlr_hpc import estimate
from dlr_hpc.inference.fitting.sampling import sample
from dlr_hpc.inference.fitting.surrogate import Surrogate
from dlr_hpc.inference.smoother.proposal import Mixture

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
TIMES = np.arange(1.0, 21)


def fitted(function, n, more, rng):
    """A surrogate of it, and its columns."""
    centre = rng.standard_normal(n)
    near, far = centre + 0.05 * np.eye(n), centre + rng.standard_normal((more, n))
    columns = function(np.vstack([centre, near, far]))
    columns[:, 1:] -= columns[:, :1]
    return Surrogate.linear(np.vstack([centre, near])).extended(far, columns, np.eye(n)), columns


@given(st.integers(1, 6), st.integers(1, 9), st.integers(0, 1000))
def test_a_surrogate_of_a_linear_function_is_that_function(n, more, seed):
    G = (rng := np.random.default_rng(seed)).standard_normal((4, n))
    surrogate, columns = fitted(lambda x: 3 + G @ x.T, n, more, rng)
    points = surrogate.points[0] + 0.5 * rng.standard_normal((10, n))
    np.testing.assert_allclose(columns @ surrogate.shares(points).T, 3 + G @ points.T, atol=1e-5)


def test_a_surrogate_of_a_smooth_function_converges():
    def function(x):
        return np.array([np.exp(0.3 * x[:, 0]) * x[:, 1], np.sin(0.5 * x.sum(axis=1))])

    def error(more):
        surrogate, columns = fitted(function, 2, more, rng := np.random.default_rng(0))
        points = surrogate.points[0] + 0.7 * rng.standard_normal((200, 2))
        return np.std(columns @ surrogate.shares(points).T - function(points))

    assert error(25) < 1e-3 < 0.01 < error(2)


@pytest.mark.parametrize("tempers", [False, True])
def test_draws_of_a_banana_have_its_moments_and_its_integral(tempers):
    def density(x):
        return norm.logpdf(x[:, 0]) + norm.logpdf(x[:, 1], x[:, 0] ** 2, 0.1) + 7

    guess = Mixture(np.ones(1), np.zeros((1, 2)), 2 * np.eye(2)[None])
    draws = sample(density, guess, tempers, np.random.default_rng(0))
    means, stds = moments(draws.points.T, draws.shares)
    found = [{"mean": mean, "std": std} for mean, std in zip(means, stds, strict=True)]
    assert_near(found, [0, 1], [1, 2.01**0.5], 0.1, 0.1)
    assert draws.log_integral == pytest.approx(7, abs=0.15)


def decay(t, p):
    return p["size"] * np.exp(-p["rate"] * t)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_a_decay_from_wide_priors_takes_tens_of_runs(tmp_path, noise, seed):
    solved = set()

    def counted(t, p):
        solved.update(zip(p["size"].tolist(), p["rate"].tolist(), strict=True))
        return decay(t, p)

    data = decay(TIMES, {"size": 3.0, "rate": 0.2}) + noise * np.random.default_rng(0).normal(size=20)
    priors = {name: {"median": 1.0, "factor": 10} for name in ("size", "rate")}
    observations = {"file": saved(tmp_path, data), "std": noise}
    result = estimate(formula(counted, priors), observations=observations, seed=seed)

    def log_density(a, b):
        readings = decay(TIMES[:, None], {"size": np.exp(a), "rate": np.exp(b)})
        prior = norm.logpdf([a, b], 0, np.log(10) / 2).sum(axis=0)
        return norm.logpdf(data[:, None], readings, noise).sum(axis=0) + prior

    ranges = (np.log(x) + 4 * noise * np.array([-1, 1]) for x in (3, 0.2))
    grid, weights, evidence = quadrature(log_density, *ranges, points=201)
    assert_near(result.parameters.values(), *moments(np.exp(grid), weights), 0.1, 0.07)
    summary, runs = result.summary, result.summary["model_runs"]
    assert summary["exact"] and summary["log_evidence"] == pytest.approx(evidence, abs=0.1)
    assert runs["accurate"] + runs["rough"] <= 50 and runs["gradients"] == 0
    assert 0.8 * sum(runs.values()) < len(solved) <= sum(runs.values())


def test_a_fit_that_new_runs_do_not_bear_out_is_not_called_exact(tmp_path, monkeypatch):
    monkeypatch.setattr("dlr_hpc.run.forward.AFFORDABLE", {"explicit": 0})
    priors = {name: {"mean": 0.0, "std": 1.0} for name in "ab"}

    def rough(t, p):
        return p["a"] + t * p["b"] + 0.3 * np.sin(1e4 * p["a"] * t)

    observations = {"file": saved(tmp_path, np.zeros(5)), "std": 0.1}
    result = estimate(formula(rough, priors), observations=observations)
    assert not result.summary["exact"] and result.summary["log_evidence"] is None
    assert any("did not bear out the fit" in warning for warning in result.warnings)
