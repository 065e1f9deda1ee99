"""Steps through data that changes no particle, and the readings on the way."""

from dataclasses import dataclass, replace

import numpy as np

from dlr_hpc.errors import ParticleFailed
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.protocol import Sensors
from dlr_hpc.stepping.stepper import Stepper

Readings = np.ndarray | Factors
"""(times, k, P) for sensors that every process holds; for a whole field, those of one time."""


@dataclass(frozen=True)
class Stride:
    """One step, which ends at `t` and passes the observations from `first` up to `last`."""

    t: float
    first: int
    last: int
    readings: Readings

    def reordered(self, particles: np.ndarray) -> "Stride":
        if isinstance(self.readings, Factors):
            return replace(self, readings=self.readings.of_particles(particles))
        return replace(self, readings=self.readings[:, :, particles])


class Strides:
    """All is collective.

    Attributes:
        times: of all the data.
        end: of a pass.
        of_field: whether the readings are too many to hold for every particle.
        most_at_once: the times that one step may pass.
    """

    def __init__(self, times: np.ndarray, end: float, of_field: bool, most_at_once: int) -> None:
        self.times, self.end, self.of_field, self.most_at_once = times, end, of_field, most_at_once

    def is_over(self, t: float, first: int) -> bool:
        return t >= self.end and first == len(self.times)

    def stride(
        self,
        stepper: Stepper,
        sensors: Sensors,
        theta: np.ndarray,
        t: float,
        first: int,
        stop: float | None = None,
    ) -> Stride:
        """From `t`, where `first` is the next observation; towards `stop`, if that is given."""
        ahead = self.times[first : first + self.most_at_once]
        readings: Readings = np.empty((0, len(sensors.keys), len(theta)))
        if len(ahead) and ahead[0] > t and not self.of_field:
            t, readings = stepper.stride(t, ahead, theta, sensors, stop)
            return Stride(t, first, first + len(readings), readings)
        due = min(ahead[0] if len(ahead) else self.end, np.inf if stop is None else stop)
        t = stepper.step(t, float(due), theta) if due > t else t
        if not (len(ahead) and ahead[0] == t):
            return Stride(t, first, first, readings)
        stepper.settle(t, theta)
        readings = sensors.read(stepper.ensemble.state, theta, t)
        return Stride(t, first, first + 1, readings if self.of_field else readings.whole()[None])

    def failure(self, stride: Stride, sensors: Sensors) -> ParticleFailed | None:
        """Of a particle whose readings are no numbers, although its state may be."""
        if isinstance(stride.readings, Factors):
            return unreadable(sensors, stride.readings, stride.t)
        return None if sensors.affine else unread_particle(stride.readings.sum((0, 1)), stride.t)


def unreadable(sensors: Sensors, readings: Factors, t: float) -> ParticleFailed | None:
    """A particle of which a nonlinear sensor reads no number, if there is one. Collective."""
    if sensors.affine or readings.right is not None:
        return None
    return unread_particle(sensors.comm.allreduce(readings.left.sum(axis=0)), t)


def unread_particle(sums: np.ndarray, t: float) -> ParticleFailed | None:
    """Given the sum of each particle's readings."""
    if (sound := np.isfinite(sums)).all():
        return None
    return ParticleFailed(
        f"a sensor reads no finite number at t = {t:g} for particle {{particle}}. Bound the "
        "parameters to where the model and its sensors are valid.",
        int(sound.argmin()),
    )
