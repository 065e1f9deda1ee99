"""What the remainder N has beyond its linearisation, for particles in a kept basis."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dlr_hpc.linalg import tall
from dlr_hpc.linalg.basis import Basis, Norm
from dlr_hpc.linalg.cur import Entries, guide
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.kept_deim import scattered_rows
from dlr_hpc.models.terms import Remainder
from dlr_hpc.stepping.implicit.check import BasisTolerance, norms
from dlr_hpc.stepping.implicit.interpolated import Interpolated
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.preconditioner import Preconditioner, Reference
from dlr_hpc.stepping.implicit.projection import Projection

_PARTICLES_AT_ONCE = 32
# Up to so many particles cost less whole than their sample and its checks.
_FEW_PARTICLES = 12


class SampledRemainder:
    """``N − J̄ₓ x − J̄ᵣ x_t``, from a few rows or else exactly. All is collective.

    S and `rate` are those of all particles, (k, P).

    Attributes:
        sample: None if every particle is evaluated whole.
        suspended: evaluate every particle whole for now.
    """

    def __init__(
        self,
        remainder: Remainder,
        basis: Basis,
        projection: Projection,
        W: Preconditioner,
        sample: Interpolated | None,
    ) -> None:
        self._remainder, self._basis, self._projection, self._W = remainder, basis, projection, W
        self.sample, self.suspended = sample, False
        self._rows = scattered_rows(basis.norm)
        self._sampled_at: Reference | None = None
        # Tᵀ U, and the objects that change with T and U.
        self._tested: tuple[object, object, np.ndarray] = None, None, np.empty(0)

    def is_sampling(self, particles: int) -> bool:
        return self.sample is not None and not self.suspended and particles > _FEW_PARTICLES

    def tested(
        self,
        t: float,
        S: np.ndarray,
        rate: np.ndarray,
        theta: np.ndarray,
        tests: slice,
        some: slice,
    ) -> np.ndarray:
        """Some rows of its product with Tᵀ, for `some` particles."""
        projection = self._projection
        if not self.is_sampling(len(theta)):
            parts = [projection.test(self._columns(t, S, rate, theta, p)) for p in _batches(theta)]
            return np.hstack(parts)[tests, some]
        U, weights = self._in_factors(t, S, rate, theta)
        if self._tested[0] is not projection.matrices or self._tested[1] is not U:
            self._tested = projection.matrices, U, projection.test(U.local)
        return self._tested[2][tests] @ weights[:, some]

    def combined(
        self, t: float, S: np.ndarray, rate: np.ndarray, theta: np.ndarray, Z: np.ndarray
    ) -> np.ndarray:
        """Local rows of its product with Z, (P, any)."""
        if self.is_sampling(len(theta)):
            U, weights = self._in_factors(t, S, rate, theta)
            return tall.times(U, weights @ Z)
        parts = (self._columns(t, S, rate, theta, some) @ Z[some] for some in _batches(theta))
        return sum(parts, start=np.zeros(1))

    def _in_factors(
        self, t: float, S: np.ndarray, rate: np.ndarray, theta: np.ndarray
    ) -> tuple[tall.TallMatrix, np.ndarray]:
        sample, matrix = self.sample, self._entries(t, S, rate, theta)
        assert sample
        if sample.deim is None or self._sampled_at is not self._W.reference:  # J̄ has changed
            sample.start(self._norm(), matrix)
            self._sampled_at = self._W.reference
        assert sample.deim
        return sample.deim.basis.matrix, sample.deim.weights(matrix.rows(sample.deim.rows))

    def _norm(self) -> Norm:
        """Over W's diagonal, small and large cells count as they do in the energy."""
        weights = 1 / abs(self._W.diagonal[:, 0])
        return Norm(self._basis.norm.layout, weights, np.zeros(len(weights), bool))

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
        assert self._projection.jacobians
        by_state, *by_rate = self._projection.jacobians.diagonals[rows].T[:, :, None]
        central, W = -(by_state + shift * sum(by_rate)), self._W.diagonal[rows]
        a, c = linear.factors(t, theta)
        whole = own + linear.diagonal(a + shift * c, rows)
        own, central, whole = (
            np.vstack(linear.layout.comm.allgather(x / W)) for x in (own, central, whole)
        )
        weight = 1e-12 + np.sum(central**2)
        jacobian_scale = ((1e-12 + central.T @ own)[0] / weight).clip(0)
        return jacobian_scale, 1 / whole.min(axis=0, initial=1e3).clip(1e-6)

    def resampled(
        self,
        points: Sequence[tuple[float, np.ndarray, np.ndarray]],
        theta: np.ndarray,
        basis_tolerance: BasisTolerance,
        may_grow: bool,
    ) -> bool:
        """Check the sample at a step's stages, each a t, an S and a rate. Whether it has grown."""
        assert self.sample
        comm, moments = self._basis.norm.layout.comm, basis_tolerance.moments

        def step_error(errors_of_fit: np.ndarray) -> float:
            errors = norms(tall.inner(comm, self._projection.dual, errors_of_fit), len(moments) - 1)
            return float((errors / moments).max())

        return self.sample.has_grown(
            [self._entries(*at, theta) for at in points], step_error, may_grow
        )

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
        B = self._basis.matrix.local

        def rows(chosen: np.ndarray) -> np.ndarray:
            values = self._remainder.rows(t, Factors(B, S.T), Factors(B, rate.T), theta, chosen)
            for JB, field in zip(self._projection.slopes, (S, rate), strict=False):
                values -= JB[chosen] @ field
            return values

        def coefficients() -> list[np.ndarray]:
            Y, variables = (S - S.mean(axis=1, keepdims=True)).T, self._basis.variables
            return [Y[:, variables == v] for v in np.unique(variables)]

        return Entries(
            width=len(theta),
            columns=lambda some: self._columns(t, S, rate, theta, some),
            rows=rows,
            guide=lambda: guide(coefficients(), theta),
        )

    def snapshot(self) -> tuple[np.ndarray, dict[str, Any]]:
        """Local rows, and what all processes share."""
        sample, none = self.sample, self._basis.matrix.local[:, :0]
        if sample is None:
            return none, {}
        is_current = sample.deim and self._sampled_at is self._W.reference
        rows = sample.deim.basis.matrix.local if sample.deim and is_current else none
        return rows, sample.state(bool(is_current))

    def restore(self, rows: np.ndarray, shared: Mapping[str, Any]) -> None:
        """After W."""
        if self.sample and shared:
            self.sample.restore(self._norm, rows, shared)
            self._sampled_at = self._W.reference


def _batches(theta: np.ndarray) -> Iterator[np.ndarray]:
    for first in range(0, len(theta), _PARTICLES_AT_ONCE):
        yield np.arange(first, min(first + _PARTICLES_AT_ONCE, len(theta)))
