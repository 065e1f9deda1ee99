"""Descend, fit, sample, check."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dlr_hpc.draws import generator
from dlr_hpc.forward.protocol import Accuracy, Forward, Work
from dlr_hpc.inference.fitting.approach import approach
from dlr_hpc.inference.fitting.checking import MOST_ERROR, Checked, Fitted, Limits, fit_and_check
from dlr_hpc.inference.fitting.correction import Correction
from dlr_hpc.inference.fitting.sampling import DRAWS, Draws
from dlr_hpc.inference.fitting.search import finds_another_peak, survey
from dlr_hpc.inference.likelihood import Likelihood
from dlr_hpc.inference.smoother.tempering import standardised

Doubt = Literal["", "unchecked", "fit", "failures", "peaks"]

# Draws of the prior: in a thorough search, and where the rough model is reduced but not cheap.
THOROUGH, _BRIEF = 200, 12
_MOST_STARTS, _MOST_SUSPECTS = 3, 10
# So many values of the fit's kernel cost as much as tempering a cheap model: some seconds.
_KERNELS_OF_ENSEMBLE = 4e7
# The share of the posterior that may lie near runs that failed.
_MOST_UNSOLVED = 0.02


class NoStart(Exception):
    """The model has no solution at any point from which a descent was to begin."""


@dataclass(frozen=True)
class Posterior:
    """Draws from a fit, and what was found of them.

    Attributes:
        searched: the draws of the prior among which other peaks were looked for.
        doubt: why it may not be exact.
    """

    correction: Correction
    checked: Checked
    searched: int
    doubt: Doubt


def posterior(
    forward: Forward,
    likelihood: Likelihood,
    prior: np.ndarray,
    seed: int,
    exact: bool | Literal["auto"],
    measures: bool,
) -> Work[Posterior]:
    """Yields what the forward map does, and each `Linearised` on the way.

    Args:
        prior: draws of it, for a thorough search.
        exact: True for a thorough search whatever it costs; False for Laplace's answer.
        measures: whether to find the error of steps that the user has chosen.
    """
    n, faint, looked = prior.shape[1], 0 * likelihood.greatest_weights(), None
    rng, correction = generator(seed, "far"), None
    if not forward.is_cheap:
        correction = yield from approach(forward, likelihood, np.zeros(n), measures, rng)
    if correction is None:
        first = prior if forward.is_cheap else prior[:_BRIEF]
        looked = yield from survey(forward, likelihood, first, faint)
        for start in looked.best_first(likelihood)[:_MOST_STARTS]:
            if correction := (yield from approach(forward, likelihood, start, measures, rng)):
                break
        else:
            raise NoStart
    here = correction.here
    if exact is False:
        points = (
            here.mode
            + standardised(generator(seed, "Laplace").standard_normal((DRAWS, n))) @ here.root.T
        )
        draws = Draws(points, *np.zeros((2, DRAWS)))
        return Posterior(
            correction, Checked(Fitted.linear(here.runs, likelihood), draws), 0, "unchecked"
        )

    most_runs = (60 + 12 * n) if forward.is_cheap or exact is True else (20 + 8 * n)
    limits = Limits(most_runs, _KERNELS_OF_ENSEMBLE if forward.is_cheap else np.inf)
    checked = yield from fit_and_check(correction.model, likelihood, here, limits, seed)
    if not checked.error < MOST_ERROR:
        return Posterior(correction, checked, 0, "fit")
    if checked.unsolved > _MOST_UNSOLVED:
        return Posterior(correction, checked, 0, "failures")

    is_thorough = forward.is_cheap or exact is True
    count = len(prior) if is_thorough else _BRIEF * (here.runs.reduced or forward.is_reduced)
    if count and (looked is None or len(looked.points) < count):
        looked = yield from survey(forward, likelihood, prior[:count], faint)
    if looked is None:
        return Posterior(correction, checked, 0, "")
    most, readings = _MOST_SUSPECTS if is_thorough else 1, here.runs.readings[..., 0]
    is_split = yield from finds_another_peak(
        forward, likelihood, looked, checked.draws, readings, most
    )
    return Posterior(correction, checked, int(looked.solved.sum()), "peaks" if is_split else "")


def error_of_mesh(forward: Forward, found: Posterior) -> Work[np.ndarray | None]:
    """In the readings near the mode, if there is a finer model."""
    model, here = found.correction.model, found.correction.here
    weights = found.checked.fitted.likelihood.greatest_weights(here.size)
    runs = yield from forward.run(here.point[None], Accuracy("finer", weights, model.parts))
    return (here.runs.readings - runs.readings)[..., 0] if runs.solved[0] else None


def shifts(
    found: Posterior, error: np.ndarray, points: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """By how many standard deviations an error in the readings moves the mean of each θ.

    It multiplies the likelihood of residuals e by ``exp(−errorᵀ e)``, and so moves a mean by the
    covariance of θ with ``errorᵀ e``.
    """
    fitted, anomalies = found.checked.fitted, theta - theta.mean(axis=0)
    white = fitted.likelihood.whitened(
        np.dstack([error, fitted.residuals]), found.correction.here.size
    )
    products = fitted.surrogate.shares(points) @ (white[:, 0] @ white[:, 1:])
    moves = (
        abs((products - products.mean()) @ anomalies) / len(theta) / (theta.std(axis=0) + 1e-300)
    )
    return moves * (np.ptp(theta, axis=0) > 0)
