"""Models that are their own closed form, and posteriors by quadrature."""

import numpy as np
from scipy.special import logsumexp

from dlr_hpc import TimeStepper


def formula(readings, parameters, count=1, **options):
    """A model whose sensors y0, y1, … read ``readings(t, parameters)`` at whole times."""
    sensors = [{"name": f"y{i}", "at": i} for i in range(count)]
    return TimeStepper(
        lambda t, dt, X, p: np.reshape(readings(t + dt, p), X.shape),
        np.zeros(count),
        parameters=parameters,
        defaults={"time": {"step": 1.0}, "observations": {"sensors": sensors}},
        **options,
    )


def saved(folder, values, times=None, comm=None):
    """A file with a column of `values` for each sensor, at the times 1, 2, …"""
    values = np.reshape(values, (len(values), -1))
    times = np.arange(1.0, len(values) + 1) if times is None else times
    header = ",".join(["time", *(f"y{i}" for i in range(values.shape[1]))])
    if comm is None or comm.rank == 0:
        np.savetxt(
            folder / "data.csv", np.c_[times, values], "%.17g", ",", header=header, comments=""
        )
    if comm:
        comm.barrier()
    return folder / "data.csv"


def quadrature(log_density, *ranges, points=401):
    """The grid, its weights, and the logarithm of the integral."""
    axes = [np.linspace(*ends, points) for ends in ranges]
    grid = np.array([x.ravel() for x in np.meshgrid(*axes)])
    log = log_density(*grid)
    whole = logsumexp(log)
    return grid, np.exp(log - whole), whole + sum(np.log(x[1] - x[0]) for x in axes)


def moments(grid, weights):
    means = grid @ weights
    return means, np.sqrt((grid - means[:, None]) ** 2 @ weights)


def assert_near(estimates, means, stds, mean=0.2, spread=0.12):
    for found, centre, std in zip(estimates, means, stds, strict=True):
        found = found if isinstance(found, dict) else vars(found)
        assert abs(found["mean"] - centre) < mean * std, (found, centre, std)
        assert abs(found["std"] / std - 1) < spread, (found, centre, std)


def correlated_noise(rng, times, correlation_time, count=1):
    """Standard normal, with an exponential correlation in time: (times, count)."""
    correlation = np.exp(-abs(times[:, None] - times) / correlation_time)
    return np.linalg.cholesky(correlation) @ rng.standard_normal((len(times), count))
