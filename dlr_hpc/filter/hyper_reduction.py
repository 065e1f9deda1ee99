"""Hands a model's sampled term to a CUR approximation."""

from functools import cache

import numpy as np

from dlr_hpc.errors import ParticleError
from dlr_hpc.filter.analysis import column_mean
from dlr_hpc.linalg import small
from dlr_hpc.linalg.cur import AdaptiveCUR, Entries, PaperCUR
from dlr_hpc.linalg.factors import Factors, side_by_side
from dlr_hpc.models.protocol import Model, Modes, SampledTerm, Term
from dlr_hpc.settings import FilterSettings


def evaluate_on(
    particles: np.ndarray, term: Term, t: float, state: Modes, theta: np.ndarray
) -> np.ndarray:
    """The term for a few particles of a low-rank state. Collective."""
    try:
        return term.evaluate(t, state.V @ state.Z[particles].T, theta[particles])
    except ParticleError as error:
        raise error.renumbered(particles) from None


class HyperReduction:
    def __init__(self, cur: AdaptiveCUR | PaperCUR) -> None:
        self.cur = cur

    def __call__(
        self, term: SampledTerm, t: float, state: Modes, theta: np.ndarray
    ) -> list[Factors]:
        """Factors of each variable's rows of the term. Collective."""
        rank = max(len(own) for own in state.columns) - 1
        guide = _paper_guide if isinstance(self.cur, PaperCUR) else _guide
        matrix = Entries(
            width=len(theta),
            columns=lambda particles: evaluate_on(particles, term, t, state, theta),
            rows=lambda rows: term.rows(t, state, theta, rows),
            guide=cache(lambda: guide(state, theta)),
        )
        return self.cur(matrix, max(rank, 1))


def _directions(*parts: np.ndarray) -> np.ndarray:
    """Leading directions of groups of columns, each group scaled to norm one."""
    scaled = [part / (np.linalg.norm(part) or 1.0) for part in parts]
    _, sigma, right = small.svd(side_by_side(scaled).T)
    return right[:, sigma > 1e-9]


def _coefficients(state: Modes) -> list[np.ndarray]:
    return [state.Z[:, own[1:]] for own in state.columns]


def _guide(state: Modes, theta: np.ndarray) -> np.ndarray:
    """``orth[1, Y, θ]``."""
    varying = _directions(*_coefficients(state), *(theta - column_mean(theta)).T[:, :, None])
    return side_by_side([np.full((len(theta), 1), len(theta) ** -0.5), varying])


def _paper_guide(state: Modes, theta: np.ndarray) -> np.ndarray:
    """``orth(Y)``, once Y has more columns than θ and a constant could give."""
    leading = _directions(*_coefficients(state))
    return leading if leading.shape[1] > theta.shape[1] else _guide(state, theta)


def hyper_reduction(model: Model, settings: FilterSettings, seed: int) -> HyperReduction | None:
    """None if the model needs none, or the settings turn it off. Collective."""
    if settings.hyper_reduction == "off" or not any(
        isinstance(x, SampledTerm) for x in model.terms
    ):
        return None
    if settings.hyper_reduction == "paper":
        return HyperReduction(PaperCUR(model.layout))
    return HyperReduction(AdaptiveCUR(model.layout, settings.hyper_tolerance, seed))
