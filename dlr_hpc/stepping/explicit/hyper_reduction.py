"""Hands a model's sampled term to a CUR approximation."""

from collections.abc import Sequence

import numpy as np

from dlr_hpc.errors import ParticleError
from dlr_hpc.linalg.cur import AdaptiveCUR, Entries, PaperCUR, guide, leading_directions
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.products import product
from dlr_hpc.models.terms import Modes, SampledTerm, Term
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
    Z, theta = state.Z[particles], theta[particles]
    try:
        if (values := term.of_modes(t, Modes(state.matrix, Z, state.columns), theta)) is not None:
            return values
        X = np.empty((len(state.V), len(particles)))
        for rows, own in zip(blocks, state.columns, strict=True):
            used = own[-1] + 1  # Later columns belong to other variables.
            product(state.V[rows, :used], Z[:, :used].T, out=X[rows])
        return term.evaluate(t, X, theta)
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
        paper = isinstance(self.cur, PaperCUR) and rank >= least
        Y = [state.Z[:, own[1:]] for own in state.columns]
        matrix = Entries(
            width=len(theta),
            columns=lambda particles: evaluate_on(particles, term, t, state, theta, self._blocks),
            rows=lambda rows: term.rows(t, state, theta, rows),
            guide=lambda: leading_directions(Y) if paper else guide(Y, theta),
        )
        return self.cur(matrix, max(rank, least))


def hyper_reduction(
    layout: Layout, terms: Sequence[Term], settings: FilterSettings, seed: int
) -> HyperReduction | None:
    """None if the terms need none, or the settings turn it off. Collective."""
    sampled = next((term for term in terms if isinstance(term, SampledTerm)), None)
    if settings.hyper_reduction == "off" or sampled is None:
        return None
    if settings.hyper_reduction == "paper":
        return HyperReduction(PaperCUR(layout), layout.blocks)
    cur = AdaptiveCUR(layout, settings.hyper_tolerance, seed, jointly=sampled.coupled)
    return HyperReduction(cur, layout.blocks)
