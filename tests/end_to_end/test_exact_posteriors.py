"""Data that the product did not make, against posteriors that it did not compute."""

import re
from pathlib import Path

import numpy as np
import pytest
from aquifer import WELLS, korendijk, lognormal, theis
from scipy.stats import lognorm

import dlr_hpc

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
PASSES = {"passes": 16}


def posterior(predict, data, noise, priors, around):
    """Means and standard deviations of two log-normal parameters, by quadrature."""
    a, b = (x.ravel() for x in np.meshgrid(*(np.linspace(*ends, 61) for ends in around)))
    log = np.array(
        [-0.5 * (((predict(*p) - data) / noise) ** 2).sum() for p in zip(a, b, strict=True)]
    )
    for values, prior in zip((a, b), priors, strict=True):
        variance = np.log1p((prior["std"] / prior["mean"]) ** 2)
        log += lognorm.logpdf(values, variance**0.5, scale=prior["mean"] * np.exp(-variance / 2))
    weights = np.exp(log - log.max())
    weights /= weights.sum()
    assert weights.reshape(61, 61)[1:-1, 1:-1].sum() > 1 - 1e-4, "the grid is too small"
    means = np.array([a, b]) @ weights
    return means, np.sqrt((np.array([a, b]) - means[:, None]) ** 2 @ weights)


def assert_matches(result, means, stds):
    for found, mean, std in zip(result.parameters.values(), means, stds, strict=True):
        assert abs(found.mean - mean) < 0.5 * std
        assert found.std == pytest.approx(std, rel=0.2)


def write(path, rows):
    path.write_text("time,sensor,value\n" + "".join(f"{t},{s},{x}\n" for t, s, x in rows))
    return {"file": path}


def rod(k, loss, times):
    """The README's, at x = 0.3 and integrated: a periodic part, less modes that undo its start."""
    wave, rate = np.sqrt((loss + 6j) / k), (np.arange(12) + 0.5) * np.pi
    periodic = np.array([np.cosh(0.7 * wave) / np.cosh(wave), np.tanh(wave) / wave])
    start = (2 * rate / (rate**2 + wave**2)).imag
    modes = np.array([np.sin(0.3 * rate), 1 / rate]) * start
    fading = modes @ np.exp(-np.outer(k * rate**2 + loss, times))
    return np.outer(periodic, np.exp(6j * times)).imag - fading


@pytest.mark.slow
def test_the_readmes_rod_with_data_from_its_closed_form(tmp_path):
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    script = re.search(r"```python\n(.*?)\n\n# ", readme, re.DOTALL)[1]
    for wide, narrow in [("median=1.0", "mean=1.0, std=0.3"), ("median=2.0", "mean=2.0, std=0.6")]:
        script = script.replace(f"{wide}, factor=10", f"{narrow}, lower=0")
    exec(script.replace("WORLD, 50", "WORLD, 200").replace("std=0.01", "std=0.005"), names := {})
    model, times = names["model"], np.arange(1, 51) / 50
    assert model.layout.size == 201
    data = rod(1.3, 1.5, times) + 0.005 * np.random.default_rng(0).standard_normal((2, 50))
    rows = [
        (t, s, x)
        for s, own in zip(("near", "heat"), data, strict=True)
        for t, x in zip(times, own, strict=True)
    ]
    file = write(tmp_path / "rod.csv", rows)
    result = dlr_hpc.estimate(model, time={"step": 0.02}, observations=file, filter=PASSES)
    priors = model.defaults()["parameters"].values()
    around = [(1.24, 1.36), (1.3, 1.7)]
    assert_matches(result, *posterior(lambda *p: rod(*p, times), data, 0.005, priors, around))


@pytest.mark.slow
def test_a_pumping_test_with_data_from_theis(comm, tmp_path):
    times = np.geomspace(1, 800, 12)

    def predict(T, S):
        return np.array([theis(T, S, r, times) for r in WELLS.values()])

    data = predict(460, 1.8e-4) + 0.05 * np.random.default_rng(0).standard_normal((2, 12))
    rows = [
        (t, s, x)
        for s, own in zip(WELLS, data, strict=True)
        for t, x in zip(times, own, strict=True)
    ]
    settings = PASSES | {"particles": 100}
    result = dlr_hpc.estimate(
        korendijk(comm), observations=write(tmp_path / "h.csv", rows), filter=settings
    )
    priors, around = [lognormal(200, 10), lognormal(1e-4, 10)], [(370, 580), (0.6e-4, 3.8e-4)]
    assert_matches(result, *posterior(predict, data, 0.05, priors, around))


@pytest.mark.slow
def test_the_pumping_test_of_oude_korendijk_with_no_step(comm, public_data, tmp_path):
    tables = {name: np.loadtxt(public_data / "field" / f"piezometer_{name}.txt") for name in WELLS}
    rows = [(t, name, head) for name, table in tables.items() for t, head in table]
    file = write(tmp_path / "heads.csv", rows)
    result = dlr_hpc.estimate(korendijk(comm), observations=file, filter=PASSES)
    assert_matches(result, [463.5, 1.774e-4], [11.1, 0.161e-4])
