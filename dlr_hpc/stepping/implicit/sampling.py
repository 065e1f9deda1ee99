"""What the remainder N has beyond its linearisation, for particles in a kept basis."""

from collections.abc import Iterator

import numpy as np

from dlr_hpc.linalg import tall
from dlr_hpc.linalg.basis import Basis
from dlr_hpc.linalg.cur import AdaptiveCUR, Entries, guide
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.terms import Remainder
from dlr_hpc.stepping.implicit.preconditioner import Preconditioner
from dlr_hpc.stepping.implicit.projection import Projection

_PARTICLES_AT_ONCE = 32


class SampledRemainder:
    """``N − J̄ₓ x − J̄ᵣ x_t``, by a CUR or else exactly. All is collective.

    Attributes:
        cur: None if every particle is evaluated.
        suspended: evaluate every particle for now.
    """

    def __init__(
        self,
        remainder: Remainder,
        basis: Basis,
        projection: Projection,
        W: Preconditioner,
        cur: AdaptiveCUR | None,
    ) -> None:
        self._remainder, self._basis, self._projection, self._W = remainder, basis, projection, W
        self.cur, self.suspended = cur, False

    def parts(
        self, t: float, S: np.ndarray, rate: np.ndarray, theta: np.ndarray
    ) -> Iterator[tuple[slice, Factors]]:
        """Matrices on some local rows, which add up to it. S and `rate` are (k, P)."""
        if self.cur is None or self.suspended:
            for start in range(0, len(theta), _PARTICLES_AT_ONCE):
                some = np.arange(start, min(start + _PARTICLES_AT_ONCE, len(theta)))
                places = np.eye(len(theta), len(some), -start)
                yield slice(None), Factors(self._columns(t, S, rate, theta, some), places)
            return
        entries = self._entries(t, S, rate, theta)
        found = self.cur.unchecked(entries) if self.cur.rows else self.cur(entries)
        root = np.sqrt(self._W.diagonal)
        for rows, factors in zip(self._basis.norm.layout.blocks, found, strict=True):
            yield rows, factors.with_left(root[rows] * factors.left)

    def resampled(self, t: float, S: np.ndarray, rate: np.ndarray, theta: np.ndarray) -> bool:
        """Check the CUR at a solution. Whether it had to choose other rows and particles."""
        if self.cur is None or self.suspended:
            return False
        before = self.cur.rows
        self.cur(self._entries(t, S, rate, theta))
        return self.cur.rows is not before

    def _columns(
        self, t: float, S: np.ndarray, rate: np.ndarray, theta: np.ndarray, some: np.ndarray
    ) -> np.ndarray:
        B, fields = self._basis.matrix, (S[:, some], rate[:, some])
        slopes = self._projection.slopes
        X = tall.times(B, fields[0])
        values = self._remainder.evaluate(
            t, X, tall.times(B, fields[1]) if len(slopes) > 1 else X, theta[some]
        )
        return values - sum(tall.times(JB, s) for JB, s in zip(slopes, fields, strict=False))

    def _entries(self, t: float, S: np.ndarray, rate: np.ndarray, theta: np.ndarray) -> Entries:
        # Over the root of W's diagonal, small and large cells count as they do in the energy.
        root, B = np.sqrt(self._W.diagonal), self._basis.matrix.local

        def rows(chosen: np.ndarray) -> np.ndarray:
            values = self._remainder.rows(t, Factors(B, S.T), Factors(B, rate.T), theta, chosen)
            for JB, field in zip(self._projection.slopes, (S, rate), strict=False):
                values -= JB[chosen] @ field
            return values / root[chosen]

        def coefficients() -> list[np.ndarray]:
            Y, variables = (S - S.mean(axis=1, keepdims=True)).T, self._basis.variables
            return [Y[:, variables == v] for v in np.unique(variables)]

        return Entries(
            width=len(theta),
            columns=lambda some: self._columns(t, S, rate, theta, some) / root,
            rows=rows,
            guide=lambda: guide(coefficients(), theta),
        )
