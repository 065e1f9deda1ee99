"""Run a stepper on chosen particles, with no filter around it."""

import numpy as np

from dlr_hpc import WeakForm
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.settings import FilterSettings, SensorSettings, TimeSettings
from dlr_hpc.stepping.choice import particle_stepper
from dlr_hpc.stepping.stepper import Dynamics

# isort: split
import ufl
from dolfinx import fem, mesh

# Large enough to discard nothing, and not "auto", which takes these small meshes at full order.
LOW = 100


class Particles:
    """`points` are where `readings` looks. `time` holds the keys of that table."""

    def __init__(
        self, model, theta, rank="full", points=(0.5,), std=None, off=False, sensors=None, **time
    ):
        self.model, self.theta = model, np.array(theta, float, ndmin=2)
        self.sensors = model.sensors(sensors or [SensorSettings(f"{at}", at) for at in points])
        method = {"method": time.pop("method", "filter")}
        dynamics = Dynamics(model.discretise(), TimeSettings(**{"scheme": "implicit", **time}))
        settings = FilterSettings(rank=rank, hyper_reduction="off" if off else "adaptive", **method)
        self.stepper, self.times = particle_stepper(dynamics, settings, self.sensors), [0.0]
        start = dynamics.equation.initial_state(0.0, self.theta, np.random.default_rng(0))
        self.stepper.start(0.0, start, self.theta)
        self.stepper.expect(np.full(len(self.sensors.keys), 1 / std if std else 0.0), 1)

    def until(self, *stops):
        with np.errstate(all="ignore"):
            for stop in stops:
                while self.times[-1] < stop:
                    self.times.append(self.stepper.step(self.times[-1], stop, self.theta))
        return self

    @property
    def X(self):
        return self.stepper.ensemble.state.whole()

    def readings(self, *stops):
        """(stops, points, particles)."""
        states = (Factors(self.until(stop).X) for stop in stops)
        return np.array([self.sensors.read(state, self.theta).left for state in states])


def line(comm, cells=20, degree=1, shape=(), names=None):
    """An empty model on the unit interval, and its x."""
    interval = mesh.create_unit_interval(comm, cells)
    model = WeakForm(fem.functionspace(interval, ("Lagrange", degree, shape)), names=names)
    return model, ufl.SpatialCoordinate(interval)[0]


def square(comm, cells=8, degree=1):
    grid = mesh.create_unit_square(comm, cells, cells)
    return WeakForm(fem.functionspace(grid, ("Lagrange", degree))), ufl.SpatialCoordinate(grid)


def wave(comm, cells=20):
    """``u_tt = c² u_xx`` as two variables, which starts as ``sin(πx)``."""
    model, x = line(comm, cells, shape=(2,), names=["height", "speed"])
    (u, w), (p, q), c = model.u, model.v, model.parameter("c", mean=1.0, std=0.05, true=1.02)
    model.equation((ufl.dot(model.u_t, model.v) - w * p + c**2 * u.dx(0) * q.dx(0)) * ufl.dx)
    model.initial([ufl.sin(np.pi * x), 0.0])
    model.dirichlet(0.0)
    model.sensor("middle", at=[0.5], quantity="height", std=0.05)
    return model


def gap(first, second):
    """Between two results' means, in standard deviations of the second."""
    pairs = zip(first.parameters.values(), second.parameters.values(), strict=True)
    return max(abs(a.mean - b.mean) / b.std for a, b in pairs)
