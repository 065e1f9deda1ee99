"""Long implicit steps are stable, and explicit ones that would not be are refused."""

import re
from copy import deepcopy
from unittest.mock import patch

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from weak_form_tools import largest, march, space, started, unit_domain

# isort: split
import ufl
from ufl import dot, dx, grad

from dlr_hpc.draws import normal_by_key
from dlr_hpc.errors import RunError
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.fem.weak_form import WeakForm
from dlr_hpc.stack import MPI
from dlr_hpc.stepping.implicit import preconditioner

CELLS = 40
ranks = pytest.mark.parametrize("rank", [40, "full"])


def rod(comm, conductivity, loss=False):
    """Heat in an insulated rod, with the conductivity given by (model, x, a, b)."""
    domain = unit_domain(comm, "interval", CELLS)
    model = WeakForm(space(domain), domain)
    u, v, x = model.u, model.v, ufl.SpatialCoordinate(domain.mesh)[0]
    a, b = model.parameter("a"), model.parameter("b")
    F = (model.u_t * v + conductivity(model, x, a, b) * dot(grad(u), grad(v))) * dx
    model.equation(F + b * u * v * domain.ds("right") if loss else F)
    model.initial(lambda x: np.cos(np.pi * x[0]) + 0.1 * np.cos(CELLS * np.pi * x[0]))
    return model


def sloped(model, x, a, b):
    return a + b * (x - 0.5) + 0.1 * x * a * b


def plain(model, x, a, b):
    return a


@pytest.fixture(scope="module")
def sloped_rod():
    return rod(MPI.COMM_WORLD, sloped)


@ranks
@given(st.lists(st.tuples(st.floats(0.1, 10), st.floats(-1.5, 1.5)), min_size=8, max_size=8))
def test_no_particle_grows_after_any_move(sloped_rod, rank, draws):
    layout = sloped_rod.layout
    moves = np.array([(a, slope * min(a, 1)) for a, slope in draws]).reshape(2, 4, 2)
    stepper = started(sloped_rod, moves[0], 1.0, rank=rank)
    rough = normal_by_key(layout.keys, 0, "rough")[:, None]
    for theta in moves:
        stepper.start(t := 0.0, Factors(rough.copy(), np.ones((4, 1))), theta)
        while t < 25:
            t = stepper.step(t, 25.0, theta)
        assert largest(layout.comm, stepper.ensemble.state.whole()) < 3


@pytest.mark.mpi
def test_small_moves_cost_no_factorisation(sloped_rod):
    moves = [1.0, 0.2] + 0.05 * np.random.default_rng(0).standard_normal((20, 200, 2))
    fit = preconditioner.Preconditioner.fit
    with patch.object(
        preconditioner.Preconditioner, "fit", autospec=True, side_effect=fit
    ) as factorise:
        stepper = started(sloped_rod, moves[0], 1.0, rank=40)
        for t, theta in enumerate(moves):
            stepper.step(t, t + 1.0, theta)
    assert factorise.call_count == 1


@pytest.mark.parametrize("scheme", ["explicit", "semi-implicit", "implicit"])
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.mpi
def test_a_diffusivity_that_is_negative_somewhere_is_refused(sloped_rod, first, scheme):
    sound = np.tile([1.0, 0.0], (50, 1))
    theta = sound.copy()
    theta[7, 1] = 2.2
    stepper = None if first else started(sloped_rod, sound, 1e-5, scheme)
    with pytest.raises(RunError, match=r"not positive everywhere for 1 of 50 particles.* 7,"):
        stepper.step(0.0, 1e-5, theta) if stepper else started(sloped_rod, theta, 1e-5, scheme)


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
    with pytest.raises(RunError, match='scheme = "implicit"') as refusal:
        march(model, theta, 1, 1.01 * limit, "explicit")
    advice = float(re.search(r"Set time.step = (\S+),", str(refusal.value))[1])
    assert 0.8 * limit < advice < limit


@pytest.mark.mpi
def test_an_explicit_step_is_refused_once_the_particles_outgrow_it(comm):
    stepper = started(rod(comm, plain, loss=True), np.array([[1.0, 0.0]]), 1e-4, "explicit")

    def go_on(t, conductivity):
        for _ in range(40):
            t = stepper.step(t, 1.0, np.array([[conductivity, 0.0]]))
        return t

    t = go_on(0.0, 3.0)
    with pytest.raises(RunError, match="stiffest particle must be under"):
        go_on(t, 3.2)


