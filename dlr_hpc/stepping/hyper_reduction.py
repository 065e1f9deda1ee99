"""Hands a model's sampled term to a CUR approximation."""

from collections.abc import Sequence

import numpy as np

from dlr_hpc.errors import ParticleError
from dlr_hpc.linalg import small
from dlr_hpc.linalg.cur import AdaptiveCUR, Entries, PaperCUR
from dlr_hpc.linalg.factors import Factors, side_by_side
from dlr_hpc.linalg.products import product
from dlr_hpc.linalg.small import column_mean
from dlr_hpc.models.protocol import Model, Modes, SampledTerm, Term
from dlr_hpc.settings import FilterSettings


def evaluate_on(
    particles: np.ndarray,
    term: Term,
    t: float,
    state: Modes,
    theta: np.ndarray,
    blocks: Sequence[slice],
) -> np.ndarray:
    """The term for a few particles of a low-rank state with these `blocks` of rows. Collective."""
    X, Z = np.empty((len(state.V), len(particles))), state.Z[particles]
    for rows, own in zip(blocks, state.columns, strict=True):
        used = own[-1] + 1  # Later columns belong to other variables.
        product(state.V[rows, :used], Z[:, :used].T, out=X[rows])
    try:
        return term.evaluate(t, X, theta[particles])
    except ParticleError as error:
        raise error.renumbered(particles) from None


class HyperReduction:
    def __init__(self, cur: AdaptiveCUR | PaperCUR, blocks: Sequence[slice]) -> None:
        self.cur, self._blocks = cur, blocks

    def __call__(
        self, term: SampledTerm, t: float, state: Modes, theta: np.ndarray
    ) -> list[Factors]:
        """Factors of each variable's rows of the term. Collective."""
        # At the start Y has too few independent columns to guide the paper's sampling.
        rank, least = max(len(own) for own in state.columns) - 1, 1 + theta.shape[1]
        guide = _leading if isinstance(self.cur, PaperCUR) and rank >= least else _guide
        matrix = Entries(
            width=len(theta),
            columns=lambda particles: evaluate_on(particles, term, t, state, theta, self._blocks),
            rows=lambda rows: term.rows(t, state, theta, rows),
            guide=lambda: guide(state, theta),
        )
        return self.cur(matrix, max(rank, least))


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


def _leading(state: Modes, theta: np.ndarray) -> np.ndarray:
    """``orth(Y)``."""
    return _directions(*_coefficients(state))


def hyper_reduction(model: Model, settings: FilterSettings, seed: int) -> HyperReduction | None:
    """None if the model needs none, or the settings turn it off. Collective."""
    if settings.hyper_reduction == "off" or not any(
        isinstance(x, SampledTerm) for x in model.terms
    ):
        return None
    if settings.hyper_reduction == "paper":
        return HyperReduction(PaperCUR(model.layout), model.layout.blocks)
    return HyperReduction(
        AdaptiveCUR(model.layout, settings.hyper_tolerance, seed), model.layout.blocks
    )
