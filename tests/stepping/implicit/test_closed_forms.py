"""Particles against solutions that are known, at full order and in a kept basis."""

import numpy as np
import pytest
from aquifer import WELLS, graded_line, korendijk, theis
from implicit_tools import LOW, Particles, line, square
from scipy.integrate import quad
from scipy.special import j0, j1, y0, y1

# isort: split
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

from dlr_hpc import InputError, WeakForm
from dlr_hpc.stepping.implicit import full_order

RANKS = ["full", LOW]
MINUTES = (0.1, 1.0, 10.0, 100.0, 830.0)


def wide_prior(particles):
    return [200, 1e-4] * 10 ** (np.random.default_rng(0).standard_normal((particles, 2)) / 2)


def theis_errors(comm, theta, rank):
    """Each particle's, over its largest drawdown."""
    found = Particles(korendijk(comm), theta, rank, WELLS.values()).readings(*MINUTES)
    exact = np.array([[theis(*theta.T, r, t) for r in WELLS.values()] for t in MINUTES])
    return abs(found - exact).max(axis=(0, 1)) / abs(exact).max(axis=(0, 1))


@pytest.mark.parametrize("rank", ["full", pytest.param(LOW, marks=pytest.mark.slow)])
def test_each_particle_of_a_wide_prior_follows_theis(comm, rank):
    assert theis_errors(comm, wide_prior(200), rank).max() < 0.005


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("others", [[], [[2e4, 1e-6], [2, 1e-2]]], ids=["alone", "with extremes"])
def test_a_particle_follows_theis_whoever_runs_beside_it(comm, rank, others):
    assert theis_errors(comm, np.array([[463, 1.8e-4], *others]), rank)[0] < 0.005


@pytest.mark.mpi
def test_on_a_large_mesh_particles_share_w_or_are_factorised_alone(comm, monkeypatch):
    monkeypatch.setitem(full_order._SMALL_MESH, 1, 0)
    alone, original = [], full_order.Alone.linearise
    monkeypatch.setattr(full_order.Alone, "linearise", lambda *a: alone.append(original(*a)))
    theta = np.array([[200, 1e-4], [300, 2e-4], [150, 1e-4], [1e4, 1e-5]])
    assert theis_errors(comm, theta, "full").max() < 0.005
    assert alone


@pytest.mark.parametrize("rank", RANKS)
def test_a_semi_implicit_particle_does_not_depend_on_the_others(comm, rank):
    def head(*others):
        theta, time = [[463, 1.8e-4], *others], {"scheme": "semi-implicit", "step": 1.0}
        particles = Particles(korendijk(comm), theta, rank, [30.0], **time).until(20.0)
        assert particles.times == list(range(21))
        return particles.readings(20.0)[0, 0, 0]

    assert head(*wide_prior(50)) == pytest.approx(head(), rel=1e-10 if rank == "full" else 1e-3)
    assert head() == pytest.approx(theis(463, 1.8e-4, 30, 20), rel=0.005)


def manufactured(comm, terms, boundary=None):
    """Its solution is quadratic in x, so that the mesh adds no error. The left side moves."""
    model, x = square(comm, 4, degree=2)
    u, v, t, k = model.u, model.v, ufl.variable(model.t), model.parameter("k")

    def solution(library, x, t):
        return 1 + 0.3 * library.sin(5 * t) * (1 + x[0] ** 2) + 0.2 * library.cos(3 * t) * x[1]

    exact, rule = solution(ufl, x, t), {"degree": 10}
    F = (model.u_t - ufl.diff(exact, t)) * v * dx(**rule)
    F += (k * dot(grad(u - exact), grad(v)) + (terms(u) - terms(exact)) * v) * dx(**rule)
    if boundary:
        F += (boundary(u) - boundary(exact)) * v * ufl.ds(**rule)
    model.equation(F)
    model.initial(exact)
    model.dirichlet(exact, on=lambda x: x[0] < 1e-9)
    return model, lambda point, t: solution(np, point, t)


