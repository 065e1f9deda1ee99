"""The orders of the BUG integrators, and the automatic rank, on problems with known solutions."""

import numpy as np
import pytest
from scipy.linalg import expm
from toy_models import Linear, layout_of, whole

from dlr_hpc import TimeStepper, estimate
from dlr_hpc.ensemble.rank import AutoRank
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.terms import FactoredTerm
from dlr_hpc.settings import FilterSettings, TimeSettings
from dlr_hpc.stepping.explicit.growth import GrowthWatch
from dlr_hpc.stepping.explicit.stepper import ExplicitStepper
from dlr_hpc.stepping.stepper import Dynamics

SIZE, PARTICLES = 30, 24


class Turning(FactoredTerm):
    """``X' = (1 + t) (A X + X Bᵀ)``, which turns both factors and keeps the rank."""

    def __init__(self, layout):
        rng = np.random.default_rng(0)
        A, B = rng.standard_normal((SIZE, SIZE)), rng.standard_normal((PARTICLES, PARTICLES))
        centre = np.eye(PARTICLES) - 1 / PARTICLES
        self.A, self.B = (A - A.T) / 10, centre @ (B - B.T) @ centre / 10
        self.layout, self.rows = layout, layout.keys.astype(int)

    def evaluate(self, t, X, theta):
        return (1 + t) * (self.A[self.rows] @ whole(self.layout, X) + X @ self.B.T)

    def factors(self, t, state, theta):
        L = self.A[self.rows] @ whole(self.layout, state.V)
        return [Factors(L, (1 + t) * state.Z), Factors(state.V, (1 + t) * self.B @ state.Z)]

    def exact(self, X):
        return expm(1.5 * self.A) @ X @ expm(1.5 * self.B).T


def problem(comm, sigma):
    model = Linear(comm, sizes=(SIZE,), weighted=False)
    model.layout = layout_of(comm, (SIZE,), "one process short")
    model.terms = [Turning(model.layout)]
    rng = np.random.default_rng(1)
    V = np.linalg.qr(rng.standard_normal((SIZE, 1 + len(sigma))))[0] * np.r_[1, sigma]
    Z = np.linalg.qr(np.c_[np.ones(PARTICLES), rng.standard_normal((PARTICLES, len(sigma)))])[0]
    return model, Factors(V[model.terms[0].rows], Z), model.terms[0].exact(V @ Z.T)


def stepped(model, start, rank, steps, order=1):
    """A stepper that has reached t = 1."""
    dynamics = Dynamics(model.discretise(), TimeSettings(step=1 / steps, order=order))
    stepper = ExplicitStepper(dynamics, FilterSettings(particles=PARTICLES, rank=rank))
    t, theta = 0.0, np.empty((PARTICLES, 0))
    stepper.start(t, start, theta)
    for _ in range(steps):
        t = stepper.step(t, 1.0, theta)
    return stepper


def error(stepper, exact):
    return np.linalg.norm(whole(stepper.equation.layout, stepper.ensemble.state.whole()) - exact)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("smallest", [1e-1, 1e-12, None], ids=["1e-1", "1e-12", "dense"])
@pytest.mark.mpi
def test_measured_order(comm, order, smallest, monkeypatch):
    # This equation couples the particles, so none can be stepped alone to test its growth.
    monkeypatch.setattr(GrowthWatch, "look", lambda *arguments: None)
    model, start, exact = problem(comm, np.geomspace(1, smallest or 0.1, 5))
    rank = 5 if smallest else "full"
    errors = [error(stepped(model, start, rank, steps, order), exact) for steps in (40, 80)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


class Scattering(FactoredTerm):
    """A residual of high rank that neither Y nor θ foretells."""

    def __init__(self, layout):
        rng = np.random.default_rng(0)
        self.L = rng.standard_normal((SIZE, 12))[layout.keys.astype(int)]
        self.G = rng.standard_normal((PARTICLES, 12))

    def evaluate(self, t, X, theta):
        return self.L @ self.G.T

    def factors(self, t, state, theta):
        return [Factors(self.L, self.G)]


@pytest.mark.mpi
def test_a_step_is_taken_again_until_its_basis_is_large_enough(comm):
    model, start, _ = problem(comm, [1.0])
    model.terms = [Scattering(model.layout)]
    exact = whole(model.layout, start.whole() + model.terms[0].evaluate(0, None, None))
    automatic = stepped(model, start, "auto", 1)
    assert error(automatic, exact) < 1e-10
    assert (automatic.repeated, automatic.ensemble.ranks()) == (1, [13])
    assert error(stepped(model, start, 13, 1), exact) > 1


@pytest.mark.mpi
def test_the_automatic_rank_grows_at_once_and_shrinks_slowly():
    rule, steep = AutoRank(1, 1e-3, 1), np.array([1, 1e-2, 1e-5, 1e-6, 1e-7, 1e-8])
    assert rule.keep(0, np.ones(20), 3, step=1) == 22
    rank = 10
    for step in range(1, 101):
        rank = rule.keep(0, steep, rank, step)
    assert rank == 6
    assert rule.keep(0, 1e9 * steep, 4, step=25) == 4


@pytest.mark.mpi
def test_what_the_sensors_see_of_the_discarded_modes_adds_up():
    rule, sigma = AutoRank(1, 1e-3, 1), np.array([1, 1e-2, 6e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9])
    assert [rule.tolerates(0, sigma, 4, 0.004) for _ in range(3)] == [True, True, False]
    assert rule.keep(0, sigma, 4, step=1) == 5


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("analyses", [1, 4, 100])
def test_small_modes_that_the_sensors_see_are_kept(comm, analyses):
    sizes, names = np.array([1] + [5e-4] * 5), list("abcdef")
    sensors = [{"name": n, "at": i, "std": sizes[i]} for i, n in enumerate(names)]
    model = TimeStepper(
        lambda t, dt, X, p: X + dt * sizes[:, None] * [p[name] for name in names],
        np.zeros(6),
        parameters={name: {"mean": 0, "std": 1} for name in names},
        defaults={"observations": {"sensors": sensors, "interval": 1 / analyses}},
        comm=comm,
    )
    automatic, full = (
        estimate(model, time={"step": 0.01, "end": 1}, filter={"rank": rank, "particles": 50})
        for rank in ("auto", "full")
    )
    for name in names:
        np.testing.assert_allclose(automatic.samples[name], full.samples[name], atol=1e-8)
