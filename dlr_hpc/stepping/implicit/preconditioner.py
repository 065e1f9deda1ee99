"""W, the Jacobian of one central particle. It changes what a step costs, and not its answer."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dlr_hpc.errors import SolveFailed
from dlr_hpc.linalg import sparse
from dlr_hpc.linalg.solver import Solver
from dlr_hpc.stack import MPI, PETSc, release_free_memory
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.newton import require_positive

# W is kept until its diagonal is off by the first factor, or the capacity's share by the second.
_DRIFT, DRIFT_OF_SHIFT = 2.5, 5.0
_ITERATED_TO = 1e-7
# With fewer rows, mapping the freed memory again costs more than it is worth.
_LARGE = 300_000


class Reference(NamedTuple):
    """Where W was made: x is (local rows, 1), and θ is (1, n)."""

    t: float
    shift: float
    theta: np.ndarray
    x: np.ndarray


class Preconditioner:
    """All is collective.

    A `fit` only refactorises, if it can. So the last digits of a solve may depend on the earlier
    fits since a `destroy`, which a `snapshot` allows for.

    Args:
        rtol: where a solver stops, if it iterates.

    Attributes:
        diagonal: that of W, (local rows, 1), with 1 in the rows where it has none.
        regular: marks the others.
        capacity: the part of it that goes with the shift.
        secant: transport does not show in the diagonal, so W must also give a change of state
            to within this share.
    """

    secant = 0.25

    def __init__(self, linear: LinearPart, rtol: float = _ITERATED_TO) -> None:
        self._linear, self._layout, self._rtol = linear, linear.layout, rtol
        self.reference: Reference | None = None
        self.solver: Solver | None = None
        self._matrix: PETSc.Mat | None = None
        self._coupling: PETSc.Mat | None = None
        self._set_up_at: Reference | None = None

    def follow(
        self,
        t: float,
        shift: float,
        theta: np.ndarray,
        mean: Callable[[], np.ndarray],
        lagging: bool = False,
    ) -> bool:
        """Make W anew if it no longer suits the particles, whose `mean` state is (local rows,).

        Args:
            lagging: keep a W that does not suit them, unless it understates their errors.

        Returns:
            Whether it suits them now.
        """
        x = np.zeros(self._layout.local_size) if self._linear.is_assembled else mean()
        centre = Reference(t, shift, np.median(theta, axis=0, keepdims=True), x[:, None])
        if (suits := self.suits(centre)) or (lagging and self.suits(centre, lagging)):
            return suits
        try:
            self.fit(centre)
        except SolveFailed as failure:
            # The centre is no particle, so blame the one nearest to it.
            spread = theta.std(axis=0) + 1e-300
            nearest = int((abs(theta - centre.theta) / spread).sum(axis=1).argmin())
            raise failure.renumbered([nearest]) from None
        if self._layout.local_size > _LARGE:
            release_free_memory()
        return True

    def suits(self, centre: Reference, lagging: bool = False) -> bool:
        if (at := self.reference) is None:
            return False
        diagonal, capacity = self.diagonals(centre)
        ratios = (diagonal / self.diagonal)[self.regular]
        has = self.capacity != 0
        shifts = np.append(
            capacity[has] / self.capacity[has], centre.shift / at.shift if at.shift else 1
        )
        if lagging:
            suits = min(ratios.min(initial=1), shifts.min()) >= 1 / DRIFT_OF_SHIFT
        else:
            suits = _within(ratios, _DRIFT) and _within(shifts, DRIFT_OF_SHIFT)
        if not self._layout.comm.allreduce(bool(suits), MPI.LAND):
            return False
        return self._linear.parabolic or self._linear.is_affine or self._is_secant(centre.x)

    def _is_secant(self, x: np.ndarray) -> bool:
        linear, at = self._linear, self.reference
        assert at
        if not linear.norm.inner(change := linear.centred(x - at.x), change).any():
            return True
        start = linear.defect(at.t, at.x, 0 * x, at.theta)
        difference = start - linear.defect(at.t, x, at.shift * change, at.theta)
        if stored := linear.stored:
            difference += at.shift * stored.evaluate(at.t, at.x, at.x, at.theta)
            difference -= at.shift * stored.evaluate(at.t, x, x, at.theta)
        missed = self.solve(np.nan_to_num(difference, posinf=0, neginf=0)) - change
        errors, changes, sizes = map(self._sizes, (missed, change, x))
        return bool((errors <= self.secant * changes + 1e-3 * sizes).all())

    def is_near(self, x: np.ndarray, other: np.ndarray) -> bool:
        """Whether a W at one state would do at the other, for all that their sizes tell."""
        return bool((self._sizes(other - x) <= self.secant * self._sizes(x)).all())

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        """Of all variables but the multipliers, which take up what the others miss many times."""
        sizes = np.sqrt(self._linear.norm.inner(x, x))
        return np.delete(sizes, list(self._linear.equation.multipliers), axis=0)

    def diagonals(self, at: Reference) -> tuple[np.ndarray, np.ndarray]:
        """Of the Jacobian there, and of its capacity."""
        linear = self._linear
        a, c = linear.factors(at.t, at.theta)
        capacity, nonlinear = linear.diagonal(at.shift * c), np.zeros_like(at.x)
        if linear.has_tensors and (own := self.reference):
            # Transport adds next to nothing, so what it adds to W will do.
            a_own, c_own = linear.factors(own.t, own.theta)
            nonlinear = self.diagonal - linear.diagonal(a_own + own.shift * c_own)
        elif not linear.is_assembled:
            nonlinear = linear.diagonal_of(self._entries(at)[:, None])
        return capacity + linear.diagonal(a) + nonlinear, capacity

    def _entries(self, at: Reference, rate: np.ndarray | float = 0.0) -> np.ndarray:
        return self._linear.entries(at.t, at.shift, at.x, rate + 0 * at.x, at.theta)[:, 0]

    def fit(self, at: Reference, rate: np.ndarray | float = 0.0, nudge: float = 0.0) -> None:
        """Factorise the Jacobian there, with its diagonal larger by the share `nudge`."""
        try:
            self._factorise(at, self._values(at, rate, nudge))
        except BaseException:
            self.reference = self._set_up_at = None
            raise
        self.reference = at

    def _values(self, at: Reference, rate: np.ndarray | float, nudge: float) -> np.ndarray:
        """In the Jacobian's pattern. It notes their diagonal."""
        linear, pattern = self._linear, self._linear.pattern
        a, c = linear.factors(at.t, at.theta)
        values = pattern.values(linear.weighted((a + at.shift * c)[0]), self._entries(at, rate))
        self.capacity, diagonal = linear.diagonal(at.shift * c), values[pattern.diagonal, None]
        self.regular = diagonal[:, 0] != 0
        self.diagonal = np.where(self.regular[:, None], diagonal, 1.0)
        signed = diagonal if linear.parabolic else abs(self.diagonal)
        least = np.nan_to_num(signed, nan=-1.0, posinf=-1.0).min(initial=1.0)
        require_positive(np.array([self._layout.comm.allreduce(least, MPI.MIN)]))
        nudged = (diagonal + nudge * self.diagonal)[:, 0]
        values[pattern.diagonal] = np.where(linear.held, 1.0, nudged)
        return values

    def _factorise(self, at: Reference, values: np.ndarray) -> None:
        """Apart from the held columns, W is as symmetric as the equation is."""
        linear, layout, pattern = self._linear, self._layout, self._linear.pattern
        if self.solver and self._set_up_at:
            pattern.free.fill(self._matrix, values)
            if self._coupling:
                pattern.coupling.fill(self._coupling, values)
            if self.solver.refactorise():
                return
        self.destroy()
        self._matrix = pattern.free.matrix(values)
        self._coupling = pattern.coupling.matrix(values) if linear.equation.boundary else None
        dimension, definite = linear.equation.dimension, linear.parabolic
        self.solver = Solver(layout.comm, self._matrix, dimension, self._rtol, layout, definite)
        self._set_up_at = at

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """``W⁻¹ columns``, overwriting them."""
        assert self.solver
        self._linear.solves += columns.shape[1]
        if self._coupling:
            columns -= sparse.multiply(self._layout.comm, self._coupling, columns)
        return self._linear.centred(self.solver(columns, out=columns))

    def solve_transposed(self, columns: np.ndarray) -> np.ndarray:
        """``W⁻ᵀ columns``, which may change them."""
        assert self.solver
        self._linear.solves += columns.shape[1]
        solved = self.solver(self._linear.centred(columns, transposed=True), transposed=True)
        if self._coupling:
            solved -= sparse.multiply(self._layout.comm, self._coupling, solved, transposed=True)
        return solved

    def destroy(self) -> None:
        for owner in filter(None, (self.solver, self._matrix, self._coupling)):
            owner.destroy()
        self.solver = self._matrix = self._coupling = self.reference = self._set_up_at = None

    def snapshot(self) -> tuple[np.ndarray, dict[str, Any]]:
        """Local rows of one column, or two with the key "set_up"; and what all processes share."""
        if (at := self.reference) is None:
            return np.zeros((self._layout.local_size, 1)), {}
        if (first := self._set_up_at) and first is not at and self.solver and self.solver.remembers:
            return np.hstack([at.x, first.x]), _stored(at) | {"set_up": _stored(first)}
        return at.x, _stored(at)

    def restore(self, x: np.ndarray, shared: Mapping[str, Any]) -> None:
        self.destroy()
        if "set_up" in shared:
            self.fit(_restored(shared["set_up"], x[:, 1:]))
        if shared:
            self.fit(_restored(shared, x[:, :1]))


def _stored(at: Reference) -> dict[str, Any]:
    return {"t": np.array(at.t), "shift": np.array(at.shift), "theta": at.theta}


def _restored(shared: Mapping[str, Any], x: np.ndarray) -> Reference:
    return Reference(float(shared["t"]), float(shared["shift"]), shared["theta"], x.copy())


def _within(ratios: np.ndarray, factor: float) -> bool:
    return bool(1 / factor <= ratios.min(initial=1) and ratios.max(initial=1) <= factor)
