"""A steady equation, solved anew at each time at which its state is wanted."""

from contextlib import suppress

import numpy as np

from dlr_hpc.errors import SolveFailed
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.small import NotFinite
from dlr_hpc.models.protocol import Sensors
from dlr_hpc.stepping.implicit.full_order import Alone, is_small
from dlr_hpc.stepping.implicit.preconditioner import Reference
from dlr_hpc.stepping.implicit.steady import Equilibrium
from dlr_hpc.stepping.implicit.step import Step
from dlr_hpc.stepping.implicit.stepper import ImplicitStepper
from dlr_hpc.stepping.stepper import Stepper


class SteadyStepper(ImplicitStepper):
    """Each solution is the guess for the next."""

    def step(self, t: float, stop: float, theta: np.ndarray) -> float:
        self.equation.check(stop, theta)
        step = Step(stop, stop, 0.0, 1.0, self._tolerance, 0.0, Equilibrium())
        self._prepare(step, theta)
        if self._is_new and (self._kept or not (self._rides or is_small(self._linear))):
            self._start_from_centre(step, theta)
            self._prepare(step, theta)
        self._solve_in_place(step, theta, f"there is no steady solution at t = {stop:g}")
        return stop

    def stride(
        self,
        t: float,
        times: np.ndarray,
        theta: np.ndarray,
        sensors: Sensors,
        stop: float | None = None,
    ) -> tuple[float, np.ndarray]:
        return Stepper.stride(self, t, times, theta, sensors, stop)

    def settle(self, t: float, theta: np.ndarray) -> None:
        if not self._settled:
            self.step(t, t, theta)

    def _shift_at_start(self, t: float) -> float:
        return 0.0

    def _start_from_centre(self, step: Step, theta: np.ndarray) -> None:
        """A central particle's solution is a better guess than the user's, and the place for W."""
        if self._linear.is_affine and self._sensors.linear:
            return
        centre, W = np.median(theta, axis=0, keepdims=True), self._W
        x = W.reference.x if W.reference else self.ensemble.mean()[:, None]
        with suppress(SolveFailed, NotFinite), np.errstate(all="ignore"):
            W.follow(step.t, 0.0, theta, lambda: x[:, 0])
            system = Alone(self._linear, step, centre, W, keeps_first=True)
            # A basis needs only a guess, and each new W costs it all its small matrices.
            if not (self._kept and W.is_near(x, x + system.correction(step.t, x, 0 * x))):
                (stage,) = Equilibrium(rough=True).stages(system, step, x, np.zeros(1, int), False)
                if not W.suits(there := Reference(step.t, 0.0, centre, x := stage.X)):
                    W.fit(there)
            (self._hold_in_basis if self._kept else self._hold_whole)(
                Factors(x, np.ones((len(theta), 1)))
            )
            self._tolerance.forget_tangent()
