"""W: stable for every particle, close to what they need, and the same after a restart."""

import re

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from weak_form_tools import largest, march, space, unit_domain

# isort: split
import ufl
from ufl import dot, dx, grad

from dlr_hpc.draws import normal_by_key
from dlr_hpc.errors import RunError
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.fem.weak_form import WeakForm
from dlr_hpc.settings import TimeSettings
from dlr_hpc.stack import MPI

CELLS = 40


def rod(comm, conductivity, step=0.01, scheme="semi-implicit", loss=False):
    """Heat in an insulated rod, with the conductivity given by (model, x, a, b)."""
    domain = unit_domain(comm, "interval", CELLS)
    model = WeakForm(space(domain), domain)
    u, v, x = model.u, model.v, ufl.SpatialCoordinate(domain.mesh)[0]
    a, b = model.parameter("a"), model.parameter("b")
    F = (model.u_t * v + conductivity(model, x, a, b) * dot(grad(u), grad(v))) * dx
    model.equation(F + b * u * v * domain.ds("right") if loss else F)
    model.initial(lambda x: np.cos(np.pi * x[0]) + 0.1 * np.cos(CELLS * np.pi * x[0]))
    model.configure(TimeSettings(step=step, scheme=scheme))
    return model


def sloped(model, x, a, b):
    return a + b * (x - 0.5) + 0.1 * x * a * b


def plain(model, x, a, b):
    return a


def reference_conductivity(comm, model, metric, step=0.01):
    """Read from W, for a uniform one: the finest wave is an eigenvector of M and of A."""
    x = model.function(np.zeros(model.layout.local_size))
    x.interpolate(lambda x: np.cos(CELLS * np.pi * x[0]))
    wave = x.x.array[: model.layout.local_size, None]
    energy = comm.allreduce(float(np.vdot(wave, metric.apply(wave))))
    return (energy - 1 / 3) / (step * 4 * CELLS**2)


def test_the_reference_covers_a_wide_ensemble_and_follows_it_down(comm):
    model = rod(comm, plain, loss=True)
    metric = model.metric()
    theta = np.column_stack([np.random.default_rng(0).lognormal(0, 0.8, 200), np.zeros(200)])
    for _ in range(30):
        metric.adapt(theta)
        assert theta[:, 0].max() <= 1.8 * reference_conductivity(comm, model, metric)
        theta[:, 0] = 0.5 + 0.7 * (theta[:, 0] - 0.5)
    assert reference_conductivity(comm, model, metric) <= 1.25 * 0.5 * 1.001
    assert metric.factorisations < 12


@pytest.fixture(scope="module")
def sloped_rod():
    return rod(MPI.COMM_WORLD, sloped, step=1.0)


@given(st.lists(st.tuples(st.floats(0.1, 10), st.floats(-1.5, 1.5)), min_size=8, max_size=8))
def test_no_particle_grows_after_any_move(sloped_rod, draws):
    model, comm = sloped_rod, sloped_rod.layout.comm
    metric = model.metric()
    for theta in np.array([(a, slope * min(a, 1)) for a, slope in draws]).reshape(2, 4, 2):
        metric.adapt(theta)
        X = np.tile(normal_by_key(model.layout.keys, 0, "rough")[:, None], (1, 4))
        for _ in range(25):
            model.advance(0.0, 1.0, X, theta, metric)
        assert largest(comm, X) < 3


@pytest.mark.mpi
def test_small_moves_cost_no_factorisation(comm, sloped_rod):
    metric, rng = sloped_rod.metric(), np.random.default_rng(0)
    for _ in range(20):
        metric.adapt([1.0, 0.2] + 0.05 * rng.standard_normal((200, 2)))
    assert metric.factorisations == 1


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.mpi
def test_a_diffusivity_that_is_negative_somewhere_is_refused(sloped_rod, first):
    metric, theta = sloped_rod.metric(), np.tile([1.0, 0.0], (50, 1))
    if not first:
        metric.adapt(theta)
    theta[7, 1] = 2.2
    with pytest.raises(RunError, match=r"not positive everywhere for 1 of 50 particles"):
        metric.adapt(theta)


