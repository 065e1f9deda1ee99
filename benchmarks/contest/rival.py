"""SciPy's least squares on the plain loop, from the prior's median."""

import numpy as np
import scipy.optimize

STEP = 0.01  # of the differences, in the prior's standard deviations: well above Newton's noise
SETTINGS = [
    {"method": method, "ftol": ftol} for ftol in (0.01, 1e-3) for method in ("dogbox", "trf")
]
NEAR = 0.5  # in standard deviations. A mode is not a mean, and the plain run has its own error.


def fit(problem, settings):
    """The covariance is from the last Jacobian, and costs no more runs."""
    data, size, known = problem.data(), len(problem.truth), {}

    def misfit(xi):
        if (key := tuple(xi)) not in known:
            try:
                readings = problem.plain(problem.values(xi))
            except ArithmeticError:
                readings = np.inf  # which shortens the step
            known[key] = np.r_[(readings - data) / problem.noise, xi]
        return known[key]

    def jacobian(xi):
        return np.array([misfit(xi + d) - misfit(xi) for d in STEP * np.eye(size)]).T / STEP

    found = scipy.optimize.least_squares(misfit, np.zeros(size), jacobian, **settings)
    spread = np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal())
    std = (problem.values(found.x + spread) - problem.values(found.x - spread)) / 2
    mean_error, spread_error = problem.errors(problem.values(found.x), std)
    return {
        "runs": len(known),
        "cells": problem.cells,
        "settings": settings,
        "mean error": mean_error,
        "spread error": spread_error,
    }


def cheapest(problem):
    """With the settings that reach the posterior in the fewest runs on the guide's mesh."""
    if problem.guide is not problem:
        found = problem.guide.least_squares()
        # The count hardly depends on the mesh, and for the dearest problems it takes minutes.
        return found if getattr(problem.module, "DEAR", False) else fit(problem, found["settings"])
    fits = []
    for settings in SETTINGS:
        fits.append(fit(problem, settings))
        if len(fits) == 2 and min(f["mean error"] for f in fits) < NEAR:
            break  # a tighter tolerance takes no fewer
    return min(fits, key=lambda f: (max(f["mean error"], NEAR), f["runs"]))
