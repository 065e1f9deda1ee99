"""Other packages' posteriors of the plate. Each takes a model, the data and a seed."""

import os
import pickle
import subprocess
import tempfile
from contextlib import contextmanager

import numpy as np
import scipy.optimize
from plate import NOISE, PARAMETERS

from comparisons import dapper_rival
from comparisons.plate_posterior import Moments, standard_draws
from comparisons.workers import BENCHMARKS


def least_squares(model, data, seed, **options):
    """From the prior's mean. The covariance is from the last Jacobian, and costs no more runs."""
    fit = scipy.optimize.least_squares(
        lambda z: np.r_[(model(z) - data) / NOISE, z], np.zeros(PARAMETERS), **options
    )
    return Moments(fit.x, np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac))))


def es_mda(model, data, seed, particles, iterations, first):
    random = np.random.default_rng(seed)
    prior = standard_draws(random, particles)
    return Moments.of(es_mda_particles(model, data, NOISE, prior, random, iterations, first))


def es_mda_particles(model, data, std, prior, random, iterations, first):
    """The noise's inflation falls geometrically, by the factor `first` in all."""
    from iterative_ensemble_smoother import ESMDA

    X = prior.T
    smoother = ESMDA(np.full(len(data), std**2), data, np.geomspace(first, 1, iterations))
    for _ in range(iterations):
        # Centred, so that they do not move the mean.
        noise = std * random.standard_normal((len(data), len(prior)))
        smoother.prepare_assimilation(
            Y=np.column_stack([model(z) for z in X.T]),
            truncation=1.0,
            observation_perturbations=noise - noise.mean(axis=1, keepdims=True),
        )
        X = smoother.assimilate_batch(X=X)
    return X.T


@contextmanager
def dapper(data):
    """Yields a function like the others, which drives `dapper_smoother`."""
    dapper_rival.install()
    command = [dapper_rival.ENVIRONMENT / "bin" / "python", "-m", "comparisons.dapper_smoother"]

    def send(message):
        pickle.dump(message, worker.stdin)
        worker.stdin.flush()

    def smooth(model, _, seed, particles, **options):
        send((standard_draws(np.random.default_rng(seed), particles).tolist(), seed, options))
        while (reply := pickle.load(worker.stdout))[0] == "run":
            send(np.array([model(np.array(z)) for z in reply[1]]).tobytes())
        return Moments(*np.array(reply[1]))

    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | dapper_rival.variables(folder) | {"PYTHONPATH": str(BENCHMARKS)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, env=variables, **pipes) as worker:
            send((data.tolist(), NOISE))
            yield smooth
