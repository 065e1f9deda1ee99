import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy_models import Linear

from dlr_hpc import estimate
from dlr_hpc.inference.priors import Prior, with_centre
from dlr_hpc.settings import ParameterSettings


@pytest.mark.parametrize(
    "bounds",
    [{}, {"lower": 1}, {"upper": 3}, {"lower": 1, "upper": 3.5}, {"lower": -1e4, "upper": 1e5}],
    ids=str,
)
def test_priors_have_the_stated_moments_within_their_bounds(bounds):
    prior = Prior({"a": ParameterSettings(mean=2.0, std=0.5, **bounds)})
    theta = prior.to_user(prior.sample(0, 400_000))
    assert theta.mean() == pytest.approx(2.0, abs=0.003)
    assert theta.std() == pytest.approx(0.5, rel=0.01)
    assert bounds.get("lower", -np.inf) < theta.min() < theta.max() < bounds.get("upper", np.inf)


def test_a_lognormal_prior_has_a_normal_logarithm():
    mean = 500 * np.exp(0.18)
    prior = Prior(
        {"D": ParameterSettings(mean, mean * np.expm1(0.36) ** 0.5, distribution="lognormal")}
    )
    logs = np.log(prior.to_user(prior.sample(0, 100_000)))
    assert (logs.mean(), logs.std()) == pytest.approx((np.log(500), 0.6), abs=0.006)


@given(st.integers(0, 10_000))
def test_a_drawn_centre_gives_a_valid_prior(seed):
    settings = with_centre("a", ParameterSettings(true=0.2, std=0.15, lower=0, upper=1), seed)
    assert 0 < settings.mean < 1
    assert np.isfinite(Prior({"a": settings}).sample(seed, 5)).all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_data_beyond_a_bound_cannot_push_a_particle_over_it(comm, tmp_path):
    (tmp_path / "y.csv").write_text(
        "time,s0\n" + "".join(f"{t / 10},{40 * t}\n" for t in range(1, 11))
    )
    bounded = {"lower": -1, "upper": 1, "std": 0.3}
    result = estimate(
        Linear(comm, prior_rank=0),
        observations={"file": tmp_path / "y.csv"},
        parameters={"f0": bounded, "f1": bounded},
    )
    samples = np.array(list(result.samples.values()))
    assert 0.99 < abs(samples).max() <= 1


def test_passes_use_the_data_once_in_all(comm):
    """On a linear model, several tempered passes give the posterior of one."""
    one, four = (
        estimate(
            Linear(comm, prior_rank=0), filter={"variant": "venkf", "particles": 4000, "passes": n}
        )
        for n in (1, 4)
    )
    for name, expected in one.parameters.items():
        assert four.parameters[name].std == pytest.approx(expected.std, rel=0.06)
        assert abs(four.parameters[name].mean - expected.mean) < 0.1 * expected.std
