"""Variables with no time derivative, and time derivatives in unusual places."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from gallery import GALLERY
from implicit_tools import LOW, Particles, line
from weak_form_tools import largest, unit_domain

from dlr_hpc import Filter, InputError, WeakForm, estimate
from dlr_hpc.linalg.options import default_options
from dlr_hpc.models.fem import compat
from dlr_hpc.settings import SensorSettings
from dlr_hpc.stepping.implicit import full_order

# isort: split
import basix
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

pytestmark = [pytest.mark.mpi, pytest.mark.skipif(compat.OLD, reason="needs DOLFINx 0.9")]
RANKS = pytest.mark.parametrize("rank", ["full", LOW])


class Read(Particles):
    """With the model's own sensors, or some others."""

    def __init__(self, model, theta, rank="full", sensors=None, **options):
        listed = sensors or [
            SensorSettings(**s) for s in model.defaults()["observations"]["sensors"]
        ]
        super().__init__(model, theta, rank, sensors=listed, **options)


def vortex(comm, cells):
    return runpy.run_path(GALLERY / "taylor_green.py")["build"](SimpleNamespace(comm=comm), cells)


def flow(comm, cells, degree=2):
    domain = unit_domain(comm, "triangle", cells)
    parts = [
        basix.ufl.element("P", "triangle", degree, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    model = WeakForm(compat.mixed_space(domain.mesh, parts), domain, ["velocity", "pressure"])
    (u, p), (v, q), nu = (
        ufl.split(model.u),
        ufl.split(model.v),
        model.parameter("nu", median=1, factor=2),
    )
    return model, (nu * inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx


@RANKS
def test_the_vortex_decays_with_second_order_and_starts_with_its_pressure(comm, rank):
    model, nu, errors = vortex(comm, 8), np.array([0.05, 0.1]), []
    for step in (0.5, 0.25, 0.125):
        particles = Read(model, np.c_[nu], rank, std=1e-3, step=step, adaptive=False, end=1.0)
        particles.stepper.settle(0.0, particles.theta)
        assert particles.readings(0.0)[0, 1] == pytest.approx(-0.5, rel=0.07)
        errors.append(particles.readings(1.0)[0, 0, 1])
    assert np.log2(np.divide(*np.diff(errors))) == pytest.approx(2, abs=0.15)
    assert errors[-1] == pytest.approx(0.5**0.5 * np.exp(-0.2 * np.pi**2), rel=0.01)


@pytest.mark.parametrize("rank", ["full", 2])
def test_a_flow_stays_free_of_divergence_through_truncations_and_analyses(comm, rank):
    model = vortex(comm, 4)
    stream = Filter(model, filter={"rank": rank, "particles": 10}, time={"step": 0.05})
    for t in (0.1, 0.2):
        stream.assimilate(t, {"probe": 0.65, "gauge": -0.45})
    unknowns, (u, _), (_, q) = model._definition.unknowns, ufl.split(model.u), ufl.split(model.v)
    model.u.x.array[:] = unknowns.function(
        stream._run.cycle.ensemble.state.columns([3])[:, 0]
    ).x.array
    assert largest(comm, unknowns.assemble_vector(div(u) * q * dx)) < 1e-7
    assert stream.result().parameters["viscosity"].mean < 0.08
    if rank != "full":  # with a constant pressure in it, the small equations would be singular
        basis = stream._run.cycle.ensemble.basis
        (weights,) = stream._run.cycle.stepper.equation.floating.values()
        means = comm.allreduce(weights @ basis.matrix.local[basis.norm.layout.blocks[1]])
        assert abs(means).max() < 1e-12


def channel(comm):
    """A plug of water that is pushed from rest. Its pressure is ``(1 − x) du/dt``."""
    model, F = flow(comm, 2)
    speed = model.parameter("speed")
    model.equation(inner(ufl.split(model.u_t)[0], ufl.split(model.v)[0]) * dx + F)
    model.dirichlet([speed * ufl.sin(3 * model.t), 0.0], on="left", variable="velocity")
    model.dirichlet(0.0, on=lambda x: np.isclose(x[1] * (1 - x[1]), 0), variable="velocity_y")
    return model, [SensorSettings("p", (0.0, 0.3), quantity="pressure")]


@RANKS
def test_a_pressure_is_of_second_order_under_a_changing_inflow(comm, rank):
    (model, gauge), errors = channel(comm), []
    for step in (0.05, 0.025):
        particles = Read(model, [[1, 1], [2, 3]], rank, gauge, std=1e-4, step=step, adaptive=False)
        errors.append(particles.readings(0.7)[0, 0] / [3, 9] - np.cos(2.1))
    assert np.log2(np.divide(*errors)) == pytest.approx(2, abs=0.15)


@RANKS
def test_an_exact_gauge_follows_an_inflow_from_rest_in_few_steps(comm, rank):
    model, gauge = channel(comm)
    particles = Read(model, [[1, 1], [2, 1.2]], rank, gauge, std=0.01, end=1.0)
    times = np.array([1e-6, 0.2, 0.5, 1.0])
    found = particles.readings(*times)[:, 0]
    np.testing.assert_allclose(found, np.outer(np.cos(3 * times), [3, 3.6]), atol=1e-3)
    assert len(particles.times) < 300


@RANKS
def test_a_constraint_follows_a_sudden_load_and_an_analysis(comm, rank):
    """``u_t = w − u`` and ``w = gain³ load(t)``."""
    model, _ = line(comm, 2, shape=(2,), names=["u", "w"])
    (u, w), (v, q), gain = model.u, model.v, model.parameter("gain", mean=1.0, std=0.2)
    load = ufl.conditional(model.t < 1, 1.0, 3.0)
    model.equation(((model.u_t[0] + u - w) * v + (w - gain**3 * load) * q) * dx)
    for name in "uw":
        model.sensor(name, at=[0.5], quantity=name, std=0.01)
    found = Read(model, [[1.0], [2.0]], rank, std=1e-3).readings(0.5, 2.0) / [1, 8]
    exact = [[1 - np.exp(-0.5), 1], [3 - np.exp(-2) - 2 * np.exp(-1), 3]]
    np.testing.assert_allclose(found, np.dstack([exact] * 2), 1e-3)
    (stream := Filter(model, filter={"rank": rank, "particles": LOW})).assimilate(0.0, {"w": 1.5})
    cycle = stream._run.cycle
    np.testing.assert_allclose(cycle.predict().mean[1], np.mean(cycle.theta**3), 1e-6)


def test_a_capacity_may_vanish_in_a_part_of_the_domain(comm):
    """The right half passes on at once what the left half holds."""
    model, x = line(comm, 20, degree=2)
    u, v, root = model.u, model.v, 2 * 0.8603335890193798  # a tan a = 1
    model.equation((ufl.conditional(x < 0.5, 1, 0) * model.u_t * v + u.dx(0) * v.dx(0)) * dx)
    model.initial(ufl.conditional(x < 0.5001, ufl.cos(root * x), 0))
    model.dirichlet(0.0, on=lambda x: x[0] > 0.9)
    found = Particles(model, [[]], points=[0.0, 0.75], std=1e-3).readings(0.3)[0, :, 0]
    np.testing.assert_allclose(found, np.exp(-0.3 * root**2) * np.r_[1, np.cos(root / 2) / 2], 0.02)


def test_a_stored_quantity_is_conserved_through_a_melting(comm):
    model, x = line(comm, 20)
    T, v, rule = model.u, model.v, ufl.dx(scheme="vertex", degree=1)
    enthalpy = T + model.parameter("latent") * (1 + ufl.tanh(T / 0.02)) / 2
    model.equation(model.rate(enthalpy) * v * rule + T.dx(0) * v.dx(0) * dx - (1 - x) * v * ufl.ds)
    model.initial(-0.2)
    model.sensor("heat", enthalpy * rule)
    found = Read(model, [[1.0], [3.0]], step=0.05, adaptive=False).readings(0.5, 1.0)[:, 0]
    np.testing.assert_allclose(found, [[0.3, 0.3], [0.8, 0.8]], atol=2e-5)
    with pytest.raises(InputError, match="nothing is conserved"):
        model.equation((T * model.rate(enthalpy) + T) * v * dx)


@RANKS
def test_a_capacity_may_depend_on_the_state_and_stand_under_a_derivative(comm, rank):
    model, x = line(comm, 16, degree=2)
    u, u_t, v, k = model.u, model.u_t, model.v, model.parameter("k")
    rates = np.array([0.5, 1.0, 2.0])
    model.equation((u_t * v + u_t.dx(0) * v.dx(0) + k * u.dx(0) * v.dx(0)) * dx)
    model.initial(ufl.cos(np.pi * x))
    found = Particles(model, np.c_[rates], rank, [0.0], std=1e-3).readings(1.0)[0, 0]
    np.testing.assert_allclose(found, np.exp(-rates * np.pi**2 / (1 + np.pi**2)), 2e-3)
    model.equation((u * u_t - k) * v * dx)
    model.initial(1.0)
    found = Particles(model, np.c_[rates], rank, [0.0], std=1e-3).readings(1.0)[0, 0]
    np.testing.assert_allclose(found, (1 + 2 * rates) ** 0.5, 2e-3)


SOLVERS = {
    "batched": {},
    "shared": {"pc_type": "lu"},
    "fields": {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_velocity_pc_type": "gamg",
        "fieldsplit_pressure_pc_type": "jacobi",
    },
}


@pytest.mark.parametrize(("rank", "solver"), [*(("full", s) for s in SOLVERS), (LOW, "fields")])
def test_poiseuilles_flow_by_each_solver(comm, rank, solver, monkeypatch):
    if solver != "batched":
        monkeypatch.setitem(full_order._SMALL_MESH, 2, 0)
    model, F = flow(comm, 3)
    y = ufl.SpatialCoordinate(model.u.function_space.mesh)[1]
    model.equation(F)
    model.dirichlet([y * (1 - y), 0.0], variable="velocity")
    sensors = [SensorSettings("p", (0.0, 0.3), quantity="pressure")]
    with default_options("dlr_", SOLVERS[solver]):
        particles = Read(model, [[0.5], [1.0], [3.0]], rank, sensors, std=1e-4)
        np.testing.assert_allclose(particles.readings(1.0)[0, 0], [0.5, 1.0, 3.0], 1e-4)
    assert (particles.stepper._W.solver.ksp.getPC().getType() == "fieldsplit") == (
        solver == "fields"
    )


def test_a_singular_or_inconsistent_form_is_refused_by_the_name_of_its_variable(comm):
    def refusal(model, **settings):
        sensors = [{"name": "s", "at": [0.3, 0.3], "quantity": model.layout.names[0], "std": 1}]
        with pytest.raises(InputError) as error:
            estimate(model, observations={"sensors": sensors}, **settings)
        return str(error.value)

    model, F = flow(comm, 4, degree=1)
    model.equation(F)
    model.dirichlet(0.0, variable="velocity")
    assert "does not determine pressure. Use a stable pair" in refusal(model)
    assert "no steps" in refusal(model, time={"scheme": "explicit", "step": 0.1})
    model.dirichlet([1.0, 0.0], on="left", variable="velocity")
    assert "the equation for pressure has no solution" in refusal(model)

    plate = WeakForm(fem.functionspace(model.u.function_space.mesh, ("P", 1, (2,))), names="shift")
    E = plate.parameter("E", median=1e9, factor=2)
    plate.equation(E * inner(ufl.sym(grad(plate.u)), grad(plate.v)) * dx - plate.v[1] * dx)
    plate.dirichlet(0.0, on=lambda x: x[0] + x[1] < 1e-9)
    assert "does not determine shift. Check that boundary conditions" in refusal(plate)
    plate.equation((E * plate.u[0] - 1) * plate.v[0] * dx)
    assert "does not determine shift_y" in refusal(plate)
