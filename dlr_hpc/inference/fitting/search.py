"""Draws of the prior on the rough model: a place to start from, and a look for other peaks."""

from typing import NamedTuple

import numpy as np

from dlr_hpc.forward.protocol import Accuracy, Forward, Work
from dlr_hpc.inference.fitting.sampling import Draws
from dlr_hpc.inference.likelihood import Likelihood, NoiseSize
from dlr_hpc.inference.smoother import peaks
from dlr_hpc.inference.smoother.proposal import fitted

_AT_ONCE = 16
# A look along a line tells a χ² of this size from a far larger one.
_CHI_SQUARED_OF_PEAK, _MOST_SHARE = 1000.0, 0.01


class Survey(NamedTuple):
    """`squares` has each point's sum of squares in each group of readings, or infinity."""

    points: np.ndarray
    squares: np.ndarray

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.squares).all(axis=0)

    def chi_squared(self, size: NoiseSize) -> np.ndarray:
        return np.where(self.solved, size.levels**-2.0 @ np.nan_to_num(self.squares), np.inf)

    def best_first(self, likelihood: Likelihood) -> np.ndarray:
        """The points that were solved, in the order of their posterior density."""
        squares = self.squares[:, self.solved]
        values = squares[0] + likelihood.noise.counts[1:] @ np.log(squares[1:])
        points = self.points[self.solved]
        return points[np.argsort(values + (points**2).sum(axis=1))]


def survey(
    forward: Forward, likelihood: Likelihood, points: np.ndarray, weights: np.ndarray
) -> Work[Survey]:
    plain, squares = likelihood.independent(), []
    for some in np.array_split(points, 1 if forward.is_cheap else -(-len(points) // _AT_ONCE)):
        runs = yield from forward.run(some, Accuracy("survey", weights))
        residuals = plain.residuals(np.nan_to_num(runs.readings))
        squares.append(np.where(runs.solved, plain.squares(residuals), np.inf))
    return Survey(points, np.hstack(squares))


def finds_another_peak(
    forward: Forward,
    likelihood: Likelihood,
    looked: Survey,
    draws: Draws,
    readings: np.ndarray,
    most: int,
) -> Work[bool]:
    """Whether the fit gets worse on the way from a good draw to the posterior.

    Args:
        readings: at the mode.
        most: draws to follow.
    """
    plain = likelihood.independent()
    size, posterior = plain.size_at(readings), fitted(draws.points, draws.shares[None])
    least = size.levels**-2.0 @ plain.squares(plain.residuals(readings[..., None]))
    excess = looked.chi_squared(size) - least
    if not len(suspects := peaks.suspects(looked.points, excess, posterior)[:most]):
        return False
    share = min(_CHI_SQUARED_OF_PEAK / max(float(excess[suspects].min()), 1.0), _MOST_SHARE)
    points = peaks.lines(looked.points[suspects], draws.points[draws.log_densities.argmax()])
    along = yield from survey(forward, plain, points, share**0.5 * plain.greatest_weights(size))
    return peaks.cross_a_hill(along.chi_squared(size))
