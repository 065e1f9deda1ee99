"""The posterior of a random field, by a pCN chain (Cotter, Roberts, Stuart and White 2013)."""

import numpy as np


def chain(readings, data, std, size, length, seed=0):
    """Its samples. The steps keep a Gaussian fit to the posterior invariant, and not the prior.

    That fit only sets the speed: the test of each step makes the samples exact.
    """
    rng, theta = np.random.default_rng(seed), np.zeros(size)

    def residuals(theta):
        return (readings(theta) - data) / std

    for _ in range(20):  # Gauss-Newton, damped
        at = residuals(theta)
        J = np.array([residuals(theta + 1e-5 * unit) - at for unit in np.eye(size)]).T / 1e-5
        precision = J.T @ J + np.eye(size)
        theta = theta - 0.5 * np.linalg.solve(precision, J.T @ at + theta)
    centre, root = theta, np.linalg.cholesky(np.linalg.inv(precision))

    def excess(z):
        theta = centre + root @ z
        return (np.sum(residuals(theta) ** 2) + theta @ theta - z @ z) / 2

    z, samples, stride = np.zeros(size), np.empty((length, size)), 0.4
    current = excess(z)
    for number in range(length):
        proposal = (1 - stride**2) ** 0.5 * z + stride * rng.standard_normal(size)
        if np.log(rng.random()) < current - (proposed := excess(proposal)):
            z, current = proposal, proposed
        samples[number] = z
    return centre + samples[length // 10 :] @ root.T
