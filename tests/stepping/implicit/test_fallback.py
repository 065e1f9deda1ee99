"""A particle that the kept basis cannot solve is solved whole."""

import numpy as np
import pytest
from implicit_tools import LOW, Particles, line

from dlr_hpc.errors import ParticleFailed, SolveFailed
from dlr_hpc.stepping.implicit.galerkin import Galerkin

# isort: split
import ufl

pytestmark = pytest.mark.mpi


def test_a_strongly_nonlinear_steady_problem_follows_its_closed_form(comm):
    """Far from its root the slope of an arctangent all but vanishes, and W is of no use."""
    model, x = line(comm, 6)
    model.equation(
        ufl.atan(model.u - model.parameter("root") * (1 + x)) * model.v * ufl.dx(degree=2)
    )
    roots = np.array([0.1, 0.2, 0.3, 5.0, -40.0])
    found = Particles(model, np.c_[roots], LOW).readings(1.0)[0, 0]
    np.testing.assert_allclose(found, 1.5 * roots, 1e-4)


def test_a_state_that_is_no_guess_gives_way_to_the_models_own(comm):
    model, _ = line(comm, 4)
    model.equation((ufl.ln(model.u) - model.parameter("a")) * model.v * ufl.dx(degree=2))
    model.initial(1.0)
    particles = Particles(model, np.c_[a := [-0.5, 0.0, 0.2, 1.0]], LOW).until(1.0)
    particles.stepper.ensemble.S[:, 0] *= -1  # as an analysis might
    np.testing.assert_allclose(particles.readings(2.0)[0, 0], np.exp(a), 1e-4)


def decaying(comm):
    model, x = line(comm, 8)
    model.equation((model.u_t + model.parameter("a") * model.u**3) * model.v * ufl.dx(degree=2))
    model.initial(1 + 0 * x)
    return model


@pytest.mark.parametrize("least", [0.0, 1.9], ids=["all", "two"])
def test_transient_steps_go_on_with_those_particles_whole(comm, monkeypatch, least):
    def failing(self, *arguments, linearise=Galerkin.linearise):
        if (fails := self._theta[:, 0] > least).any():
            raise SolveFailed("injected.", int(fails.argmax()))
        linearise(self, *arguments)

    monkeypatch.setattr(Galerkin, "linearise", failing)
    a = np.array([1.0, 2.0, 0.5, 1.2, 2.5])
    particles = Particles(decaying(comm), np.c_[a], LOW, std=1e-2)
    np.testing.assert_allclose(particles.readings(0.1)[0, 0], (1 + 0.2 * a) ** -0.5, 1e-3)
    assert len(particles.stepper.ensemble.basis) == 1


def test_one_that_has_no_solution_whole_either_is_named(comm):
    with pytest.raises(ParticleFailed, match="particle 2"):
        Particles(decaying(comm), [[1.0], [2.0], [np.nan], [0.5]], LOW).until(0.1)
