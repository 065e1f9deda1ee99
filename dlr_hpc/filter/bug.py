"""The augmented basis-update and Galerkin (BUG) step.

The paper also projects the step onto an augmented basis of the particles. Here that side is kept
whole: it is only (2R+2) × P, so the projection would cost a QR and add an error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlr_hpc.filter.analysis import column_mean
from dlr_hpc.filter.residual import Residual
from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.qr import TSQR
from dlr_hpc.linalg.svd import LowRankSVD
from dlr_hpc.models.protocol import Metric, Modes
from dlr_hpc.parallel import total

# Modes below this share of the state's size are rounding, which differs between partitions.
_NOISE_FLOOR = 1e-14


@dataclass(frozen=True)
class Slope:
    """A state, with each variable's residual there and the particle directions Z₀ to try it on."""

    state: Modes
    r: Sequence[Residual]
    Z0: Sequence[np.ndarray]


@dataclass(frozen=True)
class Augmented:
    """One variable after a step, before truncation: ``basis @ (mean 1ᵀ + deviations)``."""

    basis: np.ndarray
    mean: np.ndarray
    deviations: np.ndarray

    def without_mean(self) -> "Augmented":
        """The same particles, with the mean left to be truncated along with the rest."""
        return Augmented(self.basis, 0 * self.mean, self.deviations + self.mean[:, None])

    @cached_property
    def svd(self) -> LowRankSVD:
        return LowRankSVD.in_basis(self.basis, self.deviations)

    @cached_property
    def sigma(self) -> np.ndarray:
        """The singular values over √P that stand above rounding."""
        sigma = self.svd.sigma / self.deviations.shape[1] ** 0.5
        return sigma[sigma > _NOISE_FLOOR * (self.mean @ self.mean + sigma @ sigma) ** 0.5]


class BUG:
    """Steps each variable in a basis of its own, so that their sizes never meet."""

    def __init__(self, layout: Layout) -> None:
        """Collective."""
        self.layout = layout
        self._tsqr = [TSQR(layout.comm, rows.stop - rows.start) for rows in layout.blocks]

    def expand(self, state: Factors) -> list[Augmented]:
        """Any state in factors, ready for truncation. Collective."""
        right = np.eye(state.particles) if state.right is None else state.right
        centre, parts = column_mean(right), []
        for tsqr, rows in zip(self._tsqr, self.layout.blocks, strict=True):
            basis, coordinates = tsqr.span(state.left[rows])
            parts.append(Augmented(basis, coordinates @ centre, coordinates @ (right - centre).T))
        return parts

    def step(
        self,
        state: Modes,
        slopes: Sequence[tuple[float, Slope]],
        metric: Metric,
        noise: Factors | None = None,
    ) -> list[Augmented]:
        """``X + Σ h W⁻¹ r + noise`` over the `slopes` (h, r). Valid until the next. Collective."""
        blocks, comm = self.layout.blocks, self.layout.comm

        # Basis update: Ū = orth[V, W⁻¹ r Z₀]. One solve serves all variables: W keeps them apart.
        images = [
            [slope.r[v].times(slope.Z0[v]) for _, slope in slopes] for v in range(len(blocks))
        ]
        K = metric.solve(self._stacked(images))
        bases, coordinates = [], []
        for v, rows in enumerate(blocks):
            V = _own(state, rows, v) + ([] if noise is None else [noise.left[rows]])
            stages = [_own(s.state, rows, v) for _, s in slopes if s.state is not state]
            K_v = K[rows, : sum(image.shape[1] for image in images[v])]
            basis, R = self._tsqr[v].span(*V, *(part for own in stages for part in own), K_v)
            bases.append(basis)
            coordinates.append(R)
        weighted = None if metric.is_identity else metric.apply(self._stacked([[b] for b in bases]))

        # Galerkin step: S = ŪᵀX + (ŪᵀWŪ)⁻¹ Σ h Ūᵀr.
        parts = []
        for v, (rows, basis, R) in enumerate(zip(blocks, bases, coordinates, strict=True)):
            test = np.eye(len(R))
            if weighted is not None:
                test = small.solve_positive(total(comm, basis.T @ weighted[rows, : len(R)]), test)
            Y = state.Z[:, modes_of(state, v)]
            first, *others = (slope.r[v].project(basis, h * test) for h, slope in slopes)
            S = sum(others, start=first)
            if noise is not None:
                S += noise.with_left(R[:, 1 + Y.shape[1] :][:, : noise.left.shape[1]]).whole()
            drift = column_mean(S.T)
            S -= drift[:, None]
            S += R[:, 1 : 1 + Y.shape[1]] @ Y.T
            parts.append(Augmented(basis, R[:, 0] + drift, S))
        return parts

    def _stacked(self, by_variable: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
        """Each variable's parts side by side, one variable above the other, padded with zeros."""
        if len(by_variable) == len(by_variable[0]) == 1:
            return by_variable[0][0]
        widths = [sum(part.shape[1] for part in parts) for parts in by_variable]
        stacked = np.empty((self.layout.local_size, max(widths)), order="F")
        for rows, parts, width in zip(self.layout.blocks, by_variable, widths, strict=True):
            np.concatenate(parts, axis=1, out=stacked[rows, :width])
            stacked[rows, width:] = 0.0
        return stacked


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
        svd, rank = part.svd, own.stop - own.start
        rotation, Y = svd.rotation[:, :rank], svd.right[:, :rank] * svd.sigma[:rank]
        centre = column_mean(Y)
        np.subtract(Y, centre, out=into.Z[:, own])
        np.matmul(part.basis, part.mean + rotation @ centre, out=into.V[rows, 0])
        np.matmul(rotation.T, part.basis.T, out=into.V[rows, own].T)


def empty_modes(V: np.ndarray, ranks: Sequence[int], particles: int) -> Modes:
    """Room for these ranks, in the memory of V."""
    V[...] = 0.0
    ends = np.cumsum([1, *ranks])
    columns = tuple(np.r_[0, end - rank : end] for end, rank in zip(ends[1:], ranks, strict=True))
    return Modes(V, np.ones((particles, V.shape[1]), order="F"), columns)
