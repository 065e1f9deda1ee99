"""The plate's loops, its exact posterior and its rivals agree. Nothing here is timed."""

from types import SimpleNamespace

import numpy as np
import plot_rivals
import pytest
from comparisons import dapper_rival, plate_rivals
from comparisons.plate_contest import BUNDLE, Contest
from comparisons.plate_loops import SCHEMES, Loop, Recipe, solvers
from comparisons.plate_posterior import CONVERGED, Laplace, Moments, fewest_steps, twin, weigh
from plate import NOISE, PARAMETERS, Plain

from dlr_hpc.stack import MPI

CELLS = 9


@pytest.fixture(scope="module")
def fit():
    plain = Plain(MPI.COMM_SELF, CELLS)
    truth, data = twin(plain)
    return Laplace(Loop(plain, CONVERGED), data, truth)


@pytest.fixture(scope="module")
def loop(fit):
    return Loop(fit.loop.plain, Recipe("SDIRK2", 200))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_converges_at_second_order_or_faster(scheme, fit):
    loop, exact = Loop(fit.loop.plain, Recipe(scheme, 1)), fit.loop.plain(fit.mode, 32).ravel()
    coarse, fine = (np.linalg.norm(loop(fit.mode, steps) - exact) for steps in (200, 400))
    assert coarse / fine > 3.5


@pytest.mark.parametrize("solver", solvers())
def test_each_solver_factorises_for_each_run(solver, fit):
    loop = Loop(fit.loop.plain, Recipe("BDF2", 200, solver))
    for z in fit.mode, -fit.mode:
        np.testing.assert_allclose(loop(z), fit.loop.plain(z).ravel(), atol=1e-12)


def test_the_fewest_steps_move_a_real_fit_as_far_as_they_say(fit):
    loop = Loop(fit.loop.plain, Recipe("Crank-Nicolson", 1))
    steps, shift = fewest_steps(loop, fit, converged := fit.loop(fit.mode))
    assert shift < 0.1 <= fit.shift(loop(fit.mode, steps - 1) - converged)
    found = plate_rivals.least_squares(lambda z: loop(z, steps), fit.data, 0)
    assert found.errors(Moments(fit.mode, fit.std))["mean error"] == pytest.approx(shift, abs=0.01)


def test_the_weights_mend_a_fit_that_is_off():
    """Each parameter is read once, as 0 with a noise of 1, so its posterior is N(0, 1/2)."""
    ones = np.ones(PARAMETERS)
    mode, std = 0.1 * ones, 0.75 * ones
    fit = SimpleNamespace(
        loop=lambda z: NOISE * z, data=0 * ones, mode=mode, std=std, covariance=np.diag(std**2)
    )
    found = weigh(fit, pairs=500)
    assert mode + std * found["offset"] == pytest.approx(0 * ones, abs=0.02)
    assert std * found["ratio"] == pytest.approx(np.sqrt(ones / 2), rel=0.02)


def test_a_trial_counts_the_runs_and_charges_for_finer_steps(fit):
    recipe = {"scheme": "Crank-Nicolson", "steps": 100}
    shared = {"data": fit.data, "mean": fit.mode, "std": fit.std, "loops": [{"recipe": recipe}]}
    settings = [{"max_nfev": 1}, {"max_nfev": 1, "finer": 2}, {}, {"finer": 2}]
    trials = list(Contest(CELLS, shared).trials("least-squares", settings, 1))
    assert [trial["counted runs"] for trial in trials[:2]] == [12, 24]
    assert trials[2]["mean error"] / trials[3]["mean error"] == pytest.approx(4, rel=0.25)


@pytest.mark.slow
@pytest.mark.skipif(not dapper_rival.is_installed(), reason="benchmarks/rivals.py installs DAPPER")
def test_dapper_finds_the_posterior(fit, loop):
    with plate_rivals.dapper(fit.data) as smooth:
        found = smooth(loop, fit.data, 0, nIter=8, **BUNDLE)
    assert max(found.errors(Moments(fit.mode, fit.std)).values()) < 0.1


@pytest.mark.slow
def test_es_mda_nears_the_posterior(fit, loop):
    pytest.importorskip("iterative_ensemble_smoother")
    found = plate_rivals.es_mda(loop, fit.data, 0, particles=100, iterations=6, first=1e5)
    assert max(found.errors(Moments(fit.mode, fit.std)).values()) < 0.5


def test_the_plot_mixes_meshes_only_where_runs_are_counted():
    def stored(unknowns, key, *costs):
        trials = [{"settings": {"n": n}, "timed runs": 0, key: c} for n, c in enumerate(costs)]
        return {"unknowns": unknowns, "trials": trials}

    for key, costs, unknowns in ("counted runs", [3, 2], None), ("timed runs", [3], 900):
        rows, size = plot_rivals.gather([stored(900, key, 3), stored(50, key, 1, 2)])
        assert ([row[key] for row in rows], size) == (costs, unknowns)
