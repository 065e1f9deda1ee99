"""What the remainder N has beyond its linearisation, for particles in a kept basis."""

from collections.abc import Iterator

import numpy as np

from dlr_hpc.draws import scramble
from dlr_hpc.linalg import sparse, tall
from dlr_hpc.linalg.basis import Basis, Norm
from dlr_hpc.linalg.cur import AdaptiveCUR, Entries, guide
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.terms import Remainder
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.preconditioner import Preconditioner
from dlr_hpc.stepping.implicit.projection import Projection

_PARTICLES_AT_ONCE = 32
_ROWS_SURVEYED = 24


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
        self._rows = _scattered_rows(basis.norm)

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
        root = np.sqrt(abs(self._W.diagonal))
        for rows, factors in zip(self._basis.norm.layout.blocks, found, strict=True):
            yield rows, factors.with_left(root[rows] * factors.left)

    def stiffness(
        self, t: float, shift: float, S: np.ndarray, theta: np.ndarray, linear: LinearPart
    ) -> tuple[np.ndarray, np.ndarray]:
        """How each particle's Jacobian differs from W's, by their diagonals on a few rows.

        Returns:
            The multiple of W's nonlinear part that fits its own, and the most that W is stiffer.
        """
        X, rows = Factors(self._basis.matrix.local, S.T), self._rows[self._W.regular[self._rows]]
        by_state, *by_rate = self._remainder.diagonals(t, X, Factors(X.left, 0 * S.T), theta, rows)
        own = -(by_state + shift * sum(by_rate))
        by_state, *by_rate = (
            sparse.diagonal(J)[rows, None]
            for J in self._projection.operators[len(linear.matrices) :]
        )
        central, W = -(by_state + shift * sum(by_rate)), self._W.diagonal[rows]
        a, c = linear.factors(t, theta)
        whole = own + linear.diagonal(a + shift * c, rows)
        own, central, whole = (
            np.vstack(linear.layout.comm.allgather(x / W)) for x in (own, central, whole)
        )
        weight = 1e-12 + np.sum(central**2)
        strength = ((1e-12 + central.T @ own)[0] / weight).clip(0)
        return strength, 1 / whole.min(axis=0, initial=1e3).clip(1e-6)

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
        root, B = np.sqrt(abs(self._W.diagonal)), self._basis.matrix.local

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


def _scattered_rows(norm: Norm) -> np.ndarray:
    """This process's share of a few free rows of each variable, the same on any partition."""
    layout, chosen = norm.layout, []
    for variable in range(len(layout.blocks)):
        rows = np.flatnonzero(norm.parts == 2 * variable)
        lots = scramble(layout.keys[rows])
        lowest = np.sort(np.concatenate(layout.comm.allgather(np.sort(lots)[:_ROWS_SURVEYED])))
        chosen.append(rows[np.isin(lots, lowest[:_ROWS_SURVEYED])])
    return np.concatenate(chosen)
