"""The plain loops of the aquifer and of Fisher-KPP solve the product's problems."""

import numpy as np
import pytest
from comparisons import aquifer_posterior, fisher_loops
from comparisons.fisher_kpp_large import plain_twin
from comparisons.plate_loops import Recipe
from implicit_tools import Particles
from random_field import END, NOISE, TIMES, WELLS, aquifer


def test_the_aquifers_loop_gives_the_products_readings():
    field, weights = (6, 1.0, 0.3), np.random.default_rng(0).standard_normal(6)
    found = aquifer_posterior.Loop(field, 8, Recipe("SDIRK2", 400))(weights)
    ours = Particles(aquifer(*field, 8), weights, points=WELLS, std=1e-4)
    expected = ours.readings(*np.linspace(0, END, TIMES + 1)[1:])
    np.testing.assert_allclose(found, expected.ravel(), atol=5e-5)


def test_the_chain_mends_a_fit_that_is_off():
    """Each weight is read once, as 0 with a noise of 1, so its posterior is N(0, 1/2)."""
    fit = aquifer_posterior.Fit(lambda z: 0.7 * NOISE * z, np.full(3, 0.5 * NOISE), np.zeros(3))
    points = aquifer_posterior.chain(lambda z: NOISE * z, np.zeros(3), fit, 20_000, 0.9)
    assert points.mean(axis=0) == pytest.approx(np.zeros(3), abs=0.04)
    assert points.var(axis=0) == pytest.approx(np.full(3, 0.5), abs=0.04)


def test_the_fisher_loops_converge_to_one_another_at_second_order():
    problem, forms = plain_twin("model.mesh_size=0.1")
    theta = np.array([parameter.true for parameter in problem.case.parameters.values()])
    loops = [fisher_loops.Loop(forms, scheme) for scheme in fisher_loops.SCHEMES]
    coarse, fine = (np.linalg.norm(loops[0](theta, n) - loops[1](theta, n)) for n in (700, 1400))
    assert coarse / fine == pytest.approx(4, rel=0.1)
