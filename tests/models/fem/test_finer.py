"""The same model at the next polynomial degree."""

import numpy as np
import pytest
from mesh_samples import mixed_unknowns
from weak_form_tools import largest, space, started, unit_domain

# isort: split
import ufl
from dolfinx import fem

from dlr_hpc import WeakForm
from dlr_hpc.settings import SensorSettings as Sensor

pytestmark = pytest.mark.mpi


def rod(comm, V=None):
    """Its slowest mode fades above a straight line. The mass is lumped."""
    domain = unit_domain(comm, "interval", 6)
    model = WeakForm(V(domain) if V else space(domain), domain)
    u, v, k = model.u, model.v, model.parameter("k")
    model.equation(
        model.u_t * v * ufl.dx(scheme="vertex", degree=1) + k * u.dx(0) * v.dx(0) * ufl.dx
    )
    return model, k


@pytest.mark.slow
def test_its_readings_converge_to_the_closed_form(comm):
    model, k = rod(comm)
    model.initial(lambda x: 2 * x[0] + np.sin(np.pi * x[0]))
    model.dirichlet(0.0, on="left")
    model.dirichlet(k, on="right")
    model.sensor("heat", model.u * ufl.dx)
    model.sensor("flux", -k * model.u.dx(0), at=0.0)
    listed, theta = [Sensor("heat"), Sensor("flux"), Sensor("u", at=0.4)], np.array([[2.0]])
    fade, errors = np.exp(-0.1 * np.pi**2), []
    exact = [1 + 2 / np.pi * fade, -2 * (2 + np.pi * fade), 0.8 + np.sin(0.4 * np.pi) * fade]
    for degree in (1, 2, 3):
        stepper = started(model, theta, 5e-4, "implicit", adaptive=False)
        for n in range(100):
            stepper.step(n * 5e-4, (n + 1) * 5e-4, theta)
        readings = model.sensors(listed).read(stepper.ensemble.state, theta).whole()[:, 0]
        errors.append(np.linalg.norm(readings - exact))
        refined = model.finer()
        assert refined.how == f"degree {degree + 1}"
        model = refined.model
    assert errors[0] > errors[1] > 50 * errors[2] and errors[2] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["vector", "mixed"])
def test_an_uncertain_start_and_a_whole_fields_readings_stay_the_same(comm, kind):
    domain = unit_domain(comm, "triangle", 3)
    model = WeakForm(
        space(domain, 1, (2,)) if kind == "vector" else mixed_unknowns(domain.mesh).space
    )
    model.equation(ufl.inner(model.u_t + model.parameter("k") * model.u, model.v) * ufl.dx)
    model.initial(lambda x: 1 + x[0], std=0.5, length=0.4, modes=3)
    listed = [Sensor("at", at=(0.3, 0.45), quantity="u1"), Sensor("all", field=True)]
    theta, found = np.ones((5, 1)), []
    for each in (model, fine := model.finer().model):
        start = each.discretise().initial_state(0.0, theta, np.random.default_rng(0))
        found.append((sensors := each.sensors(listed)).read(start, theta).whole())
    assert fine.layout.size > 1.9 * model.layout.size and found[0].std(axis=1).min(initial=1) > 0.01
    assert largest(comm, found[0] - found[1]) < 1e-12
    adjoint = comm.allreduce((sensors.transposed(found[1]) * start.whole()).sum())
    assert adjoint == pytest.approx(comm.allreduce((found[1] ** 2).sum()))


def test_there_is_none_if_it_would_be_another_model(comm):
    assert rod(comm, lambda d: fem.functionspace(d.mesh, ("DG", 1)))[0].finer() is None
    model, _ = rod(comm)
    for end in (0, 1):
        model.dirichlet(end, on=lambda x: x[0] == end)  # noqa: B023
    assert model.finer() is None


def test_for_one_row_of_parameters_it_has_one_matrix_and_the_same_readings(comm):
    model, k = rod(comm)
    loss, u, v = model.parameter("loss"), model.u, model.v
    model.equation(((model.u_t + loss * u - k**2) * v + k * u.dx(0) * v.dx(0)) * ufl.dx)
    model.dirichlet(loss, on="left")
    theta, readings = np.array([[2.0, 3.0]]), []
    for fine, matrices in (model.finer().model, 2), (model.finer(theta).model, 1):
        stepper = started(fine, theta, 0.01, "implicit", adaptive=False)
        stepper.step(0.0, 0.01, theta)
        assert len(stepper.equation.linear.operators.matrices) == matrices
        sensors = fine.sensors([Sensor("u", at=0.4)])
        readings.append(sensors.read(stepper.ensemble.state, theta).whole())
    np.testing.assert_allclose(*readings, rtol=1e-10)
