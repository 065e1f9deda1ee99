"""Solves the equation of one stage for many particles at once, each to its own tolerance."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from dlr_hpc.errors import SolveFailed
from dlr_hpc.models.protocol import DifferentiableEquation
from dlr_hpc.stepping.implicit.tolerance import Tolerance

Allowed = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The `System.errors` that states may have, given the norms of their change and their own."""

_MOST_ITERATIONS = 50
_ITERATES_KEPT = 8
_SLOW = 0.25


class System(ABC):
    """The equations of some particles, whose states are columns. All is collective.

    A process may hold only its `own` of the columns. Norms are then of those, until `joined`.

    Attributes:
        shift: a stage has the rate ``shift (x − z)``.
        exact: whether one `correction` solves a stage.
        own_jacobians: whether `linearise` gives each particle its own Jacobian at its own state.
        understatement: the factor by which a correction may be smaller than the error, (P,).
        memory: a stage's stored quantity m has the rate ``shift (m − memory)``.
        by_readings: whether the iteration must watch the readings too. One of a force or a flux
            says nothing of how accurate the state must be.
        algebraic: the variables with no time derivative.
        conserves: whether a stored quantity must be conserved far within the step's tolerance.
        multipliers: those of them that their own equation does not hold, as a pressure.
    """

    shift: float
    exact: bool
    own_jacobians: bool
    understatement: np.ndarray | float = 1.0
    memory: np.ndarray | float = 0.0
    own, conserves = slice(None), True

    def __init__(self, equation: DifferentiableEquation) -> None:
        self.by_readings, self.algebraic = not equation.parabolic, equation.algebraic
        self.multipliers = [v for v in equation.multipliers if v in equation.algebraic]

    def joined(self, *parts: np.ndarray) -> list[np.ndarray]:
        """As `Shares.joined`."""
        return list(parts)

    def guess(self, t: float, X: np.ndarray) -> np.ndarray:
        """For the stage at t: X, unless it knows a better one."""
        return X

    def solve(
        self,
        t: float,
        Z: np.ndarray,
        X: np.ndarray,
        allowed: Allowed,
        bearable: float,
        start: np.ndarray | None = None,
        is_last: bool = True,
    ) -> np.ndarray:
        """The stage at t, as `solve_stage` has it."""
        return solve_stage(
            self, t, Z, self.guess(t, X), allowed, bearable, start=start, is_last=is_last
        )

    def stored(self, t: float, X: np.ndarray) -> np.ndarray | float:
        return 0.0

    @abstractmethod
    def linearise(self, t: float, X: np.ndarray, rate: np.ndarray) -> None:
        """Make the matrices J that `correction` solves with."""

    @abstractmethod
    def correction(self, t: float, X: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """``J⁻¹ ρ``, a new array shaped as X."""

    @abstractmethod
    def inner(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of each pair of states, (variables, P)."""

    @abstractmethod
    def reading_norms(self, X: np.ndarray) -> np.ndarray:
        """The root mean square of each state's readings over their noise, (P,)."""

    @abstractmethod
    def only(self, X: np.ndarray, variables: Sequence[int]) -> np.ndarray:
        """The states with zeros in all other variables."""

    def norms(self, X: np.ndarray) -> np.ndarray:
        return np.sqrt(self.inner(X, X))

    def errors(self, X: np.ndarray) -> np.ndarray:
        """The `norms` that an iteration watches; then those of the readings, if it does."""
        return (
            np.vstack([self.norms(X), self.reading_norms(X)]) if self.by_readings else self.norms(X)
        )

    def allowed(
        self,
        tolerance: Tolerance,
        particles: np.ndarray | slice,
        change: np.ndarray,
        size: np.ndarray,
        share: float,
    ) -> np.ndarray:
        """`Tolerance.allowed` for those `errors`, which `size` may be too."""
        state, readings = tolerance.allowed(particles, change, size[: len(change)], share)
        return np.vstack([state, readings]) if self.by_readings else state


def require_positive(least_diagonal: np.ndarray) -> None:
    """Given J's for each particle. A step that outruns a growth would damp it, or flip its sign."""
    if not (least_diagonal > 0).all():
        raise SolveFailed(
            "its equations are not finite, or make it grow faster than any step can follow. Check "
            "that the capacity and the diffusivity are positive there.",
            int(np.argmin(least_diagonal > 0)),
        )


def require_finite_norms(by_particle: np.ndarray) -> None:
    if not (finite := np.isfinite(by_particle)).all():
        raise SolveFailed(
            "its equations are not finite. Look for a division by zero, or a root or logarithm of "
            "a negative number.",
            int(finite.argmin()),
        )


def solve_stage(
    system: System,
    t: float,
    Z: np.ndarray,
    X: np.ndarray,
    allowed: Allowed,
    bearable: float = 1.0,
    most: int = _MOST_ITERATIONS,
    start: np.ndarray | None = None,
    is_last: bool = True,
) -> np.ndarray:
    """The root of ``ρ(t, x, shift (x − z))`` for each column z of Z, from the guess X.

    It is Newton's method where each particle has its own Jacobian, and keeps that while it serves.
    With any other matrix the iteration is accelerated by Anderson's method.

    Args:
        bearable: the multiple of the `allowed` error that will do if the iteration stalls, as it
            does at a jump in a nonlinearity.
        start: from which the change is counted, if not from Z.
        is_last: of a step's stages.
    """
    previous, mixing = np.inf, Anderson(system)
    for iteration in range(most):
        rate = system.shift * (X - Z)
        correction = system.correction(t, X, rate)
        new = X + correction
        if system.exact:
            if is_last:  # What is not finite stays so.
                require_finite_norms(*system.joined(system.norms(new).sum(axis=0)))
            return new
        measured = [system.errors(correction)]
        if iteration % 2 == 0:
            measured += [system.norms(new - (Z if start is None else start)), system.errors(new)]
        sizes, *of_states = system.joined(*measured)
        if of_states:
            weights = allowed(*of_states) ** -2.0
        errors = np.sqrt((sizes**2 * weights).sum(axis=0))
        require_finite_norms(errors)
        errors *= system.understatement
        worst = float(errors.max())
        # What the correction leaves is smaller again, by about the rate of convergence.
        if worst * (np.clip(10 * worst / previous, 0.01, 1) if iteration else 1) <= 1:
            return new
        if system.own_jacobians and worst > _SLOW * previous:
            system.linearise(t, X, rate)
            correction = system.correction(t, X, rate)
        previous = worst
        X = (
            X + correction
            if system.own_jacobians
            else mixing(X, correction, weights[:, system.own])
        )
    if worst <= bearable:
        return X
    raise SolveFailed("the iteration for its equations does not converge.", int(errors.argmax()))


class Anderson:
    """Combines each particle's last iterates so that their corrections nearly cancel."""

    def __init__(self, system: System) -> None:
        self._inner = system.inner
        self._iterates: list[np.ndarray] = []
        self._corrections: list[np.ndarray] = []
        self._gram: np.ndarray = np.empty((0, 0, 0, 0))

    def __call__(self, X: np.ndarray, correction: np.ndarray, weights: np.ndarray) -> np.ndarray:
        old = slice(len(self._iterates) == _ITERATES_KEPT, None)
        self._iterates = [*self._iterates[old], X + correction]
        self._corrections = [*self._corrections[old], correction]
        count = len(self._iterates)
        latest = np.array([self._inner(correction, other) for other in self._corrections])
        gram, weights = np.empty((count, *latest.shape)), weights[: latest.shape[1]]
        if count > 1:
            gram[:-1, :-1] = self._gram[old, old]
        gram[-1] = gram[:, -1] = latest
        self._gram = gram

        products = np.einsum("ijvp,vp->pij", gram, weights)
        inverse_sizes = 1 / np.sqrt(np.maximum(np.einsum("pii->pi", products), 1e-100))[:, :, None]
        cosines = products * inverse_sizes * inverse_sizes.swapaxes(1, 2) + 1e-10 * np.eye(count)
        shares = (inverse_sizes * np.linalg.solve(cosines, inverse_sizes))[:, :, 0]
        shares /= shares.sum(axis=1, keepdims=True)
        mixed = self._iterates[0] * shares[:, 0]
        for iterate, share in zip(self._iterates[1:], shares.T[1:], strict=True):
            mixed += iterate * share
        return mixed
