"""The default method with a rough model in a basis: its answer, its partitions and its resumes."""

import numpy as np
import pytest
from closed_forms import assert_near, moments, quadrature
from cluster_tools import assert_alike, run, run_until_crash
from implicit_tools import gap, line
from scipy.stats import norm

from dlr_hpc import estimate
from dlr_hpc.stack import MPI
from dlr_hpc.stepping.implicit import full_order

# isort: split
import ufl

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
PLACES, TIMES, NOISE = {"left": 0.3, "right": 0.8}, np.linspace(0.1, 1, 10), 0.01
FIELD = {"sensors": [{"name": "u", "field": True, "std": 0.05}], "interval": 0.25}


@pytest.fixture(autouse=True)
def every_mesh_is_large(monkeypatch):
    monkeypatch.setitem(full_order._SMALL_MESH, 1, 0)


def cole_hopf(x, t, viscosity, offset, functions=np):
    fading = functions.exp(-viscosity * np.pi**2 * t)
    wave = 2 * viscosity * np.pi * fading * functions.sin(np.pi * x)
    return wave / (offset + fading * functions.cos(np.pi * x))


def burgers(comm, cells):
    model, x = line(comm, cells)
    u, v = model.u, model.v
    viscosity = model.parameter("viscosity", median=0.1, factor=3, true=0.2)
    offset = 1 + model.parameter("margin", median=1.0, factor=3, true=0.5)
    model.equation(((model.u_t + u * u.dx(0)) * v + viscosity * u.dx(0) * v.dx(0)) * ufl.dx)
    model.initial(cole_hopf(x, 0.0, viscosity, offset, ufl))
    model.dirichlet(0.0)
    for name, at in PLACES.items():
        model.sensor(name, at=[at], std=NOISE)
    return model


def readings(viscosity, margin):
    """(places, times, any)."""
    return np.array([cole_hopf(x, TIMES[:, None], viscosity, 1 + margin) for x in PLACES.values()])


DATA = readings(0.2, 0.5)[..., 0] + NOISE * np.random.default_rng(0).standard_normal((2, 10))
OBSERVATIONS = {"data": {"time": TIMES} | dict(zip(PLACES, DATA, strict=True))}


def test_the_equation_of_burgers_has_the_posterior_and_the_state_of_its_closed_form(comm):
    def log_density(a, b):
        fit = norm.logpdf(DATA[..., None], readings(np.exp(a), np.exp(b)), NOISE).sum(axis=(0, 1))
        return fit + norm.logpdf([a - np.log(0.1), b], 0, np.log(3) / 2).sum(axis=0)

    grid, weights, evidence = quadrature(log_density, (-1.8, -1.4), (-1.1, -0.3), points=101)
    result = estimate(burgers(comm, 500), observations=OBSERVATIONS)
    summary, (viscosity, margin) = result.summary, np.exp(grid)
    assert_near(result.parameters.values(), *moments(np.exp(grid), weights), 0.15, 0.1)
    assert summary["exact"] and summary["log_evidence"] == pytest.approx(evidence, abs=0.2)
    assert summary["model_runs"]["accurate"] <= 8 < summary["model_runs"]["rough"]

    x = result.mean.function_space.tabulate_dof_coordinates()[:, :1]
    means, stds = moments(cole_hopf(x, 1.0, viscosity, 1 + margin), weights)
    largest = comm.allreduce(stds.max(initial=0), MPI.MAX)
    np.testing.assert_allclose(result.mean.x.array, means, atol=0.15 * largest)
    np.testing.assert_allclose(result.std.x.array, stds, atol=0.1 * largest)
    later = cole_hopf(PLACES["right"], 1.5, viscosity, 1 + margin) @ weights
    assert result.forecast(1.5).mean[-1, 1] == pytest.approx(later, rel=0.005)


@pytest.mark.parametrize("cells", [2, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.parametrize("observations", [OBSERVATIONS, FIELD], ids=["points", "field"])
def test_the_partition_does_not_matter_though_a_process_may_have_no_rows(comm, cells, observations):
    shared, alone = (
        estimate(burgers(own, cells), observations=observations, time={"end": 1.0})
        for own in (comm, MPI.COMM_SELF)
    )
    assert shared.summary["exact"] and gap(shared, alone) < 0.05


@pytest.mark.parametrize(
    "observations",
    [OBSERVATIONS, pytest.param(FIELD, marks=pytest.mark.slow)],
    ids=["points", "field"],
)
def test_stopping_again_and_again_changes_nothing(comm, shared_tmp, observations):
    model, settings = burgers(comm, 20), {"observations": observations, "time": {"end": 1.0}}
    unbroken, out = run(model, comm, None, settings), shared_tmp / "run"
    steps = unbroken[0].total_steps // 7
    for _ in range((unbroken[0].total_steps - 2) // steps):
        run_until_crash(model, comm, out, settings, steps)
    resumed = run(model, comm, out, settings, resume=True)
    assert not any("began again" in note for note in resumed[1]["notes"])
    assert resumed[1]["model_runs"] == unbroken[1]["model_runs"]
    assert_alike(unbroken, resumed)


@pytest.mark.slow
@pytest.mark.parametrize("observations", [OBSERVATIONS, FIELD], ids=["points", "field"])
def test_it_resumes_on_another_number_of_processes(comm, shared_tmp, observations):
    settings, fewer = (
        {"observations": observations, "time": {"end": 1.0}},
        comm.Split(comm.rank == 0),
    )
    ran, unbroken = run(burgers(comm, 400), comm, None, settings)
    for steps in (ran.total_steps // 4, 2 * ran.total_steps // 3):
        out = shared_tmp / str(steps)
        if comm.rank == 0:
            run_until_crash(burgers(fewer, 400), fewer, out, settings, steps)
        comm.barrier()
        resumed = run(burgers(comm, 400), comm, out, settings, resume=True)[1]
        assert not any("began again" in note for note in resumed["notes"])
        for name, found in resumed["parameters"].items():
            wanted = unbroken["parameters"][name]
            assert_near([found], [wanted["mean"]], [wanted["std"]], 0.05, 0.05)
