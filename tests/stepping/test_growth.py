"""An instability that stays finite is caught, and growth that the equation has is let be."""

import numpy as np
import pytest
from implicit_tools import wave
from toy_models import Linear, low_rank_only

import dlr_hpc

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("rank", ["full", "auto", 5])
@pytest.mark.parametrize("step", [pytest.param(0.02, marks=pytest.mark.mpi), 0.004])
@pytest.mark.slow
def test_an_explicit_wave_is_refused_or_stopped(comm, rank, step):
    time = {"scheme": "explicit", "step": step, "end": 25.0}
    errors = (dlr_hpc.InputError, dlr_hpc.RunError)
    with pytest.raises(errors, match=f"{step} is unstable"), low_rank_only():
        dlr_hpc.estimate(wave(comm), time=time, filter={"particles": 20, "rank": rank})


@pytest.mark.parametrize(
    "time", [{}, {"scheme": "semi-implicit"}, {"scheme": "explicit", "order": 4}], ids=str
)
def test_a_wave_under_a_stable_scheme_keeps_its_height_and_gives_its_speed(comm, time):
    time = time | {"step": 0.02, "end": 4.0}
    result = dlr_hpc.estimate(wave(comm), time=time, filter={"particles": 20, "method": "filter"})
    found = result.parameters["c"]
    assert abs(found.mean - found.true) < 3 * found.std < 0.005
    assert np.nanmax(abs(result.history["predicted"][-60:])) == pytest.approx(1, abs=0.02)


def oscillator(growth):
    def step(t, dt, X, p):
        return X + dt * (growth * X + p["w"] * np.array([X[1], -X[0]]))

    prior = {"w": {"mean": 10.0, "std": 0.1}}
    model = dlr_hpc.TimeStepper(step, [1.0, 0.0], parameters=prior)
    sensors = {"sensors": [{"name": "x", "at": 0}]}
    return dlr_hpc.Filter(
        model, time={"step": 0.002}, observations=sensors, filter={"particles": 5}
    )


def test_a_slow_instability_of_the_users_own_stepper_names_the_particle():
    """Euler's steps add a tenth in each unit of time."""
    with pytest.raises(dlr_hpc.RunError, match=r"unstable.*particle \d.*Its parameters are w = "):
        oscillator(0.0).assimilate(40.0, [np.nan])


def test_growth_that_the_equation_has_is_no_instability():
    running = oscillator(3.0)
    running.assimilate(4.0, [np.nan])
    assert running.result().forecast(4.7).q95.max() > 1e5


@pytest.mark.parametrize("fits", [True, False])
@pytest.mark.mpi
def test_an_automatic_rank_does_not_stay_at_its_cap(comm, monkeypatch, fits):
    monkeypatch.setattr("dlr_hpc.run.problem.full_order_fits", lambda *_: fits)
    capped, full = (
        dlr_hpc.estimate(Linear(comm, prior_rank=6), filter=settings)
        for settings in ({"max_rank": 3}, {"rank": "full"})
    )
    assert ("went to full order" if fits else "went past") in capped.summary["notes"][0]
    for name, found in full.parameters.items():
        assert capped.parameters[name].mean == pytest.approx(found.mean, abs=0.01 * found.std)
