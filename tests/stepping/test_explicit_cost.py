"""With explicit steps, an automatic rank goes to full order where a count says that is faster."""

import pytest
from cluster_tools import assert_identical, run, run_until_crash
from toy_models import low_rank_only

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::RuntimeWarning")]

SHORT = {"time": {"end": 70 * 4.4e-5}, "filter": {"rank": "auto"}}
NETWORK = {"model": {"cell_size": 0.02}, "time": {"step": 2e-4, "end": 0.002, "spin_up": 0.008}}


def rank_note(outcome):
    return outcome[0].cycle.stepper.notes.get("rank", "")


@pytest.mark.parametrize(
    ("case", "settings", "particles", "note"),
    [
        ("fisher-kpp", SHORT, 200, ""),
        ("fisher-kpp-sensors", SHORT, 1000, ""),
        ("fisher-kpp-sensors", SHORT, 120, "that is faster than rank"),
        ("fisher-kpp-sensors", SHORT, 20, "at t = 0: on so small a problem"),
        ("arteries", NETWORK, 50, "at t = -0.008: on so small a problem"),
        ("arteries", NETWORK, 2000, ""),
    ],
)
def test_the_choice_follows_the_particles_and_the_readings(comm, case, settings, particles, note):
    settings = settings | {"filter": {"rank": "auto", "particles": particles}}
    found = rank_note(run(case, comm, None, settings))
    assert note in found and bool(found) == bool(note)


def test_low_rank_stays_if_it_was_asked_for_or_full_order_would_not_fit(comm):
    fixed, automatic = (SHORT | {"filter": {"rank": r, "particles": 20}} for r in (7, "auto"))
    assert run("fisher-kpp-sensors", comm, None, fixed)[0].cycle.ensemble.ranks() == [7]
    with low_rank_only():
        assert not rank_note(run("fisher-kpp-sensors", comm, None, automatic))


@pytest.mark.parametrize("steps", [10, 60], ids=["before", "after"])
def test_a_resumed_run_goes_to_full_order_at_the_same_step(comm, shared_tmp, steps):
    settings = SHORT | {"filter": {"rank": "auto", "particles": 120}}
    unbroken = run("fisher-kpp-sensors", comm, None, settings)
    run_until_crash("fisher-kpp-sensors", comm, shared_tmp, settings, steps)
    resumed = run("fisher-kpp-sensors", comm, shared_tmp, settings, resume=True)
    assert rank_note(resumed) == rank_note(unbroken) != ""
    assert_identical(unbroken, resumed)
