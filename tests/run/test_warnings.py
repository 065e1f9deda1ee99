"""Each way of going wrong is named, and a healthy run raises no alarm."""

import numpy as np
import pytest
from launch import launch
from toy_models import Linear

from dlr_hpc import Filter, TimeStepper, estimate
from dlr_hpc.stack import MPI

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SHORT = {"end": 0.044}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    settings = ["--set", f"time.end={SHORT['end']}", "--out", folder]
    assert launch("dlr-hpc", "simulate", "fisher-kpp-sensors", *settings).returncode == 0
    return np.loadtxt(folder / "observations.csv", delimiter=",", skiprows=1)


def filtered(path, data, bias=0.0, stated=1.0):
    std = (1e-8 / 4.4e-5) ** 0.5
    rows = (
        f"{row[0]},s{j},{row[j] + (j == 3) * bias * std},{stated * std}\n"
        for row in data
        for j in range(1, 9)
    )
    path.write_text("time,sensor,value,std\n" + "".join(rows))
    return estimate("fisher-kpp-sensors", observations={"file": path}).warnings


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"stated": 0.1}, "noise is probably stated too small"),
        ({"stated": 10}, "noise is probably stated too large"),
        ({"bias": 1.0}, "Sensor s3 seems biased"),
    ],
    ids=["noise too small", "noise too large", "bias"],
)
def test_faulty_data(tmp_path, data, fault, words):
    assert words in filtered(tmp_path / "y.csv", data, **fault)[0]


def test_lorenz96_is_not_of_low_rank():
    settings = {"time": {"end": 10.0}}
    assert estimate("lorenz96", **settings).warnings == []
    assert "rank is too small" in estimate("lorenz96", filter={"rank": 5}, **settings).warnings[0]
    capped = estimate("lorenz96", filter={"rank": "auto", "max_rank": 8}, **settings)
    assert capped.warnings == []
    assert "went to full order" in capped.summary["notes"][0]
    by_threshold = {"rank": 8, "rank_threshold": 1e-6, "max_rank": 8}
    assert "cap of 8" in estimate("lorenz96", filter=by_threshold, **settings).warnings[0]


@pytest.mark.parametrize("cells", [10000, 16000, 20000])
def test_the_scratch_assay_needs_several_passes(public_data, cells):
    observations = {"file": public_data / "scratch_assay" / f"cells_{cells}.csv"}
    warnings = estimate("scratch-assay", observations=observations, filter={"passes": 1}).warnings
    assert any("moved far in few updates" in warning for warning in warnings)
    assert all('filter.method = "smoother"' in warning for warning in warnings)


def growth(rate, std=0.05, **parameters):
    """``x' = rate(parameters)``, observed directly."""
    prior = {"mean": 1.0, "std": 0.3, "true": 1.2}
    return TimeStepper(
        lambda t, dt, X, p: X + dt * rate(p),
        [0.0],
        parameters={name: prior | more for name, more in parameters.items()},
        defaults={
            "time": {"step": 0.02, "end": 2.0},
            "observations": {"sensors": [{"name": "x", "at": 0, "std": std}]},
        },
    )


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: growth(lambda p: p["a"], a={}, b={}), "did not inform b:"),
        (lambda: growth(lambda p: p["a"] + p["b"], a={}, b={}), "cannot tell a from b"),
        (lambda: growth(lambda p: 1.0, a={}), "no spread where the sensors are"),
        (lambda: growth(lambda p: p["a"], std=1e-9, a={}), "collapsed in a"),
    ],
    ids=["uninformed", "confounded", "blind", "collapsed"],
)
def test_parameters_that_the_data_cannot_give(model, words):
    assert words in estimate(model()).warnings[0]


def test_a_healthy_small_model_raises_no_alarm():
    assert estimate(growth(lambda p: p["a"], a={})).warnings == []


def test_a_posterior_against_a_bound():
    running = Filter(growth(lambda p: p["a"], a={"upper": 1.5}))
    for t in np.arange(1, 100) / 50:
        running.assimilate(t, [1.6 * t])
    assert any("pressed against its upper bound" in w for w in running.result().warnings)


def test_senkf_owns_up():
    result = estimate(Linear(MPI.COMM_WORLD), filter={"variant": "senkf"})
    assert "under-estimates the spread by construction" in result.warnings[-1]
