"""The augmented basis-update and Galerkin (BUG) step.

The paper also projects the step onto an augmented basis of the particles. Here that side is kept
whole: it is only (2R+2) × P, so the projection would cost a QR and add an error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import Factors, side_by_side
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.products import product
from dlr_hpc.linalg.qr import TSQR
from dlr_hpc.linalg.small import centre
from dlr_hpc.linalg.svd import LowRankSVD
from dlr_hpc.models.protocol import Metric, Modes
from dlr_hpc.parallel import total
from dlr_hpc.stepping.residual import Residual

# Modes below this share of the state's size are rounding, which differs between partitions.
_NOISE_FLOOR = 1e-14


@dataclass(slots=True)
class Slope:
    """A state, with each variable's residual there and the particle directions Z₀ to try it on."""

    state: Modes
    r: Sequence[Residual]
    Z0: Sequence[np.ndarray]


class Augmented:
    """One variable after a step, before truncation: ``basis @ (mean 1ᵀ + deviations)``.

    Attributes:
        svd: of all but the mean.
        sigma: its singular values over √P, down to rounding.
    """

    def __init__(self, basis: np.ndarray, mean: np.ndarray, deviations: np.ndarray) -> None:
        self.mean, self.svd = mean, LowRankSVD(basis, deviations)
        sigma = self.svd.sigma / math.sqrt(deviations.shape[1])
        values = sigma.tolist()
        floor = _NOISE_FLOOR * math.hypot(*mean.tolist(), *values)
        self.sigma = sigma[: sum([value > floor for value in values])]


class BUG:
    """Steps each variable in a basis of its own, so that their sizes never meet."""

    def __init__(self, layout: Layout, mean_in_basis: bool = True) -> None:
        """Collective."""
        self.layout, self._mean_in_basis = layout, mean_in_basis
        self._tsqr = [TSQR(layout.comm, rows.stop - rows.start) for rows in layout.blocks]

    def expand(self, state: Factors) -> list[Augmented]:
        """Any state in factors, ready for truncation. Collective."""
        Z = np.eye(state.particles) if state.right is None else np.array(state.right, float)
        mean, parts = centre(Z), []
        for tsqr, rows in zip(self._tsqr, self.layout.blocks, strict=True):
            basis, coordinates = tsqr.span(state.left[rows])
            parts.append(self._part(basis, coordinates @ mean, coordinates @ Z.T))
        return parts

    def step(
        self,
        state: Modes,
        slopes: Sequence[tuple[float, Slope]],
        metric: Metric,
        noise: Factors | None = None,
    ) -> list[Augmented]:
        """``X + Σ h W⁻¹ r + noise`` over the `slopes` (h, r). Valid until the next. Collective."""
        blocks = self.layout.blocks
        K = [[slope.r[v].times(slope.Z0[v]) for _, slope in slopes] for v in range(len(blocks))]
        if not metric.is_identity:
            K = self._solve(metric, K)
        parts = []
        for v, rows in enumerate(blocks):
            # Basis update: Ū = orth[V, W⁻¹ r Z₀].
            V, Y = _own(state, rows, v), state.Z[:, modes_of(state, v)]
            if noise is not None:
                V.append(noise.left[rows])
            for _, slope in slopes:
                V += [] if slope.state is state else _own(slope.state, rows, v)
            basis, R = self._tsqr[v].span(*V, *K[v])

            # Galerkin step: S = ŪᵀX + (ŪᵀWŪ)⁻¹ Σ h Ūᵀr.
            inverse = self._inverse_gram(metric, basis, rows)
            first, *others = [slope.r[v].project(basis, h * inverse) for h, slope in slopes]
            S, past_modes = sum(others, start=first), 1 + Y.shape[1]
            if noise is not None:
                S += noise.with_left(R[:, past_modes:][:, : noise.left.shape[1]]).whole()
            drift = centre(S.T)
            S += R[:, 1:past_modes].dot(Y.T)
            parts.append(self._part(basis, R[:, 0] + drift, S))
        return parts

    def _inverse_gram(self, metric: Metric, basis: np.ndarray, rows: slice) -> np.ndarray:
        """``(ŪᵀWŪ)⁻¹`` for the basis of the variable in `rows`."""
        if metric.is_identity:
            return small.identity(basis.shape[1])
        columns = basis
        if len(self.layout.blocks) > 1:
            columns = np.zeros((self.layout.local_size, basis.shape[1]), order="F")
            columns[rows] = basis
        return small.inverse_positive(total(self.layout.comm, metric.gram(columns, rows)))

    def _part(self, basis: np.ndarray, mean: np.ndarray, deviations: np.ndarray) -> Augmented:
        if self._mean_in_basis:
            return Augmented(basis, mean, deviations)
        # The mean is then truncated along with the rest.
        return Augmented(basis, 0 * mean, deviations + mean[:, None])

    def _solve(self, metric: Metric, blocks: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
        """Solve for all variables' columns in one call, as W keeps them apart."""
        if len(blocks) == len(blocks[0]) == 1:
            return [[metric.solve(blocks[0][0])]]
        widths = [sum(part.shape[1] for part in parts) for parts in blocks]
        places = [(rows, slice(n)) for rows, n in zip(self.layout.blocks, widths, strict=True)]
        stacked = np.zeros((self.layout.local_size, max(widths)), order="F")
        for place, parts in zip(places, blocks, strict=True):
            side_by_side(parts, out=stacked[place])
        result = metric.solve(stacked)
        return [[result[place]] for place in places]


def modes_of(state: Modes, variable: int) -> slice:
    """A variable's columns of V without the mean's; a slice, so that indexing does not copy."""
    columns = state.columns[variable]
    last = int(columns[-1])
    return slice(last + 2 - len(columns), last + 1)


def _own(state: Modes, rows: slice, variable: int) -> list[np.ndarray]:
    return [state.V[rows, :1], state.V[rows, modes_of(state, variable)]]


def truncate(parts: Sequence[Augmented], blocks: Sequence[slice], into: Modes) -> None:
    """Write the best approximation of each variable with as many modes as `into` has for it."""
    for v, (part, rows) in enumerate(zip(parts, blocks, strict=True)):
        own = modes_of(into, v)
        basis, (rotation, Y) = part.svd.basis, part.svd.truncated(own.stop - own.start)
        mean = part.mean + rotation.dot(centre(Y))
        into.Z[:, own] = Y
        if own.start == 1:  # next to the mean's column, so one pass over the basis makes both
            product(basis, side_by_side([mean[:, None], rotation]), out=into.V[rows, : own.stop])
        else:
            into.V[rows, 0] = basis @ mean
            product(basis, rotation, out=into.V[rows, own])


def empty_modes(V: np.ndarray, ranks: Sequence[int], particles: int) -> Modes:
    """Room for these ranks, in the memory of V."""
    V[...] = 0.0
    ends = np.cumsum([1, *ranks])
    columns = tuple(np.r_[0, end - rank : end] for end, rank in zip(ends[1:], ranks, strict=True))
    return Modes(V, np.ones((particles, V.shape[1]), order="F"), columns)
