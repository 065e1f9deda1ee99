"""The benchmark's rivals solve the problem that we solve. Nothing here is timed."""

from dataclasses import replace

import kernels
import numpy as np
import pytest
from comparisons import arteries, dapper_rival
from comparisons.fenicsx import Forms, ParticleLoop
from comparisons.findings import Agreement, Figure, Findings
from comparisons.fisher_kpp_large import plain_twin
from comparisons.numpy_filter import NumpyFilter
from comparisons.ours import OurFilter, Simulation, shared_problem

from dlr_hpc.linalg.options import kernels_allowed

STEPS = 6
# All nodes (more readings than particles), sensors, and implicit steps.
STARTS = {"fisher-kpp": 0, "fisher-kpp-sensors": 200, "fisher-kpp-large": 20}


@pytest.fixture(scope="module", params=STARTS)
def handed_over(request):
    """A low-rank filter, a rival's task from its particles, and where full order takes them."""
    problem = shared_problem(request.param, "model.mesh_size=0.05", "filter.particles=24")
    low, forms = OurFilter(problem), Forms(problem)
    while low.position < STARTS[request.param]:
        low.step()
    task, full = forms.task(low, STEPS), low.at_full_order()
    for _ in range(STEPS):
        full.step()
    return low, forms, task, full


def assert_same_particles(rival, task, full):
    rival.advance(STEPS)
    moved = abs(full.theta - task.theta).max()
    assert moved > 1e-4
    # The implicit rival has another scheme of the same order.
    share = 1e-2 if len(task.centre) else 1e-6
    np.testing.assert_allclose(rival.theta, full.theta, rtol=0, atol=share * moved)


def test_numpy_filter_equals_full_order(handed_over):
    _, _, task, full = handed_over
    assert_same_particles(NumpyFilter(task), task, full)


def test_particle_loop_equals_full_order(handed_over):
    _, forms, task, full = handed_over
    if len(task.centre):
        pytest.skip("the loop takes explicit steps only")
    assert_same_particles(ParticleLoop(forms, task), task, full)


@pytest.mark.skipif(not dapper_rival.is_installed(), reason="benchmarks/run.py installs DAPPER")
@pytest.mark.slow
def test_dapper_equals_full_order(handed_over):
    _, _, task, full = handed_over
    with dapper_rival.Dapper(task) as dapper:
        assert_same_particles(dapper, task, full)


def test_agreement_passes_full_order_but_not_a_filter_with_other_noise(handed_over):
    low, _, task, full = handed_over
    wrong = NumpyFilter(replace(task, std=2 * task.std))
    wrong.advance(STEPS)
    assert low.agreement("full order", full, task.start).holds
    assert not low.agreement("wrong", wrong, task.start).holds


def test_a_simulation_leaves_the_filter_alone(handed_over):
    low = handed_over[0]
    before = low.dense()
    Simulation(low.run.problem).advance(2)
    np.testing.assert_array_equal(low.dense(), before)


def test_the_plain_run_converges_to_our_truth_at_second_order():
    end, errors = 0.02, []
    twin = shared_problem("fisher-kpp-large", "model.mesh_size=0.1", "time.step=1e-4").data.twin
    twin.advance(end)
    for steps in (20, 40):
        plain = plain_twin("model.mesh_size=0.1", f"time.step={end / steps}")[1].plain_run()
        plain.advance(steps)
        errors.append(abs(plain.u - twin.truth.mean()).max())
    assert 3.3 < errors[0] / errors[1] < 4.7


def test_a_plain_twin_has_the_data_of_a_twin():
    ours = shared_problem("fisher-kpp-large", "model.mesh_size=0.1").data.observation(20)
    plain = plain_twin("model.mesh_size=0.1")[0].data.observation(20)
    assert abs((plain.values - ours.values) * ours.weights).max() < 0.1


@pytest.mark.parametrize(
    ("variant", "fused"),
    [("all on", True), ("all", False), ("products", False), ("projections", True)],
)
def test_a_variant_of_the_kernels_is_what_it_says(variant, fused):
    if not kernels_allowed():
        pytest.skip("the kernels are off for the whole session")
    study = kernels.Study(("fisher-kpp", "model.mesh_size=0.2", "filter.particles=12"), 3, 1, 1)
    contender = kernels.Variant(study, variant)
    assert contender.advance(2) > 0
    assert contender.filter.run.problem.dynamics.equation.linear.operators.fused == fused
    assert kernels_allowed()


def test_interpolated_spin_up_matches_the_real_one():
    settings = "model.cell_size=0.02", "time.spin_up=0.2", "filter.particles=12"
    problem = shared_problem("arteries", *settings)
    full = OurFilter(problem, rank="full")
    while full.run.t < 0:
        full.step()
    error = arteries.spun_up(problem, 12)(full.theta).whole() - full.dense()
    for rows in problem.model.layout.blocks:
        spread = np.linalg.norm(full.dense()[rows].std(axis=1))
        assert np.linalg.norm(error[rows]) / 12**0.5 < 0.01 * spread


def test_a_filter_that_did_nothing_does_not_agree():
    start = np.random.default_rng(0).normal(size=(50, 2))
    assert not Agreement.of("idle", 1, start, start + 0.01, start).holds


def test_ratios_are_paired_and_held_against_their_target():
    found = Findings("title", seconds={"slow": [2.0, 30.0, 8.0], "fast": [1.0, 10.0, 2.0, 9.0]})
    assert found.add_ratio("slow", "fast", at_least=3.5) == 3
    assert "| slow / fast | 3× | 2.5 to 3.5 | 3 | ≥ 3.5 | **NO** |" in found.markdown()
    assert Figure("memory", [5.0], " GB", at_most=6).cells()[-1] == "yes"


@pytest.mark.parametrize(
    ("gains", "words"),
    [([0.5, 1.5, 3], "about P = 150"), ([1.1, 2, 3], "already"), ([1.1, 0.5, 0.9], "does not")],
)
def test_break_even(gains, words):
    assert words in arteries.break_even([100, 200, 400], gains)
