"""The smoother on meshes and in parallel: strides, the error budget, failures and resumes."""

import numpy as np
import pytest
from closed_forms import assert_near, formula, moments, quadrature, saved
from cluster_tools import assert_alike, run, run_until_crash
from implicit_tools import line
from scipy.stats import norm
from toy_models import SPLITS, Linear

from dlr_hpc import estimate

# isort: split
import ufl

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
LOW = 30
FEW = {"particles": 40, "exact": False}
TOY = {"method": "smoother", "particles": 200, "exact": False}


def cooling(comm, cells, **prior):
    """A rod that starts as a sine, and so reads ``exp(−k π² t)`` in its middle."""
    model, x = line(comm, cells)
    k = model.parameter("k", **prior or {"mean": 1.0, "std": 0.5, "lower": 0})
    model.equation((model.u_t * model.v + k * model.u.dx(0) * model.v.dx(0)) * ufl.dx)
    model.initial(ufl.sin(np.pi * x))
    model.dirichlet(0.0)
    model.sensor("y0", at=[0.5])
    return model


def cooling_data(folder, comm, count, std, k=1.3):
    """The observations' settings, and the posterior's mean and spread under a flat prior."""
    times = np.linspace(0, 0.2, count + 1)[1:]
    data = np.exp(-k * np.pi**2 * times) + std * np.random.default_rng(0).standard_normal(count)

    def log_density(k):
        return norm.logpdf(data[:, None], np.exp(-(np.pi**2) * np.outer(times, k)), std).sum(axis=0)

    exact = moments(*quadrature(log_density, (0.9 * k, 1.1 * k), points=801)[:2])
    return {"file": saved(folder, data, times, comm), "std": std}, exact


@pytest.mark.parametrize("rank", ["full", LOW])
@pytest.mark.usefixtures("either_smoother")
def test_steps_stride_over_a_dense_record(comm, shared_tmp, rank):
    observations, exact = cooling_data(shared_tmp, comm, 1000, 0.01)
    result = estimate(cooling(comm, 128), observations=observations, filter=FEW | {"rank": rank})
    assert_near(result.parameters.values(), *exact, 0.25, 0.1)
    assert result.summary["steps"] < 60 and result.summary["solves"] > 0 and not result.warnings
    residuals = result.history["fit_residual"]
    assert residuals.shape == (1000, 1) and residuals.std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("time", [{}, {"step": 1.0, "adaptive": True}], ids=["fourth", "second"])
@pytest.mark.usefixtures("either_smoother")
def test_a_sensor_with_an_unknown_offset_is_interpolated_too(comm, time):
    model = cooling(comm, 64)
    model.sensor("y1", model.u + model.parameter("offset", mean=0.0, std=5.0), at=[0.5], std=0.01)
    times = np.linspace(0, 0.2, 501)[1:]
    data = {"time": times, "y1": 3 + np.exp(-1.3 * np.pi**2 * times)}
    observations = {"data": data, "sensors": [{"name": "y1", "std": 0.01}]}
    result = estimate(model, observations=observations, time=time, filter=FEW)
    assert result.summary["steps"] < 60 and abs(result.history["fit_residual"]).max() < 0.05


@pytest.mark.parametrize(
    ("cells", "time", "source"),
    [
        (8, {}, "mesh"),
        (128, {"step": 0.05, "adaptive": False}, "step"),
        (128, {}, None),
    ],
)
@pytest.mark.usefixtures("either_smoother")
def test_the_budget_gives_the_distance_from_the_exact_posterior(
    comm, shared_tmp, cells, time, source
):
    observations, (mean, std) = cooling_data(
        shared_tmp, comm, *((4, 0.002) if time else (20, 0.01))
    )
    result = estimate(cooling(comm, cells), time=time, observations=observations, filter=FEW)
    budget = {name: own["k"] for name, own in result.summary["error_budget"].items()}
    distance = abs(result.parameters["k"].mean - mean[0]) / std[0]
    if source is None:
        assert distance < 0.2 and max(budget.values()) < 0.2 and not result.warnings
        return
    assert distance > 1.2 and budget[source] == pytest.approx(distance, rel=0.2)
    (warning,) = result.warnings
    assert f"{source} moves k by {budget[source]:.2g} standard deviations" in warning


@pytest.mark.usefixtures("tempering")
def test_a_step_that_moves_the_estimates_is_tightened(comm, shared_tmp, monkeypatch):
    monkeypatch.setattr("dlr_hpc.run.smoothing._FIRST_SCALE", 60.0)
    observations, exact = cooling_data(shared_tmp, comm, 4, 0.002)
    # A longest step keeps the scheme to the second order, whose error is large enough.
    settings = {
        "observations": observations,
        "filter": FEW,
        "time": {"step": 1.0, "adaptive": True},
    }
    ran, summary = run(lambda: cooling(comm, 128), comm, None, settings)
    assert ran.tightenings and summary["error_budget"]["step"]["k"] < 0.15
    assert_near(summary["parameters"].values(), *exact, 0.2, 0.1)


