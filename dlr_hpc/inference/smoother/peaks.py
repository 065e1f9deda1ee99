"""A look for peaks that the smoother has missed, which its weights could never show.

A draw from the prior lies in another basin if the fit gets worse on the way from it to the
posterior's mean (Ursem's hill-valley test, 1999).
"""

import numpy as np

from dlr_hpc.inference.smoother.proposal import Mixture

_BEST_SHARE, _MOST_SUSPECTS = 0.1, 10
# A suspect's χ² is under this share of what the posterior's own curvature would give it.
_TOO_GOOD = 0.25
POINTS_ON_A_LINE = 10


def suspects(prior: np.ndarray, excess: np.ndarray, posterior: Mixture) -> np.ndarray:
    """Which good draws fit better than their distance allows. `excess` is χ² over the least."""
    best = np.argsort(excess)[: max(int(_BEST_SHARE * len(prior)), 3)]
    distances = posterior.distances(prior[best])[0]
    far = distances > 25 + 3 * prior.shape[1]
    return best[far & (excess[best] < _TOO_GOOD * distances)][:_MOST_SUSPECTS]


def lines(starts: np.ndarray, mean: np.ndarray) -> np.ndarray:
    shares = np.linspace(0, 1, POINTS_ON_A_LINE)[:, None]
    return np.concatenate([start + shares * (mean - start) for start in starts])


def cross_a_hill(chi_squared: np.ndarray) -> bool:
    """Given χ² along the `lines`. A particle that failed is no evidence."""
    along = chi_squared.reshape(-1, POINTS_ON_A_LINE)
    along = along - along[:, -1:].min()
    ends = np.maximum(along[:, 0], along[:, -1])
    return bool((np.where(np.isfinite(along), along, 0).max(axis=1) > 2 * ends + 20).any())
