"""The paper's Fisher-KPP experiment and Lorenz-96, from end to end."""

import json
import warnings
from functools import cache

import numpy as np
import pytest
from launch import launch
from toy_models import low_rank_only

from dlr_hpc import estimate


@cache
def fisher(name, rank):
    with warnings.catch_warnings(action="ignore"), low_rank_only():
        return estimate(name, filter={"rank": rank})


def moments(parameters):
    return np.array([[p["mean"], p["std"]] for p in parameters.values()]).T


both = pytest.mark.parametrize("name", ["fisher-kpp", "fisher-kpp-sensors"])


@both
@pytest.mark.parametrize("rank", [7, "auto"])
@pytest.mark.slow
def test_low_rank_gives_the_full_filters_answer(name, rank):
    result = fisher(name, rank)
    mean, std = moments(result.summary["parameters"])
    full_mean, full_std = moments(fisher(name, "full").summary["parameters"])
    assert result.summary["twin"]["parameter_error"] <= (0.03 if name == "fisher-kpp" else 0.15)
    assert abs((mean - full_mean) / full_std).max() < 0.1
    assert abs(std / full_std - 1).max() < 0.03
    assert result.summary["rank"]["max"] <= 20
    assert result.warnings == fisher(name, "full").warnings == []


def test_rank_one_is_not_to_be_believed():
    with pytest.warns(RuntimeWarning):
        result = estimate("fisher-kpp", filter={"rank": 1}, time={"end": 0.04})
    assert "rank is too small" in result.warnings[0]


def test_the_papers_adaptive_rank_falls_after_the_warm_start():
    settings = {"rank": 7, "rank_threshold": 1e-5, "min_rank": 2, "warm_start": 200}
    with warnings.catch_warnings(action="ignore"):
        history = estimate("fisher-kpp", filter=settings, time={"end": 0.0132}).history
    ranks, sigma = history["rank"][:, 0], np.nan_to_num(history["singular_values"][:, 0])
    assert (ranks[10:201] == 7).all() and 2 <= ranks[201:].min() < 7
    for rank, values in zip(ranks[201:], sigma[201:], strict=True):
        assert np.linalg.norm(values[rank:]) <= 1e-5
        assert rank == 2 or np.linalg.norm(values[rank - 1 :]) > 1e-5


@pytest.mark.parametrize(
    ("name", "variant"), [("fisher-kpp", "venkf"), ("fisher-kpp-sensors", "denkf")]
)
@pytest.mark.slow
def test_the_partition_does_not_matter(tmp_path, name, variant):
    """A short run; benchmarks/agreement.py takes every variant to the end."""
    with warnings.catch_warnings(action="ignore"):
        alone = estimate(name, filter={"variant": variant}, time={"end": 0.0132})
    expected, std = moments(alone.summary["parameters"])
    for processes in (2, 3):
        out = tmp_path / str(processes)
        settings = ["--set", f"filter.variant={variant}", "--set", "time.end=0.0132"]
        done = launch("dlr-hpc", "run", name, *settings, "--out", out, processes=processes)
        assert done.returncode == 0, done.stderr
        mean, _ = moments(json.loads((out / "summary.json").read_text())["parameters"])
        assert abs((mean - expected) / std).max() < 0.01


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("settings", "published"),
    [
        ({"variant": "venkf", "inflation": 1.06}, 0.22),
        ({"variant": "denkf", "inflation": 1.01}, 0.18),
        ({"variant": "etkf", "particles": 24, "inflation": 1.013, "rotate": True}, 0.18),
    ],
    ids=["venkf", "denkf", "etkf"],
)
@pytest.mark.slow
def test_lorenz96_reaches_dappers_scores(settings, published):
    """The median of nine seeds is within 0.02. Five runs inside each limit settle that."""
    misses = np.empty(0)
    while min(sum(misses <= 0.02), sum(misses >= -0.02)) < 5:
        assert len(misses) < 9, misses
        run = estimate("lorenz96", seed=len(misses), filter=settings)
        misses = np.append(misses, run.summary["twin"]["state_rmse"] - published)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_adaptive_inflation_keeps_a_filter_that_would_lose_track():
    lost, kept = (
        estimate("lorenz96", filter={"variant": "venkf", "inflation": inflation})
        for inflation in (1, "adaptive")
    )
    assert lost.summary["twin"]["state_rmse"] > 2 and "lost track" in " ".join(lost.warnings)
    assert kept.summary["twin"]["state_rmse"] < 0.3
