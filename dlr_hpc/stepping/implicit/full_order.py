"""The implicit step of whole particles, a batch at a time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dlr_hpc.ensemble.dense import DenseEnsemble
from dlr_hpc.errors import SolveFailed
from dlr_hpc.linalg.batched import BatchedSolver
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI
from dlr_hpc.stepping.implicit.curve import Curve
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.newton import System, require_positive
from dlr_hpc.stepping.implicit.preconditioner import Preconditioner, Reference
from dlr_hpc.stepping.implicit.step import Step
from dlr_hpc.stepping.implicit.tolerance import Accuracy, Tolerance

# By dimension: up to these unknowns, a factorisation costs less than the iterations it saves.
_SMALL_MESH = {1: 20_000, 2: 1200, 3: 400}
_UNKNOWNS_IN_BATCH, _PARTICLES_SHARING = 120_000, 32
# From this ratio of its stiffest to its softest part against W, a particle is factorised by itself.
_MOST_CONTRAST = 20.0


def is_small(linear: LinearPart) -> bool:
    """Whether each particle's Jacobian is factorised, many at once."""
    return linear.layout.size <= _SMALL_MESH[linear.equation.dimension]


class _Whole(System):
    """The equations of a batch of whole particles."""

    def __init__(self, linear: LinearPart, step: Step, theta: np.ndarray) -> None:
        super().__init__(linear.equation)
        self._linear, self._theta, self.shift = linear, theta, step.shift
        self._probes = step.tolerance.probes

    def stored(self, t: float, X: np.ndarray) -> np.ndarray | float:
        term = self._linear.stored
        return term.evaluate(t, X, X, self._theta).copy() if term else 0.0

    def _defect(self, t: float, X: np.ndarray, rate: np.ndarray) -> np.ndarray:
        defect = self._linear.defect(t, X, rate, self._theta)
        if self._linear.stored:
            defect += self.shift * (self.stored(t, X) - self.memory)
        return defect

    def inner(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._linear.norm.inner(first, second)

    def only(self, X: np.ndarray, variables: Sequence[int]) -> np.ndarray:
        return self._linear.rows_of(variables)[:, None] * X

    def reading_norms(self, X: np.ndarray) -> np.ndarray:
        return np.linalg.norm(total(self._linear.layout.comm, self._probes.T @ X), axis=0)


class _Batched(_Whole):
    """On a small mesh each has its own Jacobian, and PETSc factorises them together."""

    own_jacobians = True

    def __init__(
        self, linear: LinearPart, step: Step, theta: np.ndarray, solver: BatchedSolver
    ) -> None:
        super().__init__(linear, step, theta)
        self._solver, self.exact = solver, linear.is_affine

    def linearise(self, t: float, X: np.ndarray, rate: np.ndarray) -> None:
        linear = self._linear
        a, c = linear.factors(t, self._theta)
        entries = (
            None if linear.is_assembled else linear.entries(t, self.shift, X, rate, self._theta)
        )
        require_positive(self._solver.factorise(a + self.shift * c, entries))

    def correction(self, t: float, X: np.ndarray, rate: np.ndarray) -> np.ndarray:
        self._linear.solves += X.shape[1]
        return self._linear.centred(self._solver(self._defect(t, X, rate)))


class Sharing(_Whole):
    """They iterate with W, each times a number that suits its own stiffness."""

    own_jacobians = exact = False

    def __init__(
        self,
        linear: LinearPart,
        step: Step,
        theta: np.ndarray,
        W: Preconditioner,
        ratios: np.ndarray,
    ) -> None:
        super().__init__(linear, step, theta)
        # A constraint does not scale with the rest, and W meets it exactly as it is.
        self._W, self._scale = (
            W,
            1.0 if linear.equation.multipliers else np.sqrt(ratios[0] * ratios[1]),
        )
        self.understatement = self._scale / ratios[0]

    def linearise(self, t: float, X: np.ndarray, rate: np.ndarray) -> None:
        """W serves the whole step."""

    def correction(self, t: float, X: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return self._W.solve(self._defect(t, X, rate)) / self._scale


class Alone(_Whole):
    """One particle with a Jacobian J of its own. If it `keeps_first`, J begins as it is."""

    own_jacobians, exact = True, False

    def __init__(
        self,
        linear: LinearPart,
        step: Step,
        theta: np.ndarray,
        J: Preconditioner,
        keeps_first: bool = False,
    ) -> None:
        super().__init__(linear, step, theta)
        self._J, self._keeps = J, keeps_first

    def linearise(self, t: float, X: np.ndarray, rate: np.ndarray) -> None:
        if not self._keeps:
            self._J.fit(Reference(t, self.shift, self._theta, X.copy()), rate)
        self._keeps = False

    def correction(self, t: float, X: np.ndarray, rate: np.ndarray) -> np.ndarray:
        defect = self._defect(t, X, rate)
        is_finite = np.isfinite(self.norms(defect)).all()
        return self._J.solve(defect) if is_finite else np.full_like(X, np.nan)


class FullOrder:
    """All is collective."""

    def __init__(self, linear: LinearPart, W: Preconditioner) -> None:
        self._linear, self._W, self._own = linear, W, Preconditioner(linear)
        self._solver, self._rate = None, (np.empty(0), 0.0)
        if is_small(linear):
            multipliers = None if linear.parabolic else linear.rows_of(linear.equation.multipliers)
            self._solver = BatchedSolver(linear.layout, linear.matrices, linear.places, multipliers)

    def start(self, state: Factors) -> np.ndarray:
        """Make the `ensemble`, and give the norms of its states."""
        self.ensemble = DenseEnsemble(self._linear.layout, state, "C")
        return np.sqrt(self._linear.norm.inner(self.ensemble.X, self.ensemble.X))

    def growth_rate(self, t: float, theta: np.ndarray) -> float:
        """As `LinearPart.growth_rate`."""
        linear = self._linear
        if (
            theta is not self._rate[0]
            or theta.flags.writeable
            or linear.timed
            or not linear.is_assembled
        ):
            self._rate = theta, linear.growth_rate(t, theta, self.ensemble.mean)
        return self._rate[1]

    def attempt(
        self, step: Step, theta: np.ndarray, noise: Factors | None
    ) -> tuple[Curve, Accuracy]:
        """The states in the step, if `noise` is added first. The ensemble stays as it is."""
        X0 = self.ensemble.X + noise.whole() if noise else self.ensemble.X
        X, order, parts = np.empty_like(X0), [], []
        bends = np.empty((len(step.interpolation.weights) if step.interpolation else 0, *X.shape))

        def solve(particles: np.ndarray, system: System) -> None:
            start = X0.take(particles, axis=1)
            stages = step.scheme.stages(system, step, start, particles, self._linear.timed)
            parts.append(step.scheme.accuracy(system, step, stages, particles))
            order.append(particles)
            X[:, particles], bends[:, :, particles] = stages[-1].X, step.bends(stages)

        alone = np.ones(len(theta), bool)
        for particles, system in self._batches(step, theta):
            try:
                solve(particles, system)
                alone[particles] = False
            except SolveFailed as failure:
                if failure.column is None or self._solver:
                    raise failure.renumbered(particles) from None
        for particles in np.flatnonzero(alone)[:, None]:
            try:
                solve(particles, Alone(self._linear, step, theta[particles], self._own))
            except SolveFailed as failure:
                raise SolveFailed(str(failure), int(particles[0])) from None
            finally:
                self._own.destroy()
        return Curve(X0, X, bends), Accuracy.joined(parts, np.concatenate(order))

    def _batches(self, step: Step, theta: np.ndarray) -> Iterator[tuple[np.ndarray, System]]:
        linear, layout = self._linear, self._linear.layout
        if self._solver:
            most = layout.comm.size * max(1, _UNKNOWNS_IN_BATCH // layout.size)
            for particles in _split(np.arange(len(theta)), most):
                yield particles, _Batched(linear, step, _frozen(theta[particles]), self._solver)
            return
        self._W.follow(step.middle, step.shift, theta, self.ensemble.mean)
        for particles in _split(np.arange(len(theta)), _PARTICLES_SHARING):
            low, high = ratios = self._ratios(step, theta, particles)
            if (near := (low > 0) & (high <= _MOST_CONTRAST * low)).any():
                own = _frozen(theta[particles[near]])
                yield particles[near], Sharing(linear, step, own, self._W, ratios[:, near])

    def _ratios(self, step: Step, theta: np.ndarray, particles: np.ndarray) -> np.ndarray:
        """The least and the greatest ratio of each one's J to W, by their diagonals: (2, P)."""
        linear, W, t, theta = self._linear, self._W, step.middle, theta[particles]
        a, c = linear.factors(t, theta)
        capacity, free = linear.diagonal(step.shift * c), ~linear.held & W.regular
        has = W.capacity[:, 0] != 0
        whole = capacity + linear.diagonal(a)
        if linear.has_tensors and W.reference:  # Transport adds next to nothing to a diagonal.
            a, c = linear.factors(W.reference.t, W.reference.theta)
            whole += W.diagonal - linear.diagonal(a + W.reference.shift * c)
        elif not linear.is_assembled:
            X = self.ensemble.X.take(particles, axis=1)
            whole += linear.diagonal_of(linear.entries(t, step.shift, X, 0 * X, theta))
        ratios = np.vstack([whole[free] / W.diagonal[free], capacity[has] / W.capacity[has]])
        if linear.equation.multipliers:
            ratios = np.vstack([ratios, np.ones(len(theta))])
        extremes = np.array([-ratios.min(axis=0, initial=np.inf), ratios.max(axis=0, initial=0)])
        linear.layout.comm.Allreduce(MPI.IN_PLACE, extremes := np.nan_to_num(extremes), MPI.MAX)
        return extremes * [[-1], [1]]

    def state_of(self, X: np.ndarray) -> Factors:
        """Of the columns of a `Curve`."""
        return Factors(X)

    def accept(self, X: np.ndarray, noise: Factors | None) -> None:
        """Take the result of an `attempt`, and then add `noise`."""
        self.ensemble.X = X
        if noise:
            self.ensemble.add(noise)

    def snapshot(self, tolerance: Tolerance) -> tuple[np.ndarray, dict[str, Any]]:
        """Local rows beside those of the ensemble, and what all processes share."""
        return self.ensemble.X[:, :0], {}

    def restore(self, rows: np.ndarray, state: Mapping[str, Any], tolerance: Tolerance) -> None:
        """After the ensemble and W."""


def _split(particles: np.ndarray, most: int) -> list[np.ndarray]:
    return np.array_split(particles, -(-len(particles) // most))


def _frozen(theta: np.ndarray) -> np.ndarray:
    theta.setflags(write=False)  # so that terms keep what they derive from it
    return theta
