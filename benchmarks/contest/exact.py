"""The posterior of the time-converged model, from plain loops alone.

A polynomial through runs on the coarse mesh gives the readings' curvature. Runs on the problem's
own mesh correct its slope, and the converged run at the truth its offset. Further converged runs
check it, and importance sampling gives the moments. Readings are in units of the noise.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy import special, stats

WIDER = 1.4  # than the Laplace fit, for the polynomial's points and for the draws


def runs(problem, recipe):
    return lambda xi: problem.plain(problem.values(xi), recipe) / problem.noise


def linearised(run, xi, step=0.01):
    centre = run(xi)
    return centre, np.array([run(xi + d) - centre for d in step * np.eye(len(xi))]).T / step


def covariance(slopes):
    return np.linalg.inv(slopes.T @ slopes + np.eye(slopes.shape[1]))


def shift(slopes, change):
    """How far a change of the readings moves a mean at most, in standard deviations."""
    C = covariance(slopes)
    return float(np.max(abs(C @ (slopes.T @ change)) / np.sqrt(C.diagonal())))


def normal_points(count, size, seed):
    """Standard normal, and spread more evenly than random ones."""
    return special.ndtri(stats.qmc.Halton(size, seed=seed).random(count))


def monomials(points, degree):
    padded = np.column_stack([np.ones(len(points)), points])
    chosen = combinations_with_replacement(range(padded.shape[1]), degree)
    return np.column_stack([padded[:, factors].prod(axis=1) for factors in chosen])


def laplace(run, xi, noise):
    """The mode and its covariance's principal axes, for the data `run(xi) + noise`."""
    data = None
    for _ in range(3):
        centre, slopes = linearised(run, xi)
        data = centre + noise if data is None else data
        xi = xi + covariance(slopes) @ (slopes.T @ (data - centre) - xi)
    variances, axes = np.linalg.eigh(covariance(slopes))
    return xi, axes * np.sqrt(variances)


class Surface:
    """The readings at `mode + axes @ z`, as a polynomial in z."""

    def __init__(self, problem):
        size, tight = len(problem.truth), problem.module.PLAIN.tight()
        guide = problem.guide
        rough, own = runs(guide, tight), runs(problem, tight)
        truth, clean = problem.whitened(problem.truth), problem.clean() / problem.noise
        self.mode, self.axes = laplace(rough, truth, problem.data() / problem.noise - clean)
        self.degree = 3 if size < 5 else 2
        terms = special.comb(size + self.degree, size, exact=True)
        points = WIDER * normal_points(2 * terms, size, 0)
        readings = [rough(xi) for xi in self.xi(points)]
        self.weights = np.linalg.lstsq(monomials(points, self.degree), readings)[0]
        anchor = np.linalg.solve(self.axes, truth - self.mode)[None]
        if guide is not problem:
            # From the truth along each axis, towards the mode and beyond it.
            points = np.vstack([anchor, anchor - 2.5 * np.diag(np.sign(anchor[0]))])
            misses = [own(xi) for xi in self.xi(points)] - self(points)
            self.weights[: size + 1] += np.linalg.solve(monomials(points, 1), misses)
        self.weights[0] += clean - self(anchor)[0]
        self.slopes = self.weights[1 : size + 1].T @ np.linalg.inv(self.axes)

    def xi(self, z):
        return self.mode + z @ self.axes.T

    def __call__(self, z):
        return monomials(z, self.degree) @ self.weights

    def misfits(self, z, data):
        """Without forming the readings, of which there may be thousands."""
        residuals = self.weights.copy()
        residuals[0] -= data
        return ((monomials(z, self.degree) @ np.linalg.qr(residuals.T, "r").T) ** 2).sum(axis=1)


def posterior(problem):
    surface, data = Surface(problem), problem.data() / problem.noise
    recipe, size = problem.module.PLAIN, len(problem.truth)
    converged = runs(problem, recipe.converged())
    # No polynomial fits readings that jump, so such a module asks for a run at each draw.
    draws = getattr(problem.module, "DRAWS", None)
    wider = WIDER if size < 5 else 1.1
    z = wider * normal_points(draws or 100_000, size, 1)
    xi = surface.xi(z)
    if draws:
        misfits = np.array([np.sum((converged(point) - data) ** 2) for point in xi])
    else:
        misfits = surface.misfits(z, data)
    logs = (np.sum((z / wider) ** 2 - xi**2, axis=1) - misfits) / 2
    mean, std = moments(problem.values(xi), logs)
    halves = [
        moments(problem.values(xi[part]), logs[part]) for part in np.split(np.arange(len(z)), 2)
    ]
    weights = special.softmax(logs)

    # The checks are draws of the posterior, the first farther out than nine in ten.
    drawn = z[np.random.default_rng(0).choice(len(z), 1000, p=weights)]
    drawn = drawn[np.argsort(np.sum(drawn**2, axis=1))]
    checks = drawn[[900, 500, 980, 700][: getattr(problem.module, "CHECKS", 3)]]
    found = np.array([converged(point) for point in surface.xi(checks)])
    densities = (surface.misfits(checks, data) - np.sum((found - data) ** 2, axis=1)) / 2
    plain = (problem.plain(problem.truth) - problem.clean()) / problem.noise
    return {
        "mean": mean,
        "std": std,
        "effective draws": float(1 / (weights @ weights)),
        "sampling error": float(np.max(abs(halves[0][0] - halves[1][0]) / std) / 2),
        "checks": len(checks),
        "surface's shift": max(shift(surface.slopes, miss) for miss in found - surface(checks)),
        "surface's log density": float(abs(densities).max()),
        "plain run's shift": shift(surface.slopes, plain),
    }


def moments(values, logs):
    weights = special.softmax(logs)
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)
