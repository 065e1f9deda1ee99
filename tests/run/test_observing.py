"""Data from files and fed by hand, against the exact Kalman filter."""

import numpy as np
import pytest
from toy_models import SPLITS, Linear, whole

from dlr_hpc import Filter, InputError, TimeStepper, estimate
from dlr_hpc.draws import generator

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::RuntimeWarning")]

ETKF = {"variant": "etkf", "rank": 5}


class Kalman:
    """For the toy model's state and parameters, started from the ensemble's own sample."""

    def __init__(self, model, theta):
        right = model.discretise().initial_state(0.0, theta, generator(0, "initial state")).right
        sample = np.vstack([model.start @ right.T, theta.T])
        self.model, self.t, self.mean, self.cov = model, 0.0, sample.mean(axis=1), np.cov(sample)

    def forecast(self, stop):
        grid = 0.05 * np.arange(100)
        for end in [*grid[(grid > self.t + 1e-9) & (grid < stop - 1e-9)], stop]:
            slope = np.c_[self.model.A, np.cos(self.t) * self.model.B]
            step = np.eye(42)
            step[:40] += (end - self.t) * np.linalg.solve(self.model.W, slope)
            self.t, self.mean, self.cov = end, step @ self.mean, step @ self.cov @ step.T

    def update(self, sensors, values, noise):
        H = np.c_[self.model.H, np.zeros((5, 2))][sensors]
        gain = np.linalg.solve(noise + H @ self.cov @ H.T, H @ self.cov).T
        self.mean = self.mean + gain @ (values - H @ self.mean)
        self.cov = self.cov - gain @ H @ self.cov

    def assert_equals(self, result):
        samples, layout = np.array(list(result.samples.values())), self.model.layout
        mean = np.r_[whole(layout, result.mean), samples.mean(axis=1)]
        np.testing.assert_allclose(mean, self.mean, rtol=0, atol=1e-9)
        std = np.sqrt(self.cov.diagonal()[:40])
        np.testing.assert_allclose(whole(layout, result.std), std, rtol=0, atol=1e-9)
        np.testing.assert_allclose(np.cov(samples), self.cov[40:, 40:], rtol=0, atol=1e-9)


def kalman_for(model):
    return Kalman(model, np.array(list(Filter(model).result().samples.values())).T)


def written(comm, path, text):
    if comm.rank == 0:
        path.write_text(text)
    comm.Barrier()
    return path


@pytest.mark.parametrize("split", SPLITS[:2])
@pytest.mark.parametrize("rank", [5, "auto", "full"])
@pytest.mark.parametrize("options", [{}, {"rotate": True}, {"passes": 3, "rotate": True}], ids=str)
def test_etkf_is_the_kalman_filter(comm, split, rank, options):
    model = Linear(comm, split)
    result = estimate(model, filter={"variant": "etkf", "rank": rank, **options})
    kalman = kalman_for(model)
    for t, values in zip(
        result.history["time"][-20:], result.history["observed"][-20:], strict=True
    ):
        kalman.forecast(t)
        kalman.update(slice(None), values, 0.25 * np.eye(5))
    kalman.assert_equals(result)


def test_an_untidy_file_is_used_exactly(comm, shared_tmp):
    """Unsorted rows, replicates, a gap, their own noise, and times at 0 and between steps."""
    rows = [(0.33, 1, 2.0, 0.3), (0.1, 0, -1.0, 0.5), (0.0, 4, 3.0, 2.0), (0.33, 1, 2.4, 0.6)]
    rows += [(0.34, 2, 0.5, 0.1), (0.1, 3, 4.0, 1.0), (0.71, 0, 1.0, 0.2)]
    lines = [f"{t},S{j},{value},{std}\n" for t, j, value, std in rows] + ["0.1,s2,NA,1\n"]
    file = written(comm, shared_tmp / "y.csv", "time,sensor,value,std\n" + "".join(lines))
    model = Linear(comm)
    result = estimate(model, observations={"file": file}, filter=ETKF)
    kalman = kalman_for(model)
    for t, j, value, std in sorted(rows):
        kalman.forecast(t)
        kalman.update([j], [value], [[std**2]])
    kalman.assert_equals(result)
    assert result.summary["time"] == 0.71


def test_correlated_noise_with_a_missing_value(comm):
    correlation = 0.6 ** abs(np.arange(5)[:, None] - np.arange(5))
    model = Linear(comm)
    running, kalman = (
        Filter(model, observations={"correlation": correlation.tolist()}, filter=ETKF),
        kalman_for(model),
    )
    for t, present in [(0.1, [0, 1, 2, 3, 4]), (0.22, [0, 2, 3])]:
        values = np.cos(present)
        running.assimilate(t, {f"s{j}": value for j, value in zip(present, values, strict=True)})
        kalman.forecast(t)
        kalman.update(present, values, 0.25 * correlation[np.ix_(present, present)])
    kalman.assert_equals(running.result())


