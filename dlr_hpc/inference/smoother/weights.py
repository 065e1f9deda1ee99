"""Importance weights, which make draws from a proposal into draws from the posterior."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from dlr_hpc.inference.smoother.proposal import Mixture, fitted, log_prior

_RESAMPLINGS = 200
_MOST_BALANCED = 40


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - logsumexp(log_weights))


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's: the number of independent draws that these are worth."""
    return float(1 / (normalised(log_weights) ** 2).sum()) if log_weights.max() > -np.inf else 0.0


def flattening(log_weights: np.ndarray, size: float, most: float = 1.0) -> float:
    """The greatest power of the weights, up to `most`, that leaves this effective size."""
    log_weights = log_weights[np.isfinite(log_weights)]
    if effective_size(most * log_weights) >= size:
        return most
    low, high = np.log(most) - 120, np.log(most)
    for _ in range(40):
        middle = (low + high) / 2
        enough = effective_size(np.exp(middle) * log_weights) >= size
        low, high = (middle, high) if enough else (low, middle)
    return float(np.exp(low))


def pareto_shape(log_weights: np.ndarray) -> float:
    """Of the weights' tail. Above 0.7 they cannot be trusted (Vehtari et al. 2024)."""
    from scipy.stats import genpareto  # slow to import

    count = int(min(len(log_weights) / 5, 3 * len(log_weights) ** 0.5))
    threshold, *tail = np.sort(normalised(log_weights))[-count - 1 :]
    excess = np.array(tail) - threshold
    if not excess.mean() > 0:
        return 0.0
    return float(genpareto.fit(excess / excess.mean(), 0.1, floc=0)[0])


def systematic(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The numbers of `count` draws, each drawn as often as its weight says, to within one."""
    order = rng.permutation(np.flatnonzero(weights))
    ends = np.cumsum(weights[order])
    return order[np.searchsorted(ends, ends[-1] * (np.arange(count) + rng.random()) / count)]


def balanced(
    values: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The resampling, of many, that best keeps each column's mean, spread and 90% interval."""
    values = values[:, :_MOST_BALANCED]
    order = np.argsort(values, axis=0)
    levels = np.empty_like(values)
    np.put_along_axis(levels, order, np.cumsum(weights[order], axis=0), axis=0)
    values = values - weights @ values
    features = np.hstack([values, values**2, levels < 0.05, levels > 0.95])
    features -= weights @ features
    features /= np.sqrt(weights @ features**2) + 1e-300
    features[:, : values.shape[1]] *= 2  # The means matter most.
    tries = [systematic(weights, count, rng) for _ in range(_RESAMPLINGS)]
    return min(tries, key=lambda chosen: float((features[chosen].mean(axis=0) ** 2).sum()))


@dataclass(frozen=True)
class Pool:
    """The draws of all rounds, weighed against all rounds' proposals (Cornuet et al. 2012).

    Attributes:
        means, roots: of each round's proposal. The rounds are of one size.
    """

    points: np.ndarray
    log_likelihood: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @classmethod
    def empty(cls, d: int) -> "Pool":
        return cls(np.empty((0, d)), np.empty(0), np.empty((0, d)), np.empty((0, d, d)))

    @property
    def rounds(self) -> int:
        return len(self.means)

    def with_proposal(self, proposal: Mixture) -> "Pool":
        means, roots = np.r_[self.means, proposal.means], np.r_[self.roots, proposal.roots]
        return Pool(self.points, self.log_likelihood, means, roots)

    def with_draws(self, points: np.ndarray, log_likelihood: np.ndarray) -> "Pool":
        values = np.r_[self.log_likelihood, log_likelihood]
        return Pool(np.r_[self.points, points], values, self.means, self.roots)

    def log_weights(self) -> np.ndarray:
        proposal = Mixture(np.full(self.rounds, 1 / self.rounds), self.means, self.roots)
        return log_prior(self.points) + self.log_likelihood - proposal.log_density(self.points)

    def efficiency(self) -> float:
        """The effective share of the latest round's draws, against its own proposal."""
        latest = slice(-len(self.points) // self.rounds, None)
        alone = Pool(
            self.points[latest], self.log_likelihood[latest], self.means[-1:], self.roots[-1:]
        )
        return effective_size(alone.log_weights()) / len(alone.points)

    def log_evidence(self) -> float:
        return float(logsumexp(self.log_weights()) - np.log(len(self.points)))

    def next_proposal(self) -> Mixture:
        """Weights that are too uneven to fit are flattened, which moves part of the way."""
        log_weights, d = self.log_weights(), self.points.shape[1]
        power = flattening(log_weights, min(10 + 5 * d, len(self.points) / 3))
        found = fitted(self.points, normalised(power * log_weights)[None])
        if power == 1:
            return found
        # Those few lie at the edge of the draws, so their own spread is too small.
        covariance = (found.roots[0] @ found.roots[0].T + self.roots[-1] @ self.roots[-1].T) / 2
        return Mixture(found.shares, found.means, 1.2 * np.linalg.cholesky(covariance)[None])
