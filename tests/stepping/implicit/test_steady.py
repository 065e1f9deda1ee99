"""Steady equations against closed forms, and their data, which needs no times."""

import numpy as np
import pytest
from closed_forms import assert_near
from cluster_tools import assert_alike, run, run_until_crash
from implicit_tools import LOW, Particles, line, square
from scipy.optimize import brentq

from dlr_hpc import Filter, InputError, estimate
from dlr_hpc.errors import ParticleFailed

# isort: split
import ufl

pytestmark = pytest.mark.mpi
RANKS = pytest.mark.parametrize("rank", ["full", LOW])


def bar(comm, load=lambda t: 1.0):
    """``u = level + source load(t) x (1 − x) / 2``."""
    model, _ = line(comm, 2, degree=2)
    source, level = (model.parameter(name, mean=1.0, std=2.0) for name in ("source", "level"))
    model.equation((model.u.dx(0) * model.v.dx(0) - source * load(model.t) * model.v) * ufl.dx)
    model.dirichlet(level)
    return model


def exact_posterior(shapes, values, std):
    H = np.c_[shapes, np.ones(len(shapes))]
    covariance = np.linalg.inv(H.T @ H / std**2 + np.eye(2) / 4)
    return covariance @ (H.T @ values / std**2 + 0.25), covariance.diagonal() ** 0.5


X, VALUES = np.array([0.1, 0.5, 0.75]), np.array([0.52, 0.81, 0.7])


@pytest.mark.parametrize(
    "text",
    [
        "x,value\n0.1,0.52\n0.5,0.81\n0.75,0.7\n",
        "\ufeffBar 2; steady\r\n\r\nSensor;Value\r\na;0,52\r\nb;0,81\r\n\r\nc;0,7\r\n",
        "a b c\n0.52 0.81 0.7\n",
    ],
)
def test_a_file_with_no_times_gives_the_exact_posterior(comm, shared_tmp, text):
    if comm.rank == 0:
        (shared_tmp / "data.csv").write_text(text, "utf-8", newline="")
    sensors = [{"name": name, "at": [x]} for name, x in zip("abc", X, strict=True)]
    observations = {"file": shared_tmp / "data.csv", "std": 0.02, "sensors": sensors}
    result = estimate(bar(comm), observations=observations, out=shared_tmp / "run")
    assert_near(result.parameters.values(), *exact_posterior(X * (1 - X) / 2, VALUES, 0.02))
    assert result.warnings == [] and (shared_tmp / "run" / "report.html").exists()
    model, _ = line(comm)
    model.equation((model.u_t + model.u) * model.v * ufl.dx)
    with pytest.raises(InputError, match="a column called 'time'"):
        estimate(model, observations=observations)


@pytest.mark.parametrize("method", ["smoother", "filter"])
def test_a_series_of_loads_is_solved_at_each_time(comm, method):
    loads = np.array([0.0, 1.0, 4.0])
    model = bar(comm, lambda t: t)
    model.sensor("middle", at=[0.5], std=0.02)
    settings = {"method": method, "particles": 2000, "variant": "etkf"}
    result = estimate(
        model, observations={"data": {"time": loads, "middle": VALUES}}, filter=settings
    )
    assert_near(result.parameters.values(), *exact_posterior(loads / 8, VALUES, 0.02))


def test_a_filter_and_a_twin_need_no_time_table(comm):
    model = bar(comm)
    model.sensor("middle", at=[0.5], std=0.01)
    model.sensor("end", at=[0.0], std=0.01)
    for found in estimate(model).parameters.values():
        assert abs(found.mean - found.true) < 3.5 * found.std < 0.5
    (stream := Filter(model)).assimilate(0.0, {"end": 3.0})
    assert stream.result().parameters["level"].mean == pytest.approx(3.0, abs=0.01)


def bratu(comm):
    model, _ = line(comm, 16, degree=2)
    heat = model.parameter("heat", median=1.0, factor=2)
    model.equation((model.u.dx(0) * model.v.dx(0) - heat * ufl.exp(model.u) * model.v) * ufl.dx)
    model.dirichlet(0.0)
    return model