def test_a_twins_noise_has_the_stated_correlation(comm):
    still = TimeStepper(lambda t, dt, X, p: X, [0.0, 0.0], initial_std=1e-6, comm=comm)
    sensors = [{"name": "a", "at": 0, "std": 1.0}, {"name": "b", "at": 1, "std": 3.0}]
    observations = {"sensors": sensors, "correlation": [[1, 0.8], [0.8, 1]]}
    settings = {"particles": 3, "method": "filter"}
    result = estimate(
        still, time={"step": 1, "end": 500}, observations=observations, filter=settings
    )
    np.testing.assert_allclose(
        np.cov(result.history["observed"][1:].T), [[1, 2.4], [2.4, 9]], rtol=0.2
    )


def test_a_forecast_has_the_kalman_bands_and_disturbs_nothing(comm):
    model = Linear(comm)
    running, kalman = Filter(model, filter=ETKF), kalman_for(model)
    running.assimilate(0.1, np.ones(5), std=2.0)
    kalman.forecast(0.1)
    kalman.update(slice(None), np.ones(5), 4 * np.eye(5))
    earlier = running.result()
    ahead = earlier.forecast(0.5, interval=0.2)
    kalman.assert_equals(running.result())
    kalman.forecast(0.5)
    assert ahead.time == pytest.approx([0.3, 0.5])
    np.testing.assert_allclose(ahead.mean[-1], model.H @ kalman.mean[:40], atol=1e-9)
    variance = (model.H @ kalman.cov[:40, :40] @ model.H.T).diagonal()
    np.testing.assert_allclose(ahead.std[-1] ** 2, variance, atol=1e-9)
    assert (ahead.q05 < ahead.mean).all() and (ahead.mean < ahead.q95).all()
    running.assimilate(0.5, np.full(5, np.nan))
    kalman.assert_equals(running.result())
    with pytest.raises(InputError, match="moved on"):
        earlier.forecast(1.0)


def test_feeding_refuses_what_would_be_wrong(comm):
    with pytest.raises(InputError, match="passes"):
        Filter(Linear(comm), filter={"passes": 2})
    running = Filter(Linear(comm))
    running.assimilate(0.2, np.ones(5))
    for time, values, std, words in [
        (0.1, np.ones(5), None, "order of time"),
        (0.3, np.ones(4), None, "5 sensors"),
        (0.3, {"s9": 1.0}, None, "no sensor"),
        (0.3, np.ones(5), 0.0, "noise"),
        (0.3, np.full(5, np.inf), None, "infinite"),
    ]:
        with pytest.raises(InputError, match=words):
            running.assimilate(time, values, std)
    assert running.time == 0.2


def test_rows_past_the_end_are_not_dropped_silently(comm, shared_tmp):
    file = written(comm, shared_tmp / "y.csv", "time,s0\n0.1,1\n0.2,1\n0.9,1\n")
    result = estimate(Linear(comm), observations={"file": file}, time={"end": 0.5})
    assert "1 of 3 values" in result.warnings[0] and "line 4" in result.warnings[0]


def test_an_outlier_is_left_out_counted_and_reported(comm):
    runs = [Filter(Linear(comm), observations={"outlier_threshold": 6}) for _ in range(2)]
    runs[0].assimilate(0.1, [0, 0, 1e4, 0, 0], std=30)
    runs[1].assimilate(0.1, [0, 0, np.nan, 0, 0], std=30)
    spoilt, clean = (run.result() for run in runs)
    assert spoilt.parameters == clean.parameters
    assert (spoilt.summary["rejected_values"], clean.summary["rejected_values"]) == (1, 0)
    assert any("1 of 5 values were rejected" in w and "s2" in w for w in spoilt.warnings)


def test_the_twin_does_not_depend_on_the_filter_or_the_end(comm):
    first = estimate(Linear(comm), filter={"rank": 2, "variant": "venkf"}, time={"end": 0.52})
    second = estimate(Linear(comm), filter={"rank": "full", "particles": 40})
    np.testing.assert_array_equal(first.history["observed"][:11], second.history["observed"][:11])


def test_a_nonlinear_sensor_of_a_numpy_stepper(comm):
    model = TimeStepper(
        lambda t, dt, X, p: X * np.exp(-p["rate"] * dt),
        [3.0, 4.0],
        parameters={"rate": {"mean": 1.0, "std": 0.3, "lower": 0, "true": 1.4}},
        sensors={"length": lambda X, p: np.hypot(*X)},
        defaults={"observations": {"sensors": [{"name": "length", "std": 0.05}]}},
        comm=comm,
    )
    full, low = (
        estimate(model, time={"step": 0.02, "end": 1.01}, filter={"rank": rank, "particles": 40})
        for rank in ("full", "auto")
    )
    found = full.parameters["rate"]
    assert abs(found.mean - 1.4) < 3 * found.std < 0.05
    np.testing.assert_allclose(low.samples["rate"], full.samples["rate"], atol=1e-9)
