import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from toy_models import Linear

from dlr_hpc import InputError, TimeStepper, estimate
from dlr_hpc.inference.priors import Prior, with_centre, with_truths
from dlr_hpc.io.case.prior_checks import settle_priors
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


def settled(**parameters):
    return settle_priors({name: ParameterSettings(**p) for name, p in parameters.items()}, ())


SIGMA = np.log(10) / 2
LEVELS = np.array([1e-6, 0.025, 0.3, 0.5, 0.975, 1 - 1e-6])


@pytest.mark.parametrize(
    "stated, expected",
    [
        ({"median": 200, "factor": 10}, stats.lognorm(SIGMA, scale=200).ppf(LEVELS)),
        (
            {"median": 200, "factor": 10, "lower": 1e-30, "upper": 1e30},
            stats.lognorm(SIGMA, scale=200).ppf(LEVELS),
        ),
        (
            {"median": 0.3, "factor": 10, "lower": -5, "upper": 1},
            0.3 * np.exp(SIGMA * stats.truncnorm(-np.inf, -np.log(0.3) / SIGMA).ppf(LEVELS)),
        ),
        ({"distribution": "uniform", "lower": -1, "upper": 3}, 4 * LEVELS - 1),
        (
            {"distribution": "loguniform", "lower": 1e-15, "upper": 1e-9},
            stats.loguniform(1e-15, 1e-9).ppf(LEVELS),
        ),
        ({"fixed": 0.1, "mean": 3, "std": 1, "lower": 0.1}, 0.1),
    ],
)
def test_each_way_of_stating_a_prior_gives_its_quantiles(stated, expected):
    np.testing.assert_allclose(Prior(settled(a=stated)).quantiles(LEVELS)[:, 0], expected, 1e-8)


@given(st.integers(-15, 12), st.sampled_from([-4.0, 4.0]), st.data())
def test_far_bounds_do_not_change_a_prior(exponent, mean, data):
    unit = 10.0**exponent
    far = st.none() | st.just(np.inf) | st.integers(6, 290).map(lambda n: unit * 10.0**n)
    below, above = data.draw(far), data.draw(far)
    stated = {"mean": mean * unit, "std": unit, "lower": below and -below, "upper": above}
    found = Prior(settled(a=stated)).quantiles(LEVELS)[:, 0]
    np.testing.assert_allclose(found / unit, stats.norm(mean).ppf(LEVELS), atol=2e-3)


@pytest.mark.parametrize("upper", [1e8, 1e30, 1e300, np.inf])
def test_a_far_bound_does_not_change_a_lognormal_prior(upper):
    near = {"mean": 3e-15, "std": 1e-15, "lower": 0}
    found, expected = (
        Prior(settled(a=p)).quantiles(LEVELS) for p in (near | {"upper": upper}, near)
    )
    np.testing.assert_allclose(found, expected, 1e-6)


LINKED = {
    "a": {"median": 2, "factor": 3, "correlation": {"b": 0.8, "held": 0.5}},
    "held": {"fixed": 7},
    "alone": {"mean": 0, "std": 1},
    "b": {"distribution": "uniform", "lower": 0, "upper": 1},
}


def test_correlated_priors_keep_their_margins_and_have_the_copulas_rank_correlation():
    prior = Prior(settled(**LINKED))
    a, held, alone, b = prior.to_user(latent := prior.sample(0, 20_000)).T
    assert stats.spearmanr(a, b)[0] == pytest.approx(6 / np.pi * np.arcsin(0.4), abs=0.01)
    root = (prior.from_standard(np.eye(3)) - prior.centre)[:, prior.free] / prior.spread[prior.free]
    np.testing.assert_allclose(root.T @ root, [[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]], atol=1e-12)
    assert (held == 7).all()
    assert (alone == Prior(settled(alone=LINKED["alone"])).sample(0, 20_000)[:, 0]).all()
    standard = prior.to_standard(latent)
    np.testing.assert_allclose(np.cov(standard.T), np.eye(3), atol=0.03)
    np.testing.assert_allclose(prior.from_standard(standard), latent, atol=1e-12)


def test_a_twins_truth_is_drawn_given_the_true_values_that_are_stated():
    stated = settled(**LINKED | {"a": LINKED["a"] | {"true": 6.0}})
    truths = [with_truths(stated, seed) for seed in range(300)]
    assert {(t["a"].true, t["held"].true) for t in truths} == {(6.0, 7.0)}
    scores = stats.norm.ppf([t["b"].true for t in truths])
    assert (scores.mean(), scores.std()) == pytest.approx((0.8 * 2, 0.6), abs=0.1)


NORMAL = {"mean": 0, "std": 1}


@pytest.mark.parametrize(
    "stated, words",
    [
        ({"median": 1}, "give parameters.a.factor too"),
        ({"median": 1, "factor": 2, "std": 1}, "both median and std"),
        ({"median": 2, "factor": 2, "upper": 1}, "median = 2 must lie strictly between"),
        ({"distribution": "uniform", "lower": 0, "upper": np.inf}, "two finite bounds"),
        ({"distribution": "loguniform", "lower": 0, "upper": 1}, "above 0"),
        ({"fixed": -1, "lower": 0}, "fixed = -1 must lie between"),
        (NORMAL | {"correlation": {"B": 0.5}}, "Did you mean 'b'"),
        (NORMAL | {"correlation": {"b": 1}}, "between -1 and 1"),
        (NORMAL | {"correlation": {"b": 0.1}}, "Give it once"),
        (NORMAL | {"correlation": {"c": 0.8}}, "of a, b, c contradict each other"),
    ],
)
def test_a_prior_that_is_not_one_is_refused(stated, words):
    with pytest.raises(InputError, match=words):
        settled(a=stated, b=NORMAL | {"correlation": {"a": 0.8}}, c=NORMAL)


@pytest.mark.filterwarnings("error")
def test_data_on_one_parameter_informs_a_correlated_one_and_leaves_a_fixed_one(tmp_path):
    parameters = {"a": NORMAL | {"correlation": {"b": 0.8}}, "c": {"fixed": 0.1}, "b": NORMAL}
    model = TimeStepper(lambda t, dt, X, p: 0 * X + p["a"] + p["c"], [0.0], parameters=parameters)
    (tmp_path / "y.csv").write_text("time,y\n1,1.1\n")
    result = estimate(
        model,
        out=tmp_path / "run",
        time={"step": 1.0},
        filter={"particles": 4000, "variant": "etkf", "relaxation": 1e-9},
        observations={"file": tmp_path / "y.csv", "sensors": [{"name": "y", "at": 0, "std": 1.0}]},
    )
    b, c = result.parameters["b"], result.parameters["c"]
    assert (b.mean, b.std) == pytest.approx((0.4, 0.68**0.5), abs=0.04)
    assert (c.mean, c.std, c.q05) == (0.1, 0.0, 0.1) and not result.warnings
    assert np.isfinite([*result.history["spread_ratio"], *result.history["correlation"].flat]).all()
    assert "fixed</td>" in (tmp_path / "run" / "report.html").read_text("utf-8")