PROBLEMS = {
    "diffusion": (1.0, lambda u: 0 * u, None),
    "advection": (0.01, lambda u: u.dx(0), None),
    "reaction": (1.0, lambda u: 1000 * u**2, None),
    "radiation": (1.0, lambda u: 0 * u, lambda u: u**4),
}
POINTS = [(0.3, 0.4), (0.6, 0.9), (1.0, 0.2)]


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.slow
def test_the_order_is_two_with_moving_boundaries_and_uneven_steps(comm, name, rank):
    k, *terms = PROBLEMS[name]
    model, exact = manufactured(comm, *terms)
    errors = []
    # The reaction damps within 0.0005, and longer steps err less than the order says.
    longest = 1e-4 if name == "reaction" else 0.02
    for step in (longest, longest / 2, longest / 4):
        pairs = np.arange(1, round(10 * longest / step) + 1) * 1.4 * step
        stops = np.sort(np.r_[pairs - 0.4 * step, pairs]).tolist()
        particles = Particles(model, [k], rank, POINTS, 1e-9, step=np.inf, adaptive=False)
        found = particles.until(*stops).readings(stops[-1])[0, :, 0]
        assert particles.times[1:] == stops
        errors.append(np.linalg.norm(found - [exact(point, stops[-1]) for point in POINTS]))
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.2)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.35)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["advection", "reaction", "radiation"])
@pytest.mark.parametrize("rank", RANKS)
def test_stiff_terms_run_at_a_long_fixed_step(comm, name, rank):
    k, *terms = PROBLEMS[name]
    model, exact = manufactured(comm, *terms)
    particles = Particles(model, [[k], [2 * k]], rank, POINTS, step=0.02, adaptive=False)
    found = particles.readings(1.0)[0]
    assert len(particles.times) == 51
    assert abs(found.T - [exact(point, 1.0) for point in POINTS]).max() < 2e-3


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("rule", [{}, {"scheme": "vertex", "degree": 1}], ids=["gauss", "nodes"])
@pytest.mark.parametrize(
    "time", [{}, {"step": 0.02, "adaptive": False}, {"step": 0.0045, "adaptive": False}]
)
def test_a_reaction_far_faster_than_the_step_decays_as_it_should(comm, rank, rule, time):
    model, _ = line(comm, 4)
    rate = model.parameter("rate")
    model.equation((model.u_t + rate * model.u**2) * model.v * dx(**rule))
    model.initial(1.0)
    found = Particles(model, [[1000.0], [500.0]], rank, **time).readings(0.18)[0, 0]
    assert found == pytest.approx(1 / (1 + np.array([180, 90])), rel=0.05 if time else 0.02)


@pytest.mark.mpi
@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("kind", ["by region", "inside a function"])
def test_an_uncertain_capacity_that_varies_in_space(comm, rank, kind):
    """With a source equal to the capacity, u = t whatever that is; with another, heat adds up."""
    model, x = line(comm, 2 if comm.size == 3 else 20)
    a, b = model.parameter("a"), model.parameter("b")
    capacity = ufl.conditional(x < 0.5, a, b) if kind == "by region" else ufl.exp(a * x) + b
    u, v = model.u, model.v
    model.equation((capacity * model.u_t * v + 1e4 * u.dx(0) * v.dx(0) - v) * dx(degree=8))
    theta = np.random.default_rng(0).uniform(0.2, 3.0, (20, 2))
    a, b = theta.T
    stored = (a + b) / 2 if kind == "by region" else np.expm1(a) / a + b
    assert Particles(model, theta, rank).readings(2.0)[0, 0] == pytest.approx(2 / stored, rel=2e-3)
    with pytest.raises(InputError, match=r'time\.scheme = "implicit"'):
        Particles(model, theta, rank, scheme="explicit", step=1e-9)


def slug_head(T, S, t, radius):
    """Over its start, after Cooper, Bredehoeft and Papadopulos (1967)."""

    def integrand(log):
        u = np.exp(log)
        delta = (u * j0(u) - 2 * S * j1(u)) ** 2 + (u * y0(u) - 2 * S * y1(u)) ** 2
        return np.exp(-T * t / radius**2 * u**2 / S) / delta

    return 8 * S / np.pi**2 * quad(integrand, -15, 5, limit=200)[0]


@pytest.mark.parametrize("rank", RANKS)
def test_a_well_that_stores_water_itself(comm, rank):
    radius, days = 0.076, np.array([3, 10, 30, 60]) / 86400
    grid = graded_line(comm, radius, 500, 400)
    model = WeakForm(fem.functionspace(grid, ("Lagrange", 1)))
    h, v, r = model.u, model.v, ufl.SpatialCoordinate(grid)[0]
    T, S = model.parameter("T"), model.parameter("S")
    model.equation(
        (S * model.u_t * v + T * h.dx(0) * v.dx(0)) * 2 * np.pi * r * dx
        + ufl.conditional(r < 1, np.pi * radius**2, 0) * model.u_t * v * ufl.ds
    )
    model.initial(lambda x: 1.0 * (x[0] < 1.001 * radius))
    theta = wide_prior(10) * [0.1, 5]
    found = Particles(model, theta, rank, [radius]).readings(*days)[:, 0]
    exact = [[slug_head(*own, t, radius) for own in theta] for t in days]
    np.testing.assert_allclose(found, exact, atol=2e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("path", ["batched", "sharing W", "kept basis"])
def test_a_soft_nonlinear_particle_beside_stiff_ones(comm, path, monkeypatch):
    """By Kirchhoff's transform, the steady ``k exp(u/10) u'`` has a closed form."""
    if path == "sharing W":
        monkeypatch.setitem(full_order._SMALL_MESH, 1, 0)
    model, _ = line(comm, 40)
    k, u, v = model.parameter("k"), model.u, model.v
    model.equation(((model.u_t - 1) * v + k * ufl.exp(u / 10) * u.dx(0) * v.dx(0)) * dx(degree=2))
    model.dirichlet(0.0)
    rank, theta = LOW if path == "kept basis" else "full", np.array([[1e-3], [10], [11]])
    early, steady = Particles(model, theta, rank, std=0.05).readings(1.0, 1e3)[:, 0]
    assert early[0] == pytest.approx(1, rel=2e-3)
    assert steady == pytest.approx(10 * np.log1p(1 / (80 * theta[:, 0])), rel=2e-3)
