"""Terms without factors in a kept basis: against closed forms, and the cells that they take."""

import numpy as np
import pytest
from implicit_tools import LOW, Particles, line, square
from scipy.special import erfc

from dlr_hpc.kernels import _native

# isort: split
import ufl
from ufl import dot, dx, grad

pytestmark = pytest.mark.mpi


@pytest.fixture
def assembled(monkeypatch):
    """The cells times particles of each call of the element loop."""
    counts, add = [], _native.add_elements
    monkeypatch.setattr(
        _native, "add_elements", lambda *a: counts.append(len(a[2]) * a[-1].shape[1]) or add(*a)
    )
    return counts


def test_a_sampled_reaction_follows_its_closed_form_on_few_cells(comm, assembled):
    """``u_t = −a exp(b u)`` at each point, so ``exp(−b u)`` grows at the rate ``a b``."""
    model, x = square(comm, 24)
    a, b = model.parameter("a"), model.parameter("b")
    model.equation((model.u_t + a * ufl.exp(b * model.u)) * model.v * dx(degree=2))
    model.initial(x[0] * x[1])
    theta = np.random.default_rng(0).uniform(0.5, 1.5, (200, 2))
    particles = Particles(model, theta, LOW, [(0.5, 0.75)], std=1e-3, step=0.02, adaptive=False)
    (a, b), found = theta.T, particles.readings(0.4)[0, 0]
    np.testing.assert_allclose(found, -np.log(np.exp(-0.375 * b) + 0.4 * a * b) / b, atol=3e-4)
    # A full-order step assembles every particle at least five times.
    assert comm.allreduce(sum(assembled)) < 20 * 200 * 2 * 24**2
    assert 0 < particles.stepper.sampling_error <= 1e-3


@pytest.mark.parametrize("odd", [7, 31])
def test_a_term_that_only_one_particle_has_is_not_missed(comm, odd):
    """That one follows ``u_t = 1 + u²``, and the others ``u_t = 1``."""
    model, _ = line(comm, 30)
    u, a, b = model.u, model.parameter("a"), model.parameter("b")
    model.equation(
        (model.u_t - 1 - ufl.conditional(abs(a) < 1e-9, abs(u) * u, b * 1e-30 * u)) * model.v * dx
    )
    theta = np.random.default_rng(0).standard_normal((60, 2))
    theta[odd] = 0.0
    found = Particles(model, theta, LOW, std=1e-3).readings(1.0)[0, 0]
    np.testing.assert_allclose(found, np.where(np.arange(60) == odd, np.tan(1), 1), atol=2e-4)


def test_a_field_takes_few_cells_and_gives_each_particles_own_solution(comm, assembled):
    model, _ = square(comm, 30)
    u, v, g = model.u, model.v, model.random_field("g", std=0.5, length=0.7, modes=4)
    model.equation(model.u_t * v * dx + ufl.exp(g) * dot(grad(u), grad(v)) * dx(degree=2))
    model.dirichlet(ufl.sin(10 * model.t), on=lambda x: x[0] == 0)
    theta, points = np.random.default_rng(0).standard_normal((300, 4)), [(0.2, 0.3), (0.5, 0.8)]
    time = {"std": 1e-3, "step": 0.02, "adaptive": False}
    found = Particles(model, theta, LOW, points, method="smoother", **time).readings(0.1)
    assert comm.allreduce(sum(assembled)) < 0.6 * 300 * 2 * 30**2
    whole = Particles(model, theta[-8:], "full", points, **time).readings(0.1)
    np.testing.assert_allclose(found[..., -8:], whole, atol=2e-4)


def strides(particles, times):
    """The readings of a pass through data at these times, (times, points, particles)."""
    stepper, t, readings = particles.stepper, 0.0, []
    stepper.expect(np.full(len(particles.sensors.keys), 1e3), len(times))
    while t < times[-1]:
        t, some = stepper.stride(t, times[times > t], particles.theta, particles.sensors)
        readings.extend(some)
    return np.array(readings)


THETA, TIMES = np.geomspace(0.3, 3, 20)[:, None], np.linspace(0.001, 0.01, 10)


def suddenly_heated(comm):
    """The largest error of its readings."""
    model, _ = line(comm, 400, degree=2)
    model.dirichlet(1.0, on=lambda x: x[0] == 0)
    k, u, v = model.parameter("k"), model.u, model.v
    model.equation((model.u_t * v + k * u.dx(0) * v.dx(0)) * dx)
    particles = Particles(model, THETA, LOW, [0.02, 0.1], method="smoother")
    exact = erfc(np.array([[0.02], [0.1]]) / np.sqrt(4 * TIMES[:, None, None] * THETA.T))
    return abs(strides(particles, TIMES) - exact).max()


def test_a_sudden_start_follows_its_closed_form(comm):
    assert suddenly_heated(comm) < 1e-4
