"""The low-rank filter against the full-order one, on models where they must agree."""

import numpy as np
import pytest
from toy_models import SPLITS, Linear, Nonlinear, whole

from dlr_hpc import estimate
from dlr_hpc.ensemble.rank import ThresholdRank
from dlr_hpc.stack import MPI

pytestmark = pytest.mark.mpi

FIELD = {"sensors": [{"name": "x", "field": True, "intensity": 0.05}]}


def outcome(model, observations=None, **settings):
    result = estimate(model, observations=observations, filter=settings)
    state = [whole(model.layout, field) for field in (result.mean, result.std)]
    return np.concatenate([*result.samples.values(), *state]), result


@pytest.mark.parametrize("variant", ["senkf", "venkf", "denkf", "etkf"])
@pytest.mark.parametrize("observations", [None, FIELD], ids=["sensors", "field"])
@pytest.mark.parametrize("split", SPLITS)
def test_low_rank_is_exact_on_a_linear_model(comm, variant, observations, split):
    """The reference is a full-order run on one process, so this also crosses partitions."""
    full, _ = outcome(Linear(MPI.COMM_SELF), observations, variant=variant, rank="full")
    for rank in (5, "full"):
        same, _ = outcome(Linear(comm, split), observations, variant=variant, rank=rank)
        np.testing.assert_allclose(same, full, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ({"prior_rank": 0}, {"rank": 2}),
        ({"weighted": False}, {"rank": 5}),
        ({"sizes": (25, 15)}, {"rank": 5}),
        ({"sizes": (25, 3)}, {"rank": 5}),
        ({}, {"rank": 20}),
        ({}, {"rank": 6, "mean_in_basis": False}),
        ({}, {"rank": 2, "rank_threshold": 1e-12}),
        ({}, {"rank": 5, "passes": 3}),
    ],
    ids=str,
)
def test_exactness_holds_with_every_option(comm, model, settings):
    full, _ = outcome(Linear(comm, **model), rank="full", passes=settings.get("passes", 1))
    same, result = outcome(Linear(comm, **model), **settings)
    np.testing.assert_allclose(same, full, rtol=0, atol=1e-9)
    assert result.summary["rank"]["max"] <= 6


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("settings", [{"rank": 4}, {"rank": 5, "mean_in_basis": False}], ids=str)
def test_one_mode_fewer_is_not_exact(comm, settings):
    full, _ = outcome(Linear(comm), rank="full")
    assert abs(outcome(Linear(comm), **settings)[0] - full).max() > 1e-3


def test_full_order_forecast_is_the_euler_step(comm):
    model = Linear(comm, prior_rank=0)
    result = estimate(
        model, observations={"sensors": [{"name": "s", "std": 1e30}]}, filter={"rank": "full"}
    )
    x, theta = model.start[:, 0], [p.mean for p in result.parameters.values()]
    for t in 0.05 * np.arange(20):
        x = x + 0.05 * np.linalg.solve(model.W, model.A @ x + np.cos(t) * model.B @ theta)
    np.testing.assert_allclose(whole(model.layout, result.mean), x, atol=1e-12)


def test_the_rank_grows_from_zero(comm):
    _, result = outcome(Linear(comm, prior_rank=0), rank=7)
    assert result.history["rank"][:3, 0].tolist() == [0, 2, 2]


def test_singular_values_are_those_of_the_ensemble_over_root_p(comm):
    model = Linear(comm)
    _, result = outcome(model, {"sensors": [{"name": "s", "std": 1e30}]}, rank=5)
    variance = np.sum(whole(model.layout, result.std) ** 2) * 29 / 30
    assert np.nansum(result.history["singular_values"][-1] ** 2) == pytest.approx(variance)


def test_the_papers_rank_rule():
    sigma = np.array([1, 0.1, 0.04, 0.03, 0.0])
    ranks = [
        ThresholdRank(t, 2, 9, 4, 10).keep(0, sigma, 4, 10) for t in (0, 0.031, 0.0499, 0.0501, 9)
    ]
    assert ranks == [4, 3, 3, 2, 2]
    assert ThresholdRank(9, 2, 9, 4, 10).keep(0, sigma, 4, 9) == 4


@pytest.mark.parametrize("split", SPLITS[:2])
@pytest.mark.parametrize(
    ("mode", "tolerance"), [("off", 1e-4), ("adaptive", 1e-3), ("paper", 1e-2)]
)
def test_sampled_terms_follow_full_order(comm, split, mode, tolerance):
    full, _ = outcome(Nonlinear(MPI.COMM_SELF), rank="full")
    reduced, _ = outcome(Nonlinear(comm, split), rank=10, hyper_reduction=mode)
    np.testing.assert_allclose(reduced, full, rtol=0, atol=tolerance)
