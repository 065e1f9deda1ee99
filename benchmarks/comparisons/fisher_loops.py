"""The fastest plain loop for `fisher-kpp-large` that is accurate to 0.1 standard deviations."""

import time
from functools import partial

import numpy as np
import scipy.sparse
from scipy.interpolate import CubicSpline

from comparisons.fenicsx import Forms
from comparisons.numpy_filter import GROWTH
from comparisons.plate_loops import SOLVERS, solvers

BOUND, _CONVERGED = 0.1, 2800


def extrapolated(factorise, mass, K, u, dt, steps):
    """BDF2, which starts with an explicit step backwards."""
    solve, before = factorise(1.5, dt), u - dt * (GROWTH * u * (1 - u) - K @ u / mass)
    for _ in range(steps):
        guess = 2 * u - before
        before, u = u, solve(mass * (2 * u - before / 2 + dt * GROWTH * guess * (1 - guess)))
        yield u


def split(factorise, mass, K, u, dt, steps):
    """Strang's splitting, with the exact reaction around a Crank-Nicolson step."""
    solve, decay = factorise(1.0, dt / 2), np.exp(-GROWTH * dt / 2)
    for _ in range(steps):
        u = u / (decay + (1 - decay) * u)
        u = 2 * solve(mass * u) - u
        yield (u := u / (decay + (1 - decay) * u))


SCHEMES = {"BDF2": extrapolated, "Strang": split}


class Loop:
    """Takes the parameters and a number of steps, and gives the readings as one vector."""

    def __init__(self, forms: Forms, scheme: str, solver: str = "PETSc"):
        problem, self._scheme = forms.problem, SCHEMES[scheme]
        self._operators, self._mass = forms.operators, forms.mass.ravel()
        self._start, self._H = forms.plain_run().u, scipy.sparse.csr_matrix(forms.sensor_rows())
        self._times = np.linspace(0, problem.end, round(problem.end / problem.grid.step) + 1)
        self._factorise = SOLVERS[solver](forms.operators[0])

    def __call__(self, theta, steps):
        K, end = self._operators[0].copy(), self._times[-1]
        K.data = np.r_[1, theta] @ [A.data for A in self._operators]

        def factorise(of_mass, of_stiffness):
            W = of_stiffness * K
            W.setdiag(W.diagonal() + of_mass * self._mass)
            return self._factorise(W)

        states = self._scheme(factorise, self._mass, K, self._start, end / steps, steps)
        readings = [self._H @ self._start, *(self._H @ u for u in states)]
        return CubicSpline(np.linspace(0, end, steps + 1), readings)(self._times[1:]).ravel()


def _truth(forms: Forms):
    parameters = forms.problem.case.parameters.values()
    return np.array([(p.true, p.std) for p in parameters]).T


def fewest_steps(forms: Forms) -> dict[str, int]:
    """Of each scheme, by the gain of the linearised posterior. A coarse mesh tells them."""
    (theta, prior), loop = _truth(forms), Loop(forms, "Strang")
    converged = loop(theta, _CONVERGED)
    weights = np.resize(forms.problem.data.greatest_weights, len(converged))
    moved = [loop(theta + h, 350) - loop(theta - h, 350) for h in 1e-4 * np.eye(len(theta))]
    slopes = np.array(moved) * weights / 2e-4
    covariance = np.linalg.inv(slopes @ slopes.T + np.diag(prior**-2.0))
    gain = covariance @ slopes * weights / np.sqrt(covariance.diagonal())[:, None]
    found = {}
    for scheme in SCHEMES:
        loop, steps = Loop(forms, scheme), 100
        while abs(gain @ (loop(theta, steps) - converged)).max() >= BOUND:
            steps = round(1.05 * steps)
        found[scheme] = steps
    return found


def fastest(forms: Forms, steps: dict[str, int]):
    """Its name, and a function that times it."""
    theta, scheme = _truth(forms)[0], min(steps, key=steps.get)

    def seconds(loop):
        start = time.perf_counter()
        loop(theta, steps[scheme])
        return time.perf_counter() - start

    timers = {name: partial(seconds, Loop(forms, scheme, name)) for name in solvers()}
    solver = min(timers, key=lambda name: timers[name]())
    return f"{scheme} with {steps[scheme]} steps and the solver {solver}", timers[solver]