@RANKS
def test_bratus_problem_is_solved_up_to_its_fold_and_not_beyond(comm, rank):
    heats = [0.5, 2.0, 3.4]
    roots = [brentq(lambda c, h=h: c - (2 * h) ** 0.5 * np.cosh(c / 4), 0, 4.79) for h in heats]
    found = Particles(bratu(comm), np.c_[heats], rank, std=1e-3).readings(1.0)[0, 0]
    np.testing.assert_allclose(found, 2 * np.log(np.cosh(np.divide(roots, 4))), 2e-4)
    with pytest.raises(ParticleFailed, match=r"no steady solution .* particle 1"):
        Particles(bratu(comm), [[1.0], [3.6], [2.0]], rank).until(1.0)


def test_continuation_finds_what_newtons_method_runs_away_from(comm):
    model, x = line(comm, 3)
    model.equation(
        ufl.atan(model.u - model.parameter("root") * (1 + x)) * model.v * ufl.dx(degree=2)
    )
    found = Particles(model, [[0.1], [5.0], [-40.0]]).readings(1.0)[0, 0]
    np.testing.assert_allclose(found, [0.15, 7.5, -60.0], 1e-5)


def test_newtons_method_comes_down_from_far_above_the_root_of_a_power_law(comm):
    """A p-Laplacian, whose Jacobian all but vanishes at the guess."""
    model, _ = line(comm, 40, degree=2)
    slope, p = model.u.dx(0), np.array([2.5, 3.4, 4.0])
    flux = (1e-8 + slope**2) ** (model.parameter("p") / 2 - 1) * slope
    model.equation((flux * model.v.dx(0) - model.v) * ufl.dx(degree=4))
    model.dirichlet(0.0)
    found = Particles(model, np.c_[p]).readings(1.0)[0, 0]
    np.testing.assert_allclose(found, (1 - 1 / p) * 0.5 ** (p / (p - 1)), 2e-3)


@RANKS
def test_a_dirichlet_value_may_hold_a_parameter_in_any_way(comm, rank):
    model, (x, y) = square(comm, 8, degree=2)
    k, waves = model.parameter("k"), np.linspace(0.2, 2, 12)
    model.equation(ufl.dot(ufl.grad(model.u), ufl.grad(model.v)) * ufl.dx)
    model.dirichlet(ufl.exp(k * x) * ufl.sin(k * y))
    found = Particles(model, np.c_[waves], rank, [(0.5, 0.25)], std=1e-3).readings(1.0)[0, 0]
    np.testing.assert_allclose(found, np.exp(waves / 2) * np.sin(waves / 4), 2e-4)


@RANKS
def test_a_level_that_nothing_fixes_has_a_mean_of_zero(comm, rank):
    model, x = line(comm, 16, degree=2)
    k, net = model.parameter("k"), model.parameter("net")
    source = np.pi**2 * ufl.cos(np.pi * x) + net
    model.equation((k * model.u.dx(0) * model.v.dx(0) - source * model.v) * ufl.dx)
    found = Particles(model, [[1, 0], [4, 0]], rank, [0.0, 0.5]).readings(1.0)[0]
    np.testing.assert_allclose(found, [[1, 0.25], [0, 0]], atol=1e-4)
    model.set_defaults(parameters={"k": {"median": 1, "factor": 2}, "net": {"fixed": 1.0}})
    with pytest.raises(InputError, match="equation for u has no solution"):
        estimate(model, observations={"sensors": [{"name": "s", "at": [0.5], "std": 1}]})


def test_a_steady_run_resumes_between_its_passes(comm, shared_tmp):
    def build(request):
        model = bratu(comm)
        model.sensor("middle", at=[0.5], std=0.01)
        return model

    settings = {"filter": {"particles": 30, "rank": "full"}, "time": {"end": 1.0}}
    settings["observations"] = {"interval": 1.0}
    run_until_crash(build, comm, shared_tmp, settings, 2)
    assert_alike(
        run(build, comm, None, settings), run(build, comm, shared_tmp, settings, resume=True)
    )
