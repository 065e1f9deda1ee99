"""Which problems an automatic rank keeps in a basis."""

import numpy as np
import pytest
from implicit_tools import Particles, square

from dlr_hpc.ensemble.kept import KeptEnsemble
from dlr_hpc.linalg.options import PREFIX, default_options
from dlr_hpc.stepping.implicit import cost

# isort: split
import ufl


def started(comm, cells, particles):
    model, _ = square(comm, cells)
    flux = model.parameter("k") * ufl.dot(ufl.grad(model.u), ufl.grad(model.v))
    model.equation((model.u_t * model.v + flux) * ufl.dx)
    theta = np.linspace(1, 2, particles)[:, None]
    return Particles(model, theta, "auto", [(0.5, 0.5)]).stepper


@pytest.mark.parametrize("particles", [1, 30])
def test_few_particles_keep_a_basis_only_on_a_mesh_that_is_not_small(comm, particles):
    assert not isinstance(started(comm, 33, particles).ensemble, KeptEnsemble)
    stepper = started(comm, 35, particles)
    assert isinstance(stepper.ensemble, KeptEnsemble) and cost.most_columns(stepper.linear) >= 500
    assert not cost.takes_more_memory(stepper.linear, 500, particles)


def test_a_solver_option_does_not_change_the_method(comm):
    with default_options(PREFIX, {"pc_type": "gamg"}):
        assert started(comm, 4, 3)._method._solver
        assert isinstance(started(comm, 22, 100).ensemble, KeptEnsemble)