def channel(comm, growth, diffusivity=0.01):
    domain = unit_domain(comm, "interval", CELLS)
    model = WeakForm(space(domain), domain)
    u, v = model.u, model.v
    change = model.u_t + model.parameter("speed") * u.dx(0) - growth * u
    model.equation((change * v + diffusivity * u.dx(0) * v.dx(0)) * dx)
    model.initial(lambda x: np.exp(-400 * (x[0] - 0.2) ** 2))
    model.dirichlet(0.0, on="left")
    return model


def test_a_step_too_long_for_the_flow_is_refused_and_the_advice_works(comm):
    """Euler's step of central differences is stable up to 2 diffusivity / speed²."""
    model, theta = channel(comm, 0.0, 0.002), [[0.2], [0.3], [1.0]]
    with pytest.raises(RunError, match="unstable for the advection") as refusal:
        march(model, theta, 1, 0.02, "explicit")
    advice = float(re.search(r"Set time.step = (\S+) or less", str(refusal.value))[1])
    assert 0.25 * 0.004 < advice < 2 * 0.004
    assert largest(comm, march(model, theta, round(0.6 / advice), advice, "explicit")) < 1.2


@ranks
def test_an_implicit_step_is_never_too_long_for_the_flow(comm, rank):
    X = march(channel(comm, 0.0), [[0.2], [0.3], [1.0]], 20, 0.1, rank=rank)
    assert largest(comm, X) < 1


@pytest.mark.parametrize("scheme", ["explicit", "semi-implicit", "implicit"])
@pytest.mark.mpi
def test_growth_that_the_equation_has_is_no_instability(comm, scheme):
    assert largest(comm, march(channel(comm, 20.0), [0.1], 40, 0.01, scheme)) > 500


@ranks
def test_a_stiff_robin_term_is_stable(comm, rank):
    X = march(rod(comm, plain, loss=True), [[0.01, 1e3], [0.01, 1e4]], 100, 0.1, rank=rank)
    assert largest(comm, X) < 1


@ranks
def test_strong_cross_diffusion_is_stable(comm, rank):
    domain = unit_domain(comm, "interval", 10)
    model = WeakForm(space(domain, shape=(3,)), domain)
    u, v = model.u.dx(0), model.v.dx(0)
    model.equation((dot(model.u_t, model.v) + 0.1 * dot(u, v) + sum(u) * sum(v)) * dx)
    model.initial(lambda x: np.cos(5 * np.pi * x[0]))
    assert largest(comm, march(model, [], 20, 0.1, rank=rank)) < 1e-3


VARYING = {
    "time": lambda model, x, a, b: a + 100 * b * model.t,
    "state": lambda model, x, a, b: a + 9 * b * ufl.exp(-9 * model.u**2),
    "field": lambda model, x, a, b: ufl.exp(a + 3 * b * ufl.sin(6 * x)),
    "parts of both signs": lambda model, x, a, b: -a + b * (9 + model.u),
}


@ranks
@pytest.mark.parametrize("kind", VARYING)
def test_long_steps_are_stable_when_the_diffusivity_varies(comm, kind, rank):
    theta = np.random.default_rng(0).uniform(0.3, 1.0, (30, 2))
    X = march(rod(comm, VARYING[kind]), theta, 60, 0.05, rank=rank)
    spreads = [largest(comm, X[:, p]) for p in range(len(theta))]
    assert max(spreads) < 0.7


def leaves(tree):
    for value in tree.values():
        yield from leaves(value) if isinstance(value, dict) else [value]


@ranks
@pytest.mark.parametrize("conductivity", [sloped, VARYING["state"]])
@pytest.mark.mpi
def test_a_restored_stepper_goes_on_alike(comm, conductivity, rank):
    model = rod(comm, conductivity)
    theta = np.random.default_rng(0).uniform(0.6, 1.0, (30, 2))
    first, second = (started(model, theta, 0.01, rank=rank) for _ in range(2))
    t = first.step(0.0, 1.0, theta)
    rows, shared = deepcopy(first.snapshot())
    for value in leaves(shared):
        np.testing.assert_array_equal(value, comm.bcast(value))
    second.restore(rows, shared)
    assert first.step(t, 1.0, 1.05 * theta) == second.step(t, 1.0, 1.05 * theta)
    states = [stepper.ensemble.state.whole() for stepper in (first, second)]
    np.testing.assert_allclose(*states, rtol=1e-12, atol=1e-12)