def test_a_fit_divides_steps_that_move_the_estimates(comm, shared_tmp, monkeypatch):
    monkeypatch.setattr("dlr_hpc.forward.model._LOOSE", 200.0)
    observations, exact = cooling_data(shared_tmp, comm, 4, 0.002)
    time = {"step": 1.0, "adaptive": True}
    result = estimate(cooling(comm, 128), observations=observations, time=time)
    assert 0.01 < result.summary["error_budget"]["step"]["k"] < 0.1
    assert_near(result.parameters.values(), *exact, 0.15, 0.1)


@pytest.mark.parametrize("method", ["smoother", "filter"])
def test_a_negative_diffusivity_in_the_priors_tail_is_dropped(comm, shared_tmp, method):
    observations, exact = cooling_data(shared_tmp, comm, 10, 0.02)
    model = cooling(comm, 32, mean=1.0, std=0.6)
    result = estimate(model, observations=observations, filter={"method": method, "particles": 100})
    failed = result.summary["failed_particles"]
    assert failed["count"] and all(one["parameters"]["k"] < 0 for one in failed["first"])
    assert_near(
        result.parameters.values(), *exact, *((0.3, 0.15) if method == "smoother" else (2, 1))
    )


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("rank", ["full", 7])
@pytest.mark.parametrize("sensors", [None, [{"name": "x", "field": True, "std": 2.0}]])
@pytest.mark.usefixtures("either_smoother")
def test_any_model_and_sensors_give_the_kalman_filters_posterior(comm, split, rank, sensors):
    """The toy is linear, and 2,000 particles of the square-root filter are near exact."""
    settings = {"time": {"end": 0.3}, "observations": {"sensors": sensors}}
    smoothed = estimate(Linear(comm, split), filter=TOY | {"rank": rank}, **settings)
    filtered = estimate(Linear(comm), filter={"variant": "etkf", "particles": 2000}, **settings)
    means, stds = np.array([(e.mean, e.std) for e in filtered.parameters.values()]).T
    assert_near(smoothed.parameters.values(), means, stds, 0.06, 0.04)
    assert smoothed.history.keys() >= filtered.history.keys() - {
        "singular_values",
        "discarded_variance",
        "cur_error",
    }
    assert smoothed.summary["error_budget"]["basis"]["f0"] < 1e-6


def peaks(request):
    return formula(lambda t, p: p["x"] ** 2, {"x": {"mean": 0.3, "std": 1.0}}, comm=request.comm)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["peaks", "toy", "rod", "rod in a basis"])
@pytest.mark.usefixtures("either_smoother")
def test_stopping_again_and_again_changes_nothing(comm, shared_tmp, name):
    if name == "peaks":
        file = saved(shared_tmp, [1.0, 1.1, 0.9], comm=comm)
        model, settings = peaks, {"observations": {"file": file, "correlation_time": "unknown"}}
        settings["filter"] = {"particles": 500}
    elif name == "toy":
        model, settings = lambda: Linear(comm), {"time": {"end": 0.1}}
        settings["filter"] = {"method": "smoother", "particles": 150}
    else:
        rod, settings = (
            cooling(comm, 8),
            {"observations": cooling_data(shared_tmp, comm, 40, 0.05)[0]},
        )
        model, settings["filter"] = lambda: rod, FEW | {"rank": LOW if "basis" in name else "full"}
    unbroken, out = run(model, comm, None, settings), shared_tmp / "run"
    steps = max(unbroken[0].total_steps // 8, 1)
    for _ in range((unbroken[0].total_steps - 2) // steps):
        run_until_crash(model, comm, out, settings, steps)
    resumed = run(model, comm, out, settings, resume=True)
    assert any("resumed" in note for note in resumed[1]["notes"])
    assert_alike(unbroken, resumed)


@pytest.mark.usefixtures("either_smoother")
def test_a_smoother_resumes_on_another_number_of_processes(comm, shared_tmp):
    settings = {
        "observations": cooling_data(shared_tmp, comm, 40, 0.05)[0],
        "filter": {"rank": LOW},
    }
    ran, unbroken = run(lambda: cooling(comm, 16), comm, None, settings)
    fewer = comm.Split(comm.rank == 0)
    for steps in (ran.total_steps // 3, ran.total_steps - 2):
        out = shared_tmp / str(steps)
        if comm.rank == 0:
            run_until_crash(lambda: cooling(fewer, 16), fewer, out, settings, steps)
        comm.barrier()
        resumed = run(lambda: cooling(comm, 16), comm, out, settings, resume=True)[1]
        assert any(f"step {steps}" in note for note in resumed["notes"])
        assert resumed["parameters"]["k"] == pytest.approx(unbroken["parameters"]["k"], rel=1e-4)
        mesh = resumed["error_budget"]["mesh"]
        assert mesh == pytest.approx(unbroken["error_budget"]["mesh"], rel=1e-2)


@pytest.mark.usefixtures("either_smoother")
def test_a_smoother_with_more_data_starts_again(comm, shared_tmp):
    def until(end):
        return {"time": {"end": end}, "filter": TOY}

    def toy():
        return Linear(comm)

    first = run(toy, comm, shared_tmp, until(0.1), resume=True)
    assert run(toy, comm, shared_tmp, until(0.1), resume=True)[1] == first[1]
    longer = run(toy, comm, shared_tmp, until(0.2), resume=True)
    assert any("starts again" in note for note in longer[1]["notes"])
    assert_alike(run(toy, comm, None, until(0.2)), longer)
