"""Sensors that are any function of the state, the parameters and time."""

import numpy as np
import pytest
from weak_form_tools import random_modes, space, unit_domain

# isort: split
import ufl
from dolfinx import fem
from ufl import dot, grad

from dlr_hpc import InputError, WeakForm
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.fem import compat
from dlr_hpc.settings import SensorSettings as Sensor
from dlr_hpc.stack import MPI

pytestmark = pytest.mark.mpi

# Each particle's state is c (1 + x² + xy), which the space holds exactly.
THETA = np.column_stack([np.linspace(1, 2, 9), np.linspace(-1, 3, 9)])
(K, B), C, T = THETA.T, np.linspace(3, 0.5, 9), 0.25


class Plate:
    def __init__(self, cell="triangle"):
        self.domain = unit_domain(MPI.COMM_WORLD, cell, 2)
        self.model = model = WeakForm(space(self.domain, 2), self.domain)
        self.u, self.t, self.k, self.b = model.u, model.t, *map(model.parameter, "kb")
        self.x, self.n = ufl.SpatialCoordinate(self.domain.mesh), ufl.FacetNormal(self.domain.mesh)
        x, y, _ = model._definition.unknowns.coordinates.T
        self.state = Factors((1 + x**2 + x * y)[:, None], C[:, None])

    def sensor(self, what, **place):
        name = f"s{len(self.model._definition.readings)}"
        self.model.sensor(name, what, **place)
        return self.model.sensors([Sensor(name, gain=2.0)])


@pytest.fixture(scope="module")
def plate():
    return Plate()


def material(p):
    """1 below y = 0.5 and 3 above."""
    k = fem.Function(fem.functionspace(p.domain.mesh, ("DG", 0)))
    y = p.domain.mesh.geometry.x[compat.cell_nodes(p.domain.mesh), 1].mean(axis=1)
    k.x.array[compat.cell_dofs(k.function_space)[:, 0]] = np.where(y < 0.5, 1.0, 3.0)
    return k


INSIDE, EDGE = {"at": (0.3, 0.6)}, {"at": (1.0, 0.5)}
READINGS = {
    "flux": (lambda p: -p.k * dot(grad(p.u), p.n), EDGE, -K * C * 2.5, True),
    "material": (lambda p: material(p) * p.u.dx(1) + p.b, INSIDE, 3 * C * 0.3 + B, True),
    "gain and offset": (
        lambda p: p.k * (p.u - p.x[1]) + p.b,
        INSIDE,
        K * (1.27 * C - 0.6) + B,
        True,
    ),
    "curvature": (lambda p: ufl.div(grad(p.u)) + p.u.dx(0).dx(1), {"at": (0.5, 0.5)}, 3 * C, True),
    "mixed with x": (
        lambda p: ufl.exp(p.k * p.x[0]) * p.u,
        INSIDE,
        np.exp(0.3 * K) * 1.27 * C,
        True,
    ),
    "drift": (lambda p: p.u + p.b * p.t, INSIDE, 1.27 * C + B * T, False),
    "log": (lambda p: ufl.ln(p.u) * p.u.dx(0), INSIDE, np.log(1.27 * C) * 1.2 * C, False),
    "heat flow": (
        lambda p: -p.k * dot(grad(p.u), p.n) + p.b,
        {"boundary": "right"},
        B - K * C * 2.5,
        True,
    ),
    "radiation": (lambda p: p.k * p.u**2 * p.domain.ds("right"), {}, K * C**2 * 19 / 3, False),
}


@pytest.mark.parametrize("name", READINGS)
def test_a_reading_has_its_closed_form(plate, name):
    what, place, expected, affine = READINGS[name]
    sensors = plate.sensor(what(plate), **place)
    assert sensors.affine == affine
    for state in (plate.state, Factors(plate.state.whole())):
        np.testing.assert_allclose(
            sensors.read(state, THETA, T).whole(), [2 * expected], 1e-11, 1e-11
        )


def test_a_flux_on_quadrilaterals():
    p = Plate("quadrilateral")
    read = p.sensor(-p.k * dot(grad(p.u), p.n), at=(0.3, 0.0)).read(p.state, THETA).whole()
    np.testing.assert_allclose(read, [2 * K * C * 0.3])


def test_among_many_readings_the_factors_stay_thin_and_the_order_stays(plate):
    plate.model.sensor("square", plate.b * plate.u**2, **INSIDE)
    plate.model.sensor("slope", plate.u.dx(0), **INSIDE)
    points = [Sensor(f"p{i}", at=(i / 10, 0.6)) for i in range(8)]
    modes = random_modes(plate.model.layout, 2, len(THETA))
    state = Factors(modes.V, modes.Z)
    assert plate.model.sensors([Sensor("slope"), *points]).read(state, THETA).right is state.right
    plain = plate.model.sensors(points).read(state, THETA).whole()
    expected = np.insert(plain, 1, B * plain[3] ** 2, axis=0)
    listed = [points[0], Sensor("square"), *points[1:]]
    found = plate.model.sensors(listed).read(state, THETA)
    assert found.right.shape[1] == 4
    np.testing.assert_allclose(found.whole(), expected)
    for some in (listed[:2], listed):
        found = plate.model.sensors([*some, Sensor("all", field=True)]).read(state, THETA)
        own = expected[: len(some) * (MPI.COMM_WORLD.rank == 0)]
        np.testing.assert_allclose(found.whole(), np.vstack([own, state.whole()]))
        assert found.right.shape[1] <= 5


@pytest.mark.parametrize("name", ["flux", "gain and offset", "log", "radiation"])
def test_the_linearisation_gives_a_small_change(plate, name):
    sensors = plate.sensor(READINGS[name][0](plate), **READINGS[name][1])
    change = plate.state.left
    x = np.full(len(change), 2.0) if name == "radiation" else 3 * change[:, 0]
    pair = sensors.read(Factors(x[:, None] + change * [0, 1e-6]), THETA[[4, 4]], T).whole()
    linear = sensors.linearised(sensors.tangent(T, x, THETA[4]))
    slope = MPI.COMM_WORLD.allreduce(linear.transposed(np.eye(1))[:, 0] @ change[:, 0])
    assert slope == pytest.approx(np.diff(pair[0])[0] / 1e-6, rel=0.02 if name == "log" else 1e-5)


@pytest.mark.parametrize(
    "at, message",
    [((0.3, 0.6), "not on the boundary"), ((1, 1), "at a corner"), ((2, 0), "outside")],
)
def test_a_normal_needs_a_point_on_a_side(plate, at, message):
    with pytest.raises(InputError, match=message) as caught:
        plate.sensor(dot(grad(plate.u), plate.n), at=at)
    assert caught.value.key == "observations.sensors[0].at"


@pytest.mark.filterwarnings("error")
def test_a_reading_that_is_not_finite_spoils_no_other_particle(plate):
    readings = plate.sensor(ufl.ln(plate.u - 1), **INSIDE).read(plate.state, THETA, T).whole()
    assert np.isfinite(readings[0]).tolist() == [True] * 8 + [False]
