"""Steady equations: Newton's method, with continuation for the particles that need it."""

import numpy as np

from dlr_hpc.errors import SolveFailed
from dlr_hpc.stepping.implicit.newton import Allowed, System
from dlr_hpc.stepping.implicit.step import SOLVER_SHARE, Particles, Scheme, Stage, Step

# From far above the root of a power law, each iteration only halves the error.
_MOST_ITERATIONS, _MOST_FOR_A_POINT = 400, 50
# A variable may first appear in the second correction, so these need not shrink.
_FREE_ITERATIONS = 2
_SLOW, _DIVERGING = 0.25, 0.9
# Points on the way are solved to this share of the state.
_ROUGH = 1e-2
_SHORTEST_ADVANCE = 1e-6


class Unconverged(SolveFailed):
    """`states` has each particle's solution, or else the last point that it reached."""

    def __init__(self, column: int, states: np.ndarray) -> None:
        super().__init__(
            "Newton's method does not converge, even by continuation. There may be no steady "
            "state; if there is one, give model.initial a guess that is nearer to it.",
            column,
        )
        self.states = states


class Equilibrium(Scheme):
    """The one stage of a step of no length. Its start is only a guess."""

    gamma = 1.0

    def __init__(self, rough: bool = False) -> None:
        self._rough = rough

    def stages(
        self, system: System, step: Step, X0: np.ndarray, particles: Particles, timed: bool
    ) -> list[Stage]:
        t, none, share = step.end, np.zeros_like(X0), SOLVER_SHARE * step.share

        def allowed(size: np.ndarray, errors: np.ndarray) -> np.ndarray:
            least = _ROUGH * self._rough * errors
            return np.maximum(system.allowed(step.tolerance, particles, size, size, share), least)

        system.linearise(t, X0, none)
        if system.own_jacobians and not system.exact:
            return [Stage(t, _continued(system, t, X0, allowed), none)]
        return [Stage(t, system.solve(t, none, X0, allowed, 1 / share), none)]


def _continued(system: System, t: float, X0: np.ndarray, allowed: Allowed) -> np.ndarray:
    """Follows the roots of ``ρ(x) − (1 − λ) ρ(x₀)`` from λ = 0 to 1, and tries 1 first.

    From a state of rest, that raises all loads and boundary values together.
    """
    norms, before = system.joined(system.norms(X0), 0 * system.errors(X0))
    none, (variables, count), own = np.zeros_like(X0), norms.shape, system.own
    X, reached_at = X0.copy(), X0.copy()
    reached, advance = np.zeros(count), np.ones(count)
    iterations, newtons, is_fresh = np.zeros(count, int), before, True

    def correct(before: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The correction, its norms, those over what is allowed, and their ratio to `before`."""
        correction = system.correction(t, X, none)
        if (target < 1).any():
            correction -= (1 - target[own]) * system.correction(t, X0, none)
        sizes, *both = system.joined(*map(system.errors, (correction, X, X + correction)))
        limits, states = np.fmax(*(allowed(x[:variables], x) for x in both)), np.fmax(*both)
        limits = np.where(target < 1, np.fmax(limits, _ROUGH * states), limits)
        # A reading may pass through zero, and so tells nothing of the rate of convergence.
        now, earlier = (np.linalg.norm((x / limits)[:variables], axis=0) for x in (sizes, before))
        errors = np.linalg.norm(sizes / limits, axis=0)
        return correction, sizes, errors, np.where(iterations > 0, now / earlier, 0.0)

    for _ in range(_MOST_ITERATIONS):
        target, active = np.minimum(reached + advance, 1.0), (reached < 1) & (advance > 0)
        if not active.any():
            break
        correction, sizes, errors, ratio = correct(before)
        lost = active & ~np.isfinite(errors)
        if not is_fresh and (active & (errors > 1) & ((ratio > _SLOW) | (iterations == 0))).any():
            np.copyto(X, reached_at, where=lost[own])
            system.linearise(t, X, none)
            # An old Jacobian may have made the last correction too small to compare with.
            correction, sizes, errors, ratio = correct(np.fmax(before, newtons))
            newtons = sizes
        iterations, before, is_fresh = iterations + 1, sizes, False
        arrived = active & ~lost & (errors <= 1)
        diverges = (iterations > _FREE_ITERATIONS) & ~(ratio < _DIVERGING)
        failed = active & ~arrived & (lost | diverges | (iterations > _MOST_FOR_A_POINT))
        failed |= active & ~np.isfinite(errors)
        np.add(X, correction, out=X, where=active[own])
        np.copyto(reached_at, X, where=arrived[own])
        np.copyto(X, reached_at, where=failed[own])
        reached[arrived] = target[arrived]
        advance = np.where(failed, (target - reached) / 4, np.where(arrived, 2 * advance, advance))
        advance[advance < _SHORTEST_ADVANCE * np.maximum(1e3 * reached, 1e-3)] = 0.0
        iterations[arrived | failed] = 0
        newtons = np.where(iterations > 0, newtons, 0.0)
    if (reached < 1).any():
        raise Unconverged(int(reached.argmin()), reached_at)
    return reached_at
