import numpy as np
import pytest
import ufl
from weak_form_tools import space, unit_domain

from dlr_hpc import WeakForm
from dlr_hpc.models.fem.forms.symbols import FactorTable

FACTORS = {
    "proportional": lambda a, b, t: [a, -3 * b, 2.5, a * 1e-30],
    "constant": lambda a, b, t: [2.5, -1.0],
    "general": lambda a, b, t: [a * b, 1 + a, 2 * t * b, a / 4],
}


@pytest.mark.parametrize("factors", FACTORS.values(), ids=FACTORS)
def test_factors_follow_the_particles_and_the_time(comm, factors):
    domain = unit_domain(comm, "interval", 2)
    model = WeakForm(space(domain), domain)
    symbolic = factors(model.parameter("a"), model.parameter("b"), model.t)
    table = FactorTable(model._definition.symbols, [ufl.as_ufl(each) for each in symbolic])
    for seed, (t, particles) in enumerate([(0.5, 7), (0.5, 1), (0.5, 7), (2.0, 7), (2.0, 3)]):
        theta = np.random.default_rng(seed).standard_normal((particles, 2))
        theta.setflags(write=False)
        expected = [np.broadcast_to(each, particles) for each in factors(*theta.T, t)]
        np.testing.assert_allclose(table(t, theta).T, expected, rtol=1e-15)
