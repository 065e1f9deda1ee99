"""A run that begins with the basis of an earlier one."""

import cluster_tools
import numpy as np
import pytest
from implicit_tools import gap, square

# isort: split
import ufl

from dlr_hpc import InputError, estimate
from dlr_hpc.stepping.implicit import cost, full_order

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
QUICK = {"rank": 30, "particles": 30, "exact": False, "error_budget": False}


@pytest.fixture(autouse=True)
def every_mesh_is_large(monkeypatch):
    monkeypatch.setitem(full_order._SMALL_MESH, 2, 0)


def halves(comm, cells=12, source=1.0):
    model, x = square(comm, cells)
    u, v = model.u, model.v
    left, right = (model.parameter(name, median=1.0, factor=2.0) for name in "ab")
    flux = ufl.conditional(x[0] < 0.5, left, right) * ufl.dot(ufl.grad(u), ufl.grad(v))
    model.equation(((model.u_t - 10 * x[1] ** source) * v + flux) * ufl.dx)
    model.dirichlet(0.0)
    for number, at in enumerate([[0.25, 0.5], [0.75, 0.6]]):
        model.sensor(f"s{number}", at=at, std=0.003)
    times = np.linspace(0.01, 0.1, 10)
    rise = 1 - np.exp(-20 * times)
    model.set_defaults(time={"end": 0.1})
    return model, {"data": {"time": times, "s0": 0.27 * rise, "s1": 0.3 * rise}}


def run(comm, settings, out=None, **changes):
    model, observations = halves(comm, **changes)
    return estimate(model, observations=observations, filter=QUICK | settings, out=out)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["smoother", "filter"])
def test_the_second_run_solves_less_and_finds_the_same(comm, shared_tmp, method):
    first = run(comm, {"method": method}, shared_tmp / "first")
    second = run(comm, {"method": method, "reuse": shared_tmp / "first"})
    assert second.summary["solves"] < 0.7 * first.summary["solves"]
    assert gap(second, run(comm, {"method": method, "rank": "full"})) < 0.05


def test_the_basis_of_another_equation_does_not_move_a_fit(comm, shared_tmp):
    run(comm, {}, shared_tmp / "first", source=4.0)
    assert gap(run(comm, {"reuse": shared_tmp / "first"}), run(comm, {})) < 0.05


@pytest.mark.usefixtures("tempering")
def test_the_basis_of_another_equation_does_no_harm(comm, shared_tmp):
    run(comm, {}, shared_tmp / "first", source=4.0)
    assert gap(run(comm, {"reuse": shared_tmp / "first"}), run(comm, {"rank": "full"})) < 0.05


def test_a_run_at_full_order_has_nothing_to_give(comm, shared_tmp):
    run(comm, {"rank": "full"}, shared_tmp / "first", cells=4)
    second = run(comm, {"reuse": shared_tmp / "first"}, cells=4)
    assert any("filter.reuse saves nothing" in note for note in second.summary["notes"])


@pytest.mark.mpi
def test_a_directory_that_does_not_fit_is_refused(comm, shared_tmp):
    with pytest.raises(InputError, match=r"filter.reuse.*first holds no checkpoint"):
        run(comm, {"reuse": shared_tmp / "first"}, cells=4)
    run(comm, {}, shared_tmp / "first", cells=4)
    with pytest.raises(InputError, match=r"filter.reuse.*another mesh"):
        run(comm, {"reuse": shared_tmp / "first"}, cells=5)


@pytest.mark.usefixtures("either_smoother")
def test_a_smoother_at_low_rank_resumes_to_the_last_bit_in_any_pass(comm, shared_tmp, monkeypatch):
    # So that the budget's companions keep bases too.
    monkeypatch.setattr(cost, "too_small_for_low_rank", lambda *_: False)
    monkeypatch.setattr(cost, "most_columns", lambda *_: 1e3)
    run(comm, {}, shared_tmp / "first", cells=6)
    model, observations = halves(comm, 6)
    own = {"particles": 10, "exact": False, "reuse": shared_tmp / "first"}
    settings = {"observations": observations, "filter": own}
    unbroken = cluster_tools.run(model, comm, None, settings)
    total = unbroken[0].total_steps
    for steps in (total // 3, total - unbroken[0].steps, total - 3):
        cluster_tools.run_until_crash(model, comm, out := shared_tmp / str(steps), settings, steps)
        resumed = cluster_tools.run(model, comm, out, settings, resume=True)
        cluster_tools.assert_identical(unbroken, resumed)
        assert resumed[1]["error_budget"] == unbroken[1]["error_budget"]
