"""The implicit step at low rank: the paper's BUG step, with its basis updated only on demand.

1. Galerkin step: solve each particle's k × k equations.
2. Check: estimate the error that the basis leaves in each particle.
3. Basis update: if that is too large, add ``W⁻¹ ρ Z₀`` to B and go back to 1.
4. Now and then, truncate B to what the recent states used.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from dlr_hpc.ensemble.kept import KeptEnsemble
from dlr_hpc.ensemble.rank import rank_rule
from dlr_hpc.errors import SolveFailed
from dlr_hpc.linalg import small
from dlr_hpc.linalg.basis import Basis
from dlr_hpc.linalg.cur import AdaptiveCUR
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.settings import FilterSettings
from dlr_hpc.stepping.implicit import cost
from dlr_hpc.stepping.implicit.check import Allowance, norms, single_particles
from dlr_hpc.stepping.implicit.full_order import Sharing, is_small
from dlr_hpc.stepping.implicit.galerkin import Galerkin
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.newton import solve_stage
from dlr_hpc.stepping.implicit.petrov import PetrovProjection
from dlr_hpc.stepping.implicit.preconditioner import Preconditioner
from dlr_hpc.stepping.implicit.projection import Projection
from dlr_hpc.stepping.implicit.sampling import SampledRemainder
from dlr_hpc.stepping.implicit.sdirk import Curve
from dlr_hpc.stepping.implicit.steady import Unconverged
from dlr_hpc.stepping.implicit.step import Stage, Step
from dlr_hpc.stepping.implicit.tolerance import Accuracy, Tolerance
from dlr_hpc.stepping.stepper import Dynamics

_ALL = slice(None)
# A direction goes once the states need it to less than this share of their tolerance.
_UNUSED = 0.3
_MOST_UPDATES, _MOST_RESAMPLINGS = 100, 3
_MOST_CONTRAST = 30.0
_LEFT_OF_ERROR, _POLISHES = 0.03, 8
_TOO_DIFFERENT = "the nonlinear terms differ too much between particles to be sampled"
# B is truncated once it has grown by this factor and these columns over what a step needed.
_GROWTH, _SPARE = 1.3, 8


class DoesNotPay(Exception):
    """Full order would be faster. The message says why."""


class KeptBasis:
    """All is collective. B lasts from step to step, and from pass to pass.

    Attributes:
        may_give_up: whether to raise `DoesNotPay` when that is so.
    """

    def __init__(
        self, linear: LinearPart, W: Preconditioner, settings: FilterSettings, dynamics: Dynamics
    ) -> None:
        self._linear, self._W, self._settings = linear, W, settings
        # A constant in a floating variable would make the small equations singular.
        self.basis, self.may_give_up = Basis(linear.norm, linear.centred), False
        self._projection = (Projection if linear.parabolic else PetrovProjection)(
            linear, self.basis, W
        )
        self._end, self.sampled = dynamics.time.end or np.inf, None
        if remainder := self._projection.remainder:
            off = settings.hyper_reduction == "off"
            cur = (
                None if off else AdaptiveCUR(linear.layout, settings.hyper_tolerance, dynamics.seed)
            )
            self.sampled = SampledRemainder(remainder, self.basis, self._projection, W, cur)
        self._system = Galerkin(linear, self.basis, self._projection, self.sampled)
        # A triangle of the states since the last truncation, over their tolerance; and their count.
        self._used, self._states, self._needed = np.empty((0, 0)), 0, 0

    @property
    def cur(self) -> AdaptiveCUR | None:
        return self.sampled.cur if self.sampled else None

    def start(self, state: Factors) -> np.ndarray:
        """Make the `ensemble`, and give the norms of its states."""
        rule = rank_rule(self._settings, len(self._linear.layout.names))
        self.ensemble = KeptEnsemble(self.basis, state, rule, jointly=not self._linear.parabolic)
        if self.cur:
            self.cur.forget()
        self._system.take(np.empty((0, 0)), 0.0)
        return self._system.norms(self.ensemble.S)

    def attempt(
        self, step: Step, theta: np.ndarray, noise: Factors | None
    ) -> tuple[Curve, Accuracy]:
        """The states in the step, if `noise` is added first. The ensemble stays as it is."""
        S0 = self.ensemble.plus(noise) if noise else self.ensemble.S
        self._W.follow(step.middle, step.shift, theta, self.ensemble.mean)
        if self.sampled is None:
            return self._solve(step, theta, S0)
        self._projection.update(step.tolerance.probes)
        t, S0 = step.middle, self.ensemble.padded(S0)
        self._system.strength, softness = self.sampled.stiffness(
            t, step.shift, S0, theta, self._linear
        )
        # The CUR's error goes with the stiffest particles, and would swamp a much softer one.
        self.sampled.suspended = softness.max() > _MOST_CONTRAST * softness.min()
        if self.sampled.suspended and self.may_give_up:
            raise DoesNotPay(_TOO_DIFFERENT)
        try:
            return self._solve(step, theta, S0)
        except (SolveFailed, small.NotFinite):
            if self.cur is None or self.sampled.suspended:
                raise
        if self.may_give_up and is_small(self._linear):
            raise DoesNotPay(_TOO_DIFFERENT)
        # The CUR may be at fault, and it hides which particle is.
        self.sampled.suspended = True
        return self._solve(step, theta, S0)

    def _solve(self, step: Step, theta: np.ndarray, S0: np.ndarray) -> tuple[Curve, Accuracy]:
        system, resamplings = self._system, 0
        growth = self._growth(step)
        for _ in range(_MOST_UPDATES):
            self._projection.update(step.tolerance.probes)
            system.take(theta, step.shift)
            S0 = self.ensemble.padded(S0)
            try:
                stages = step.scheme.stages(system, step, S0, _ALL, self._linear.timed)
            except Unconverged as failure:
                # In so small a basis there may be no solution.
                if not self._updated_basis(
                    step, [Stage(step.t, failure.states, 0 * S0)], theta, growth
                ):
                    raise
                self._require_paying(len(theta), room=1.5)
                continue
            first, last = stages[0], stages[-1]
            if self._updated_basis(step, stages, theta, growth):
                self._require_paying(len(theta), room=1.5)
            elif resamplings < _MOST_RESAMPLINGS and self._resampled(step, last, theta):
                resamplings += 1
                self._require_paying(len(theta), room=1.5)
            else:
                self._stage = first.X
                return Curve(S0, first.X, last.X), step.scheme.accuracy(system, step, stages, _ALL)
        raise SolveFailed("the basis does not settle.")

    def _resampled(self, step: Step, last: Stage, theta: np.ndarray) -> bool:
        rate = step.shift * (last.X - last.Z)
        return self.sampled is not None and self.sampled.resampled(last.t, last.X, rate, theta)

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

    def _updated_basis(
        self, step: Step, stages: Sequence[Stage], theta: np.ndarray, growth: float
    ) -> bool:
        """Check the stages, and extend B by the defect of the first that fails."""
        system, reference = self._system, self._W.reference
        assert reference
        first, last = stages[0], stages[-1]
        change, size = system.norms(last.X - first.Z), system.norms(last.X)
        softness = system.softness(last.t, reference)
        for t, S, Z, *_ in stages:
            small.require_finite(errors := system.missed(t, S, rate := step.shift * (S - Z)))
            if S is first.X:
                # Where the basis has nothing yet, the error is the only measure of the state.
                missed = softness * norms(errors, len(size))[:-1]
                self._allowance = Allowance.of(
                    step,
                    theta,
                    change + missed,
                    size + missed,
                    growth,
                    self._unexplained(step, last.X),
                )
            Z0, negligible = self._allowance.directions(errors, softness)
            before = len(self.basis)
            if Z0.size and self._linear.has_tensors:
                some, negligible = single_particles(Z0, negligible)
                errors = self._errors(step, t, S[:, some], Z[:, some], theta[some])
                self.basis.extend(errors, negligible)
            elif Z0.size:
                self.basis.extend(self._W.solve(system.whole_defect(t, S, rate, Z0)), negligible)
            # If nothing is new, what the check sees is the rounding or the tolerance of the solves.
            if len(self.basis) > before:
                return True
        return False

    def _errors(
        self, step: Step, t: float, S: np.ndarray, Z: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """Of a few particles, nearly. A column of a tensor costs more than iterating with W."""
        X, Z = (np.ascontiguousarray(self.state_of(each).whole()) for each in (S, Z))
        system = Sharing(self._linear, step, theta, self._W, np.ones((2, len(theta))))
        first = system.correction(t, X, step.shift * (X - Z))
        allowed = _LEFT_OF_ERROR * system.errors(first) + 1e-100
        try:
            return solve_stage(system, t, Z, X + first, lambda _: allowed, np.inf, _POLISHES) - X
        except (SolveFailed, small.NotFinite):
            return first

    def _unexplained(self, step: Step, S: np.ndarray) -> np.ndarray:
        """The median norms of what a linear fit leaves, (variables + 1, 1); 0 if there is none."""
        fit = step.tolerance.regression
        rest = 0 * S[:, :1] if fit is None else S - S @ fit @ fit.T
        sizes = np.vstack([self._system.norms(rest), self._system.reading_norms(rest)])
        return np.median(sizes, axis=1, keepdims=True)

    def state_of(self, S: np.ndarray) -> Factors:
        """Of the columns of a `Curve`."""
        return Factors(self.basis.matrix.local, S.T)

    def accept(self, S: np.ndarray, noise: Factors | None) -> None:
        """Take the result of an `attempt`, and then add `noise`."""
        ensemble, basis = self.ensemble, self.basis
        inner, scaled = (self._allowance.scaled(X, basis.variables) for X in (self._stage, S))
        used = np.pad(self._used, ((0, 0), (0, len(basis) - self._used.shape[1])))
        self._used, self._states = (
            small.triangle(np.vstack([used, inner, scaled])),
            self._states + 1,
        )
        ensemble.accept(S)
        if self._states == 1:
            # A particle far from W needs more columns to be found than to be held.
            self._needed = len(basis)
        most = cost.most_columns(self._linear, S.shape[1]) if self.may_give_up else np.inf
        if len(basis) > min(_GROWTH * self._needed + _SPARE, most):
            self._truncate(np.vstack([self._used / self._states**0.5, 3 * scaled]))
        if noise:
            ensemble.S = ensemble.plus(noise)
        self._require_paying(S.shape[1])

    def _require_paying(self, particles: int, room: float = 1.0) -> None:
        """Within a step, the basis has `room` for columns that a truncation will remove."""
        if not self.may_give_up:
            return
        too_wide = len(self.basis) > room * cost.most_columns(self._linear, particles)
        if too_wide or cost.takes_more_memory(self._linear, len(self.basis), particles):
            raise DoesNotPay("the basis had grown so large that this is faster")
        if self.cur and cost.samples_too_many(self.cur, particles):
            raise DoesNotPay(_TOO_DIFFERENT)

    def _truncate(self, states: np.ndarray) -> None:
        """Keep the directions that these rows of coordinates, over their tolerance, need."""
        basis, blocks, parts = self.basis, [], []
        order = np.argsort(basis.parts, kind="stable")
        for part in np.unique(basis.parts):
            _, sigma, right = small.svd(states[:, basis.parts == part])
            blocks.append(right[:, sigma > _UNUSED])
            parts += [part] * blocks[-1].shape[1]
        rotation = scipy.linalg.block_diag(*blocks)[np.argsort(order)]
        self.ensemble.S = rotation.T @ self.ensemble.S
        basis.rotate(rotation, np.array(parts, int))
        self._projection.rotate(rotation)
        self._used, self._states = np.empty((0, 0)), 0

    def destroy(self) -> None:
        """PETSc frees parallel objects only when told to."""
        self._projection.destroy()
        self.basis.destroy()

    def state(self, tolerance: Tolerance) -> dict[str, Any]:
        return {
            "projection": self._projection.state(tolerance.probes),
            "probes": tolerance.signature(),
            "used": self._used,
            "counts": np.array([self._states, self._needed]),
            "cur": self.cur.state() if self.cur else {},
        }

    def restore(self, state: Mapping[str, Any], tolerance: Tolerance) -> None:
        """After the ensemble and W."""
        before, now = state["probes"], tolerance.signature()
        same = before.shape == now.shape and np.allclose(before, now, rtol=1e-9, atol=0)
        self._projection.restore(state["projection"] if same else {}, tolerance.probes)
        self._used = state["used"]
        self._states, self._needed = state["counts"].tolist()
        if self.cur:
            self.cur.restore(state["cur"])
