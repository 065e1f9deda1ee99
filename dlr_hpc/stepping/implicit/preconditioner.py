"""W, the Jacobian of one central particle. It changes what a step costs, and not its answer."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dlr_hpc.errors import SolveFailed
from dlr_hpc.linalg import sparse
from dlr_hpc.linalg.solver import Solver
from dlr_hpc.stack import MPI, PETSc, release_free_memory
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.newton import require_positive

# W is kept until its diagonal is off by the first factor, or the capacity's share by the second.
_DRIFT, _DRIFT_OF_SHIFT = 2.5, 5.0
_ITERATED_TO = 1e-7


class Reference(NamedTuple):
    """Where W was made: x is (local rows, 1), and θ is (1, n)."""

    t: float
    shift: float
    theta: np.ndarray
    x: np.ndarray


class Preconditioner:
    """All is collective.

    Attributes:
        diagonal: that of W, (local rows, 1).
        capacity: the part of it that goes with the shift.
    """

    def __init__(self, linear: LinearPart) -> None:
        self._linear, self._layout = linear, linear.layout
        self.reference: Reference | None = None
        self._solver: Solver | None = None
        self._coupling: PETSc.Mat | None = None

    def follow(
        self, t: float, shift: float, theta: np.ndarray, mean: Callable[[], np.ndarray]
    ) -> None:
        """Make W anew if it no longer suits the particles, whose `mean` state is (local rows,)."""
        x = np.zeros(self._layout.local_size) if self._linear.is_all else mean()
        centre = Reference(t, shift, np.median(theta, axis=0, keepdims=True), x[:, None])
        if self.reference is not None:
            diagonal, capacity = self._diagonals(centre)
            drift = abs(np.log(diagonal / self.diagonal)).max(initial=0) <= np.log(_DRIFT)
            has = self.capacity > 0
            shifts = np.append(capacity[has] / self.capacity[has], shift / self.reference.shift)
            suits = drift and abs(np.log(shifts)).max() <= np.log(_DRIFT_OF_SHIFT)
            if self._layout.comm.allreduce(bool(suits), MPI.LAND):
                return
        try:
            self.fit(centre)
        except SolveFailed as failure:
            # The centre is no particle, so blame the one nearest to it.
            spread = theta.std(axis=0) + 1e-300
            nearest = int((abs(theta - centre.theta) / spread).sum(axis=1).argmin())
            raise failure.renumbered([nearest]) from None
        release_free_memory()

    def _diagonals(self, at: Reference) -> tuple[np.ndarray, np.ndarray]:
        linear = self._linear
        a, c = linear.factors(at.t, at.theta)
        capacity, nonlinear = linear.diagonal(at.shift * c), np.zeros_like(at.x)
        if not linear.is_all:
            nonlinear = linear.diagonal_of(self._entries(at)[:, None])
        return capacity + linear.diagonal(a) + nonlinear, capacity

    def _entries(self, at: Reference) -> np.ndarray:
        return self._linear.entries(at.t, at.shift, at.x, 0 * at.x, at.theta)[:, 0]

    def fit(self, at: Reference) -> None:
        """Factorise the Jacobian there."""
        linear, layout = self._linear, self._layout
        self.destroy()
        self.diagonal, self.capacity = self._diagonals(at)
        least = np.nan_to_num(self.diagonal, nan=-1.0, posinf=-1.0).min(initial=1.0)
        require_positive(np.array([layout.comm.allreduce(least, MPI.MIN)]))
        a, c = linear.factors(at.t, at.theta)
        parts = list(zip((a + at.shift * c)[0], linear.matrices, strict=True))
        nonlinear = sparse.from_entries(layout, *linear.places, self._entries(at))
        matrix = sparse.weighted_sum(layout, [*parts, (1.0, nonlinear)])
        nonlinear.destroy()
        if linear.equation.boundary:
            # Apart from the held columns, W is as symmetric as the equation is.
            self._coupling = sparse.block(layout, matrix, ~linear.held, linear.held)
            sparse.decouple(matrix, linear.held, 1.0)
        try:
            dimension = linear.equation.dimension
            self._solver = Solver(layout.comm, matrix, dimension, _ITERATED_TO)
        finally:
            matrix.destroy()  # the solver keeps it for as long as it needs it
        self.reference = at

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """``W⁻¹ columns``, overwriting them."""
        assert self._solver
        self._linear.solves += columns.shape[1]
        if self._coupling:
            columns -= sparse.multiply(self._layout.comm, self._coupling, columns)
        return self._solver(columns, out=columns)

    def solve_transposed(self, columns: np.ndarray) -> np.ndarray:
        """``W⁻ᵀ columns``."""
        assert self._solver
        self._linear.solves += columns.shape[1]
        solved = self._solver(columns, transposed=True)
        if self._coupling:
            solved -= sparse.multiply(self._layout.comm, self._coupling, solved, transposed=True)
        return solved

    def destroy(self) -> None:
        for owner in (self._solver, self._coupling):
            if owner:
                owner.destroy()
        self._solver = self._coupling = self.reference = None

    def snapshot(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """One column of local rows, and what all processes share."""
        if (at := self.reference) is None:
            return np.zeros((self._layout.local_size, 1)), {}
        return at.x, {"t": np.array(at.t), "shift": np.array(at.shift), "theta": at.theta}

    def restore(self, x: np.ndarray, shared: Mapping[str, np.ndarray]) -> None:
        self.destroy()
        if shared:
            self.fit(
                Reference(float(shared["t"]), float(shared["shift"]), shared["theta"], x.copy())
            )
