"""The augmented basis-update and Galerkin (BUG) step: the forecast of the paper's section 3.1.

The paper also projects the step onto an augmented basis of the particles. Here that side is kept
whole: it is only (2R+2) × P, so the projection would cost a QR and add an error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from dlr_hpc.ensemble.truncation import Augmented, modes_of
from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import Factors, side_by_side
from dlr_hpc.linalg.gram import Combined, Gram, combine, orthonormalise
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.options import kernels_allowed
from dlr_hpc.linalg.qr import TSQR
from dlr_hpc.linalg.small import centre
from dlr_hpc.linalg.svd import Basis
from dlr_hpc.models.terms import Modes
from dlr_hpc.parallel import total
from dlr_hpc.stepping.explicit.mass import Mass
from dlr_hpc.stepping.explicit.residual import Residual


@dataclass(slots=True)
class Slope:
    """A state, with each variable's residual there and the particle directions Z₀ to try it on."""

    state: Modes
    r: Sequence[Residual]
    Z0: Sequence[np.ndarray]


class BUG:
    """Steps each variable in a basis of its own, so that their sizes never meet."""

    def __init__(self, layout: Layout, mean_in_basis: bool = True) -> None:
        """Collective."""
        self.layout, self._mean_in_basis = layout, mean_in_basis
        self._tsqr = [TSQR(layout.comm, rows.stop - rows.start) for rows in layout.blocks]
        self._grams = [Gram(layout.comm, rows.stop - rows.start) for rows in layout.blocks]
        self._kernels = kernels_allowed()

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
        mass: Mass,
        noise: Factors | None = None,
    ) -> list[Augmented]:
        """``X + Σ h W⁻¹ r + noise``, before the truncation. Collective.

        Args:
            state: X, with V (local rows, 1 + R) and Z (P, 1 + R).
            slopes: pairs of a length h and a residual r.
            mass: W.
            noise: (local rows, q) by (P, q).

        Returns:
            Each variable in its basis Ū, (its local rows, about 2R + 2). Valid until the next step.
        """
        blocks = self.layout.blocks
        if self._kernels and mass.is_identity and noise is None and len(slopes) == 1:
            found = [self._by_gram(state, *slopes[0], v) for v in range(len(blocks))]
            if None not in found:
                return cast(list[Augmented], found)
        K = [[slope.r[v].times(slope.Z0[v]) for _, slope in slopes] for v in range(len(blocks))]
        if not mass.is_identity:
            K = self._solve(mass, K)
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
            inverse = self._inverse_gram(mass, basis, rows)
            first, *others = [slope.r[v].project(basis, h * inverse) for h, slope in slopes]
            S, past_modes = sum(others, start=first), 1 + Y.shape[1]
            if noise is not None:
                S += noise.with_left(R[:, past_modes:][:, : noise.left.shape[1]]).whole()
            drift = centre(S.T)
            S += R[:, 1:past_modes].dot(Y.T)
            parts.append(self._part(basis, R[:, 0] + drift, S))
        return parts

    def _by_gram(self, state: Modes, h: float, slope: Slope, v: int) -> Augmented | None:
        """The same step for ``r = L Gᵀ`` and W = I, from the Gram matrix of ``A = [V, L]`` alone.

        None if r has another form, or a Cholesky QR would be unsafe.
        """
        r, Z0 = slope.r[v].stored(), slope.Z0[v]
        if r is None or slope.state is not state or r.left.shape[1] < Z0.shape[1]:
            return None
        Y = state.Z[:, modes_of(state, v)]
        own = 1 + Y.shape[1]
        A, gram = self._grams[v]([*_own(state, self.layout.blocks[v], v), r.left], origin=own)
        # X + h r = A [1, Y, h G]ᵀ, once the first column of G makes up for A's origin.
        right = side_by_side([state.Z[:, :1], Y, cast(np.ndarray, r.right)])
        G = right[:, own:]
        G[:, 0] = G.sum(axis=1)

        chosen = np.eye(len(gram), own + Z0.shape[1])
        chosen[own:, own:] = G.T.dot(Z0)
        if (found := orthonormalise(gram, chosen)) is None:
            return None
        T, R = found
        coordinates = np.concatenate([R[:, :own].T, h * gram[own:].dot(T)])
        S = combine(right[:, 1:], coordinates[1:])
        return self._part(Combined(A, T), coordinates[0] + centre(S), S.T)

    def _inverse_gram(self, mass: Mass, basis: np.ndarray, rows: slice) -> np.ndarray:
        """``(ŪᵀWŪ)⁻¹`` for the basis of the variable in `rows`."""
        if mass.is_identity:
            return small.identity(basis.shape[1])
        columns = basis
        if len(self.layout.blocks) > 1:
            columns = np.zeros((self.layout.local_size, basis.shape[1]), order="F")
            columns[rows] = basis
        return small.inverse_positive(total(self.layout.comm, mass.gram(columns, rows)))

    def _part(self, basis: Basis, mean: np.ndarray, deviations: np.ndarray) -> Augmented:
        if self._mean_in_basis:
            return Augmented(basis, mean, deviations)
        # The mean is then truncated along with the rest.
        return Augmented(basis, 0 * mean, deviations + mean[:, None])

    def _solve(self, mass: Mass, blocks: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
        """Solve for all variables' columns in one call, as W keeps them apart."""
        if len(blocks) == len(blocks[0]) == 1:
            return [[mass.solve(blocks[0][0])]]
        widths = [sum(part.shape[1] for part in parts) for parts in blocks]
        places = [(rows, slice(n)) for rows, n in zip(self.layout.blocks, widths, strict=True)]
        stacked = np.zeros((self.layout.local_size, max(widths)), order="F")
        for place, parts in zip(places, blocks, strict=True):
            side_by_side(parts, out=stacked[place])
        result = mass.solve(stacked)
        return [[result[place]] for place in places]


def _own(state: Modes, rows: slice, variable: int) -> list[np.ndarray]:
    return [state.V[rows, :1], state.V[rows, modes_of(state, variable)]]
