"""What a scheme is asked to do, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlr_hpc.stepping.implicit.curve import Interpolation
from dlr_hpc.stepping.implicit.newton import System
from dlr_hpc.stepping.implicit.tolerance import Accuracy, Tolerance

Particles = np.ndarray | slice
# The share of a step's tolerance that its solves may take.
SOLVER_SHARE = 0.02


class Stage(NamedTuple):
    """The states X at time t, which have the rate ``shift (X − Z)``.

    Attributes:
        stored, memory: what X and Z are for a stored quantity, if the equation has one.
    """

    t: float
    X: np.ndarray
    Z: np.ndarray
    stored: np.ndarray | float = 0.0
    memory: np.ndarray | float = 0.0


class Scheme(ABC):
    """The stages of a step.

    Attributes:
        gamma: each is a backward Euler step of this share of the step.
        order: the power of the step with which its estimated error goes.
    """

    gamma: float
    order: int = 2
    interpolation: Interpolation | None = None

    @abstractmethod
    def stages(
        self, system: System, step: "Step", X0: np.ndarray, particles: Particles, timed: bool
    ) -> list[Stage]:
        """The last is the step's result.

        Args:
            X0: the states at the start, a column for each of `particles`.
            timed: whether the Jacobian changes with t.
        """

    def accuracy(
        self, system: System, step: "Step", stages: Sequence[Stage], particles: Particles
    ) -> Accuracy:
        """Of all the `particles`."""
        return Accuracy(*system.joined(*self._own_accuracy(system, step, stages, particles)))

    def _own_accuracy(
        self, system: System, step: "Step", stages: Sequence[Stage], particles: Particles
    ) -> Accuracy:
        """Here for a scheme that has no error in time."""
        change, size = system.norms(stages[-1].X - stages[0].Z), system.norms(stages[-1].X)
        return Accuracy(change, size, 0 * size, 0 * size[0])


@dataclass(frozen=True)
class Step:
    """From `t` to `end`.

    Attributes:
        dt: its length, without the rounding of ``end - t``.
        share: of a tolerance that each step may take for errors that add up.
        growth: the `LinearPart.growth_rate` at its start.
        adapts: whether it is repeated if its error is too large.
        estimates: whether anyone asks for its error.
        interpolation: the scheme's, if the states within it are wanted.
    """

    t: float
    end: float
    dt: float
    share: float
    tolerance: Tolerance
    growth: float
    scheme: Scheme
    adapts: bool = False
    estimates: bool = True
    interpolation: Interpolation | None = None

    def bends(self, stages: Sequence[Stage]) -> np.ndarray:
        """Of its `Curve`."""
        if self.interpolation is None:
            return np.empty((0, *stages[0].X.shape))
        return self.interpolation.bends([stages[0].Z, *(stage.X for stage in stages)])

    @property
    def shift(self) -> float:
        return 1 / (self.scheme.gamma * self.dt) if self.dt else 0.0

    @property
    def middle(self) -> float:
        return self.t + self.dt / 2