def test_the_explicit_limit_is_the_true_one_and_the_advice_works(comm):
    nodes = CELLS + 1
    laplacian = (2 * np.eye(nodes) - np.eye(nodes, k=1) - np.eye(nodes, k=-1)) * CELLS
    lumped = np.eye(nodes) / CELLS
    laplacian[[0, -1], [0, -1]] /= 2
    lumped[[0, -1], [0, -1]] /= 2
    stiffest = 3 * laplacian
    stiffest[-1, -1] += 200
    limit = 2 / scipy.linalg.eigvalsh(stiffest, lumped)[-1]
    theta = np.array([[1.0, 200.0], [3.0, 200.0]])

    model = rod(comm, plain, loss=True)
    assert largest(comm, march(model, theta, 300, 0.99 * limit, "explicit")) < 1.2
    with pytest.raises(RunError, match="semi-implicit") as refusal:
        march(model, theta, 1, 1.01 * limit, "explicit")
    advice = float(re.search(r"Set time.step = (\S+),", str(refusal.value))[1])
    assert 0.8 * limit < advice < limit


@pytest.mark.mpi
def test_an_explicit_step_is_refused_once_the_particles_outgrow_it(comm):
    metric = rod(comm, plain, 1e-4, "explicit", loss=True).metric()
    metric.adapt(np.array([[1.0, 0.0]]))
    metric.adapt(np.array([[3.0, 0.0]]))
    with pytest.raises(RunError, match="unstable"):
        metric.adapt(np.array([[3.2, 0.0]]))


def channel(comm, growth):
    domain = unit_domain(comm, "interval", CELLS)
    model = WeakForm(space(domain), domain)
    u, v = model.u, model.v
    change = model.u_t + model.parameter("speed") * u.dx(0) - growth * u
    model.equation((change * v + 0.01 * u.dx(0) * v.dx(0)) * dx)
    model.initial(lambda x: np.exp(-400 * (x[0] - 0.2) ** 2))
    model.dirichlet(0.0, on="left")
    return model


def test_a_step_too_long_for_the_flow_is_refused_and_the_advice_works(comm):
    model, theta = channel(comm, 0.0), [[0.2], [0.3], [1.0]]
    with pytest.raises(RunError, match="unstable for the advection") as refusal:
        march(model, theta, 1, 0.1)
    advice = float(re.search(r"Set time.step = (\S+) or less", str(refusal.value))[1])
    assert 0.25 * 0.02 < advice < 2 * 0.02
    assert largest(comm, march(model, theta, round(0.6 / advice), advice)) < 1.2


@pytest.mark.mpi
def test_growth_that_the_equation_has_is_no_instability(comm):
    assert largest(comm, march(channel(comm, 20.0), [0.1], 20, 0.01)) > 10


def test_a_stiff_robin_term_is_stable(comm):
    X = march(rod(comm, plain, loss=True), [[0.01, 1e3], [0.01, 1e4]], 100, 0.1)
    assert largest(comm, X) < 1


def test_strong_cross_diffusion_is_stable(comm):
    domain = unit_domain(comm, "interval", 10)
    model = WeakForm(space(domain, shape=(3,)), domain)
    u, v = model.u.dx(0), model.v.dx(0)
    model.equation((dot(model.u_t, model.v) + 0.1 * dot(u, v) + sum(u) * sum(v)) * dx)
    model.initial(lambda x: np.cos(5 * np.pi * x[0]))
    assert largest(comm, march(model, [], 20, 0.1)) < 1e-3


VARYING = {
    "time": lambda model, x, a, b: a + 100 * b * model.t,
    "state": lambda model, x, a, b: a + 9 * b * ufl.exp(-9 * model.u**2),
    "field": lambda model, x, a, b: ufl.exp(a + 3 * b * ufl.sin(6 * x)),
    "parts of both signs": lambda model, x, a, b: -a + b * (9 + model.u),
}


@pytest.mark.parametrize("kind", VARYING)
def test_long_steps_are_stable_when_the_diffusivity_varies(comm, kind):
    theta = np.random.default_rng(0).uniform(0.3, 1.0, (30, 2))
    X = march(rod(comm, VARYING[kind]), theta, 60, 0.05)
    spreads = [largest(comm, X[:, p]) for p in range(len(theta))]
    assert max(spreads) < 0.7


@pytest.mark.parametrize("conductivity", [sloped, VARYING["state"]])
@pytest.mark.mpi
def test_a_restored_metric_goes_on_alike(comm, conductivity):
    model = rod(comm, conductivity)
    theta = np.random.default_rng(0).uniform(0.6, 1.0, (30, 2))
    first, second = model.metric(), model.metric()
    first.adapt(theta)
    state = first.state()
    assert all(np.array_equal(value, comm.bcast(value)) for value in state.values())
    second.restore(state)
    X = model.initial_state(theta, None).rows(slice(None))
    solutions = []
    for metric in (first, second):
        metric.adapt(1.05 * theta)
        metric.follow(0.0, Factors(X), 1.05 * theta)
        solutions.append(metric.solve(X.copy()).copy())
    assert second.factorisations == 1
    np.testing.assert_allclose(*solutions, rtol=1e-12, atol=1e-12)
