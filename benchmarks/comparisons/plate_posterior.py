"""The plate's data and its exact posterior, from plain loops alone."""

from dataclasses import dataclass

import numpy as np
from plate import NOISE, PARAMETERS, Plain
from scipy.special import softmax

from comparisons.plate_loops import Loop, Recipe

CONVERGED = Recipe("SDIRK2", 800)
# Enough for derivatives, whose relative error moves the mode by as many standard deviations.
ROUGH = 100


def twin(plain: Plain):
    """The true logarithms, and the noisy readings as one vector."""
    random = np.random.default_rng(0)
    truth = random.standard_normal(PARAMETERS)
    readings = plain(truth, steps=8).ravel()
    return truth, readings + NOISE * random.standard_normal(readings.shape)


def standard_draws(random, count, size=PARAMETERS):
    """Standard normal rows, whose mean and covariance are exact if there are enough of them."""
    draws = random.standard_normal((count, size))
    left, _, right = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
    return np.sqrt(count - 1) * left @ right


@dataclass
class Moments:
    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, particles):
        return cls(particles.mean(axis=0), particles.std(axis=0, ddof=1))

    def errors(self, exact):
        """The largest of a mean in exact standard deviations, and the largest of a spread."""
        return {
            "mean error": float(np.max(abs(self.mean - exact.mean) / exact.std)),
            "spread error": float(np.max(abs(self.std / exact.std - 1))),
        }


class Laplace:
    """The mode and the Gauss-Newton covariance, from a start near them."""

    def __init__(self, loop: Loop, data, start):
        self.loop, self.data, self.mode = loop, data, np.array(start)
        for _ in range(8):
            centre, h = loop(self.mode, ROUGH), 1e-6
            moved = [loop(self.mode + step, ROUGH) for step in h * np.eye(PARAMETERS)]
            slopes = (np.array(moved) - centre) / (h * NOISE)
            self.covariance = np.linalg.inv(slopes @ slopes.T + np.eye(PARAMETERS))
            self.std = np.sqrt(np.diag(self.covariance))
            self.gain = self.covariance @ slopes / NOISE
            change = self.gain @ (data - loop(self.mode)) - self.covariance @ self.mode
            self.mode += change
            if np.max(abs(change) / self.std) < 0.02:
                return
        raise RuntimeError("Gauss-Newton did not find the mode")

    def shift(self, readings):
        """How far this change of the readings moves a mean at most, in standard deviations."""
        return float(np.max(abs(self.gain @ readings) / self.std))


def weigh(fit: Laplace, batches=8, pairs=25):
    """The exact mean and spread by importance sampling from the fit, in the fit's own units.

    Mirrored draws with an exact covariance leave only the departure from a Gaussian to sample.
    """
    random, root, found = np.random.default_rng(1), np.linalg.cholesky(fit.covariance), []
    for _ in range(batches):
        half = standard_draws(random, pairs) * np.sqrt(pairs / (pairs - 1))
        draws = np.vstack([half, -half])
        points = fit.mode + draws @ root.T
        misfits = np.array([np.sum((fit.loop(z) - fit.data) ** 2) for z in points]) / NOISE**2
        weights = softmax((np.sum(draws**2 - points**2, axis=1) - misfits) / 2)
        offsets = (points - fit.mode) / fit.std
        offset = weights @ offsets
        share = 1 / (len(weights) * weights @ weights)
        found.append((offset, np.sqrt(weights @ (offsets - offset) ** 2), share))
    offset, ratio, share = map(np.array, zip(*found, strict=True))
    return {
        "offset": offset.mean(axis=0),
        "ratio": ratio.mean(axis=0),
        "draws": 2 * pairs * batches,
        "effective share": share.mean(),
        "standard error of a mean": offset.std(axis=0, ddof=1).max() / np.sqrt(batches),
        "standard error of a spread": ratio.std(axis=0, ddof=1).max() / np.sqrt(batches),
    }


def fewest_steps(loop: Loop, fit: Laplace, converged, bound=0.1):
    """Those that move the mean by less than the bound, and how far they do."""

    def shift(steps):
        return fit.shift(loop(fit.mode, steps) - converged)

    # The error falls as the square of the step, so the search starts next to its end.
    steps = 200
    for _ in range(2):
        steps = round(steps * np.sqrt(shift(steps) / bound))
    while shift(steps - 1) < bound:
        steps -= 1
    while (moved := shift(steps)) >= bound:
        steps += 1
    return steps, moved
