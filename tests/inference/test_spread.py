"""Inflation, relaxation, model noise, drift and rotations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy_models import Linear, whole

from dlr_hpc import Filter, TimeStepper, estimate
from dlr_hpc.inference.inflation import rotation

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
ranks = pytest.mark.parametrize("rank", [5, "full"])


def after_one_analysis(comm, values=(1,) * 5, parameters=None, **settings):
    model = Linear(comm)
    running = Filter(model, filter=settings, parameters=parameters)
    running.assimilate(0.5, values)
    result = running.result()
    spreads = [p.std for p in result.parameters.values()]
    return whole(model.layout, result.mean), np.r_[whole(model.layout, result.std), spreads], result


@ranks
def test_inflation_scales_the_anomalies_and_keeps_the_mean(comm, rank):
    mean, std, _ = after_one_analysis(comm, rank=rank)
    inflated_mean, inflated_std, _ = after_one_analysis(comm, rank=rank, inflation=1.1)
    np.testing.assert_allclose(inflated_mean, mean, atol=1e-12)
    np.testing.assert_allclose(inflated_std, 1.1 * std)


@ranks
def test_relaxation_gives_back_a_share_of_the_lost_spread(comm, rank):
    before = after_one_analysis(comm, [np.nan] * 5, rank=rank)[1]
    after = after_one_analysis(comm, rank=rank)[1]
    relaxed = after_one_analysis(comm, rank=rank, relaxation=0.3)[1]
    np.testing.assert_allclose(relaxed, after + 0.3 * (before - after))


@ranks
def test_nothing_is_inflated_without_an_observation(comm, rank):
    plain = after_one_analysis(comm, [np.nan] * 5, rank=rank)[1]
    inflated = after_one_analysis(comm, [np.nan] * 5, rank=rank, inflation=2, relaxation=1)[1]
    np.testing.assert_array_equal(inflated, plain)


def test_inflation_never_passes_a_bound(comm):
    bounded = {"f0": {"lower": -0.5, "upper": 0.8, "std": 0.3}}
    samples = estimate(Linear(comm), parameters=bounded, filter={"inflation": 5}).samples["f0"]
    assert -0.5 <= samples.min() < samples.max() <= 0.8


@given(st.integers(2, 60))
def test_a_rotation_is_orthogonal_and_keeps_the_mean(particles):
    matrix = rotation(particles, np.random.default_rng(particles))(np.eye(particles))
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(particles), atol=1e-13)
    np.testing.assert_allclose(matrix.sum(axis=0), 1, atol=1e-13)
    assert particles < 20 or abs(matrix).max() < 0.95


def resting(comm, **parameters):
    sensors = [{"name": "x", "at": 0, "std": 0.1}]
    defaults = {"time": {"step": 0.25}, "observations": {"sensors": sensors}}
    return TimeStepper(
        lambda t, dt, X, p: X + 0 * X + dt * p.get("speed", 0),
        np.zeros(3),
        parameters=parameters,
        defaults=defaults,
        comm=comm,
    )


def test_model_noise_is_a_brownian_motion_at_any_rank(comm):
    spreads = []
    for rank in ("auto", "full"):
        model = resting(comm)
        settings = {"model": {"noise": {"std": 0.5}}, "filter": {"rank": rank, "particles": 600}}
        ahead = Filter(model, **settings).result().forecast(4.0)
        spreads.append(whole(model.layout, ahead.state_std))
    np.testing.assert_allclose(spreads[0], 0.5 * 4.0**0.5, rtol=0.1)
    np.testing.assert_allclose(*spreads, rtol=1e-10)


def test_a_drifting_parameter_follows_a_change_that_a_fixed_one_misses(comm):
    found = {}
    for drift in (0.0, 0.2):
        model = resting(comm, speed={"mean": 1, "std": 0.5, "drift": drift})
        running = Filter(model, filter={"particles": 50, "rank": 3})
        for t in np.arange(1, 41) / 2:
            running.assimilate(t, [t + 2 * max(t - 10, 0)])
        found[drift] = running.result().parameters["speed"]
    assert abs(found[0.2].mean - 3) < found[0.2].std < 0.3
    assert abs(found[0.0].mean - 3) > 0.5


def test_drift_has_the_stated_rate(comm):
    running = Filter(
        resting(comm, speed={"mean": 1, "std": 0.3, "drift": 0.2}), filter={"particles": 3000}
    )
    running.assimilate(4.0, [np.nan])
    assert running.result().parameters["speed"].std == pytest.approx(0.5, rel=0.05)
