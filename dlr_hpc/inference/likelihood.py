"""The data, and how well readings fit it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dlr_hpc.inference.noise import Misfit, Noise

_FIRST = np.zeros(1, int)


class NoiseSize(NamedTuple):
    """Each group's level, and the correlation time."""

    levels: np.ndarray
    time: float


@dataclass(frozen=True)
class Likelihood:
    """`values` and `weights` are (times, local readings), as are readings. All is collective."""

    noise: Noise
    times: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def independent(self) -> "Likelihood":
        """With no unknown correlation in time, which would take any misfit for noise."""
        noise = replace(self.noise, times=(0.0,)) if self.noise.time_is_unknown else self.noise
        return replace(self, noise=noise)

    def residuals(self, readings: np.ndarray) -> np.ndarray:
        """Of readings with a last axis of particles."""
        return readings - self.values[..., None]

    def misfits(self, columns: np.ndarray) -> Callable[[np.ndarray], Misfit]:
        """Maps rows of shares to the fit of those combinations of the residuals' `columns`."""
        misfit = Misfit(self.noise, columns.shape[2])
        factors = misfit.factors(self.times, self.weights, columns)
        if self.noise.time_is_unknown:
            misfit = misfit.of_combinations(factors, np.eye(1, columns.shape[2])).narrowed()
        return lambda shares: misfit.of_combinations(factors, shares)

    def squares(self, residuals: np.ndarray) -> np.ndarray:
        """Whitened and summed over each group, (groups, P). The correlation time must be known."""
        factors = Misfit(self.noise, residuals.shape[2]).factors(
            self.times, self.weights, residuals
        )
        return (factors[0] ** 2).sum(axis=1) + self.noise.scatter[:, None]

    def size_at(self, readings: np.ndarray) -> NoiseSize:
        """The noise that suits one particle's readings."""
        if not (self.noise.names or self.noise.time_is_unknown):
            return NoiseSize(np.ones(1), self.noise.times[0])
        misfit = self.misfits(self.residuals(readings[..., None]))(np.ones((1, 1)))
        time = misfit.likeliest_time(_FIRST)
        return NoiseSize(misfit.levels(_FIRST, time), time)

    def whitened(self, columns: np.ndarray, size: NoiseSize) -> np.ndarray:
        """A short matrix with the inner products of `columns`, (times, k, m), under that noise."""
        factors = Misfit(self.noise, columns.shape[2]).factors(
            self.times, self.weights, columns, size.time
        )
        return np.vstack(list(factors[0] / size.levels[:, None, None]))

    def greatest_weights(self, size: NoiseSize | None = None) -> np.ndarray:
        """One over each local reading's least noise."""
        levels = 1.0 if size is None else size.levels[self.noise.groups]
        return self.weights.max(axis=0, initial=0.0) / levels
