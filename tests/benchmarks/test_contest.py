"""The contest's plain loops solve the same problems as its models, and its references are right."""

from types import SimpleNamespace

import contest
import numpy as np
import pytest
from contest import exact
from contest.loops import Recipe, march
from contest.problem import Problem
from implicit_tools import Particles

from dlr_hpc.settings import SensorSettings
from dlr_hpc.stack import MPI

QUICK = {"laser", "inclusion", "sheet"}


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setattr("contest.problem.cache_folder", lambda: tmp_path)


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in contest.NAMES]
)
def test_the_plain_loop_and_the_model_read_the_same(name):
    problem = contest.TINY[name]
    model, module = problem.model(MPI.COMM_SELF), problem.module
    sensors = [SensorSettings(**entry) for entry in model.defaults()["observations"]["sensors"]]
    assert {sensor.name: sensor.std for sensor in sensors} == module.NOISE
    assert list(model.parameters) == list(module.PRIORS)
    times = [1.0] if module.TIMES is None else module.TIMES
    particles = Particles(model, problem.truth, sensors=sensors, std=problem.noise.min() / 10)
    ours = particles.readings(*times).ravel()
    plain = problem.plain(problem.truth, module.PLAIN.converged())
    assert abs(plain / problem.noise).max() > 20
    assert abs((ours - plain) / problem.noise).max() < 0.1


@pytest.mark.parametrize("scheme", ["BDF2", "trapezoid"])
def test_each_scheme_is_of_second_order(scheme):
    def error(steps):
        def solve(t, shift, past, guess):
            return (shift * past + np.cos(t) + np.sin(t)) / (shift + 1)

        found = march(Recipe("", scheme, steps), times, np.ones(1), solve, lambda state: state[0])
        return abs(found - np.sin(times) - np.exp(-times)).max()

    times = np.array([0.7, 2.0])
    assert error(80) / error(160) == pytest.approx(4, rel=0.1)


def curved(theta, recipe):
    return np.array([theta[0], theta[0] * theta[1], theta[1] + theta[0] ** 2])


def test_the_reference_agrees_with_a_grid_though_the_coarse_mesh_is_off(monkeypatch):
    module = SimpleNamespace(
        CELLS={"full": 100, "coarse": 5},
        PRIORS={"a": {"median": 1.0, "factor": 3}, "b": {"mean": 0.0, "std": 1.0}},
        TRUE=[1.8, 1.2],
        TIMES=None,
        NOISE=dict.fromkeys("xyz", 0.1),
        PLAIN=Recipe(""),
        loop=lambda _, cells: lambda *given: curved(*given) * (1 + 1 / cells**2) + 1 / cells,
    )
    monkeypatch.setattr(Problem, "module", module)
    monkeypatch.setattr(Problem, "_key", "")
    problem = Problem("curved", "full")
    xi = np.mgrid[0:2:400j, 0:2.5:400j].reshape(2, -1).T
    values = problem.values(xi)
    misfits = (problem.plain(values.T).reshape(3, -1).T - problem.data()) / problem.noise
    moments = exact.moments(values, -np.sum(np.hstack([misfits, xi]) ** 2, axis=1) / 2)
    assert max(problem.errors(*moments)) < 0.03
    assert problem.least_squares()["mean error"] < 0.3


def test_the_data_is_cached_until_it_is_forgotten(tmp_path):
    problem = Problem("inclusion", "tiny")
    first = problem.data()
    assert len(list(tmp_path.iterdir())) == 1
    np.testing.assert_array_equal(Problem("inclusion", "tiny").data(), first)
    problem.forget()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("name", [name for name in contest.NAMES if name != "plate"])
def test_a_loop_reads_the_same_on_any_number_of_processes(name, comm):
    problem = contest.TINY[name]
    recipe = problem.module.PLAIN.tight()
    shared = np.ravel(problem.loop(comm)(problem.truth, recipe))
    assert abs((shared - problem.plain(problem.truth, recipe)) / problem.noise).max() < 0.05
