"""Steps 2 and 3 of the kept basis: check a step's stages, and add the columns that they lack."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dlr_hpc.errors import SolveFailed
from dlr_hpc.linalg import small
from dlr_hpc.linalg.basis import Basis
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.stepping.implicit.check import BasisTolerance, moment_weights, norms, single_particles
from dlr_hpc.stepping.implicit.full_order import Sharing
from dlr_hpc.stepping.implicit.galerkin import Galerkin, Point
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.newton import solve_stage
from dlr_hpc.stepping.implicit.preconditioner import Preconditioner
from dlr_hpc.stepping.implicit.step import Stage, Step

# Within this multiple of its tolerance, a basis shows whether the step is too long.
_NEARLY = 10.0
_LEFT_OF_ERROR, _MOST_ITERATIONS = 0.03, 8


class BasisUpdate:
    """For a run that ends at `end`. All is collective.

    Attributes:
        basis_tolerance: that of the last check.
    """

    basis_tolerance: BasisTolerance

    def __init__(
        self, linear: LinearPart, basis: Basis, W: Preconditioner, system: Galerkin, end: float
    ) -> None:
        self._linear, self._basis, self._W, self._system, self._end = linear, basis, W, system, end
        self._is_linear_parabolic = system.exact and linear.parabolic
        self._weights = np.empty(0), np.empty(0)

    def __call__(self, step: Step, stages: Sequence[Stage], theta: np.ndarray) -> int:
        """Check the first stage and the last. Gives the number of columns that B has gained.

        If a check fails and nothing is new, it has seen the rounding or the solves' tolerance.
        """
        system, checked = self._system, (stages[0], stages[-1])[: len(stages)]
        points = [Point(t, S, step.shift * (S - Z)) for t, S, Z, *_ in checked]
        errors, understatement = self._check(step, points, stages[0].Z, theta)
        excess = np.array([self.basis_tolerance.excess(own, understatement) for own in errors])
        if excess.max() <= 1 or (excess.max() < _NEARLY and self._is_too_long(step, stages)):
            return 0
        failed, before = int(np.argmax(excess > 1)), len(self._basis)
        if self._linear.remainder or self._linear.has_tensors:  # each point takes assemblies
            points, errors = points[failed : failed + 1], errors[failed : failed + 1]
        Z0, negligible = self.basis_tolerance.directions(errors, understatement)
        if self._linear.has_tensors:
            t, (S, Z) = checked[failed].t, system.joined(checked[failed].X, checked[failed].Z)
            some, negligible = single_particles(Z0[0], negligible)
            columns = self._errors(step, t, S[:, some], Z[:, some], theta[some])
        else:
            columns = self._W.solve(system.whole_defect(points, Z0))
        self._basis.extend(columns, negligible)
        return len(self._basis) - before

    def _check(
        self, step: Step, points: Sequence[Point], S0: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Set the `basis_tolerance`. Gives each point's ``Dᵀ ρ``, and its understatement."""
        system, reference, last = self._system, self._W.reference, points[-1]
        assert reference
        errors, understatement, change, size = system.joined(
            np.array([system.error_estimates(*point) for point in points]),
            system.understatement_of_errors(last.t, reference),
            system.norms(last.S - S0),
            system.norms(last.S),
        )
        small.require_finite(errors)
        growth = self._growth(step)
        if self._is_linear_parabolic and not growth and step.dt:
            # A W of longer steps shows what the errors of these add up to.
            longer = min(max(step.shift / reference.shift, 1), 1 / step.share)
            understatement = np.maximum(understatement, np.minimum(longer * understatement, 1))
            step = replace(step, share=longer * step.share)
        if theta is not self._weights[0] or theta.flags.writeable:
            self._weights = theta, moment_weights(theta)
        # Where the basis has nothing yet, the error is the only measure of the state.
        missed = understatement * norms(errors[0], len(size))[:-1]
        self.basis_tolerance = BasisTolerance.of(
            step, self._weights[1], change + missed, size + missed, growth
        )
        return errors, understatement

    def _growth(self, step: Step) -> float:
        """The logarithm of the most that an error made now can grow until the end.

        Ahead of a Fisher front, the smallest error becomes a front itself.
        """
        if self._linear.equation.steady:
            return 0.0
        if len(self._linear.layout.blocks) > 1:  # the coupling may make it grow, too
            return np.inf
        rate, t = step.growth, step.t
        return rate * (self._end - t if t < self._end else np.inf) if rate > 0 else 0.0

    def _is_too_long(self, step: Step, stages: Sequence[Stage]) -> bool:
        """Whether it is sure to be repeated, so that columns for it may never be needed."""
        if not (step.adapts and self._is_linear_parabolic):
            return False
        accuracy = step.scheme.accuracy(self._system, step, stages, slice(None))
        return bool(step.tolerance.errors(accuracy).max() > 1.5)

    def _errors(
        self, step: Step, t: float, S: np.ndarray, Z: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """Of a few particles, nearly. A column of a tensor costs more than iterating with W."""
        X, Z = (np.ascontiguousarray(Factors(self._basis.columns, x.T).whole()) for x in (S, Z))
        system = Sharing(self._linear, step, theta, self._W, np.ones((2, len(theta))))
        first = system.correction(t, X, step.shift * (X - Z))
        allowed = _LEFT_OF_ERROR * system.errors(first) + 1e-100
        try:
            return (
                solve_stage(system, t, Z, X + first, lambda *_: allowed, np.inf, _MOST_ITERATIONS)
                - X
            )
        except (SolveFailed, small.NotFinite):
            return first
