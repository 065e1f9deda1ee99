"""One step of Alexander's two-stage scheme (1977): second order, L-stable and stiffly accurate.

With ``γ = 1 − 1/√2``, each stage is a backward Euler step of length γ dt, so both have one
Jacobian. It needs no earlier state, which an analysis or a jump would spoil.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlr_hpc.stepping.implicit.inputs import just_before
from dlr_hpc.stepping.implicit.newton import System, solve_stage
from dlr_hpc.stepping.implicit.tolerance import Accuracy, Tolerance

GAMMA = 1 - 0.5**0.5
# The shares of a step's tolerance that its solves, and the solve for its error, may take.
_SOLVER_SHARE, _ESTIMATE_SHARE = 0.02, 0.3


@dataclass(frozen=True)
class Step:
    """From `t` to `end`.

    Attributes:
        dt: its length, without the rounding of ``end - t``.
        share: of a tolerance that each step may take for errors that add up.
        growth: the `LinearPart.growth_rate` at its start.
        strides: whether the states within it are wanted.
    """

    t: float
    end: float
    dt: float
    share: float
    tolerance: Tolerance
    growth: float
    strides: bool = False

    @property
    def shift(self) -> float:
        return 1 / (GAMMA * self.dt)


class Stage(NamedTuple):
    """The states X at time t, which have the rate ``shift (X − Z)``."""

    t: float
    X: np.ndarray
    Z: np.ndarray


class Curve(NamedTuple):
    """States, or linear readings of them, at a step's start, at its first stage and at its end."""

    start: np.ndarray
    inner: np.ndarray
    end: np.ndarray

    @property
    def bend(self) -> np.ndarray:
        """The unfiltered estimate of the step's error."""
        return self.end - self.start - (self.inner - self.start) / GAMMA

    def at(self, shares: np.ndarray) -> np.ndarray:
        """At these shares of the step, along a new first axis.

        The parabola is off by at most an eighth of `bend`. Its exact factor would be 2.41 where
        the equation is not stiff, and 1.41 where the state follows its inputs at once.
        """
        s = shares[:, None, None]
        return self.end - (1 - s) * (self.end - self.start + 1.91 * s * self.bend)


def stages(
    system: System, step: Step, X0: np.ndarray, particles: np.ndarray | slice, timed: bool
) -> tuple[Stage, Stage]:
    """The second is the step's result.

    Args:
        X0: the states at the start, a column for each of `particles`.
        timed: whether the Jacobian changes with t.
    """
    share = _SOLVER_SHARE * step.share

    def allowed(X: np.ndarray) -> np.ndarray:
        return step.tolerance.allowed(particles, system.norms(X - X0), system.norms(X), share)[0]

    # An input that jumps at the end of the step does not act within it.
    t1, t2 = step.t + GAMMA * step.dt, just_before(step.end, step.t)
    system.linearise(t1, X0, np.zeros_like(X0))
    X1 = solve_stage(system, t1, X0, X0, allowed, 1 / share)
    Z2 = X0 + (1 - GAMMA) / GAMMA * (X1 - X0)
    if timed:
        system.linearise(t2, X1, step.shift * (X1 - X0))
    return Stage(t1, X1, X0), Stage(t2, solve_stage(system, t2, Z2, X1, allowed, 1 / share), Z2)


def accuracy(
    system: System, step: Step, first: Stage, last: Stage, particles: np.ndarray | slice
) -> Accuracy:
    """The step's difference from an embedded one of first order, which is about ``dt² x_tt / 5``.

    That has the order of the scheme's error over a whole run, and for a dissipative problem about
    five times its size. One more solve removes what the equation would damp at once (Hosea and
    Shampine 1996).
    """
    change, size = system.norms(last.X - first.Z), system.norms(last.X)
    allowed = step.tolerance.allowed(particles, change, size, _ESTIMATE_SHARE)[0]
    Z = last.Z + (last.X - last.Z) - (first.X - first.Z)
    rate = system.shift * (last.X - Z)
    if system.own_jacobians:
        error = system.correction(last.t, last.X, rate)
    else:
        # Far above the tolerance, its first digit is enough.
        rough = 0.1 * system.norms(system.correction(last.t, last.X, rate))
        error = solve_stage(system, last.t, Z, last.X, lambda _: allowed + rough, np.inf) - last.X
    return Accuracy(change, size, system.norms(error), system.reading_norms(error))
