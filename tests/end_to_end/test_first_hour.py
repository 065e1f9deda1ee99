"""What a user does while trying things out must not give a wrong answer in silence."""

import numpy as np
import pytest
from toy_models import Linear
from weak_form_tools import space, unit_domain

# isort: split
from ufl import sin

from dlr_hpc import Filter, InputError, TimeStepper, WeakForm, estimate

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture
def rod(comm):
    domain = unit_domain(comm, "interval", 20)
    model = WeakForm(space(domain), domain)
    u, v = model.u, model.v
    k = model.parameter("k", mean=1.0, std=0.3, lower=0, true=1.3)
    model.equation((model.u_t * v + k * u.dx(0) * v.dx(0)) * domain.dx())
    model.dirichlet(sin(6 * model.t), on="left")
    model.sensor("near", at=[0.3], std=0.01)
    model.set_defaults(filter={"particles": 20, "exact": False})
    return model


def test_a_second_run_on_a_model_leaves_the_first_as_it_was(rod):
    first = estimate(rod, time={"step": 0.01, "end": 0.1})
    before = first.forecast(0.3).mean
    estimate(rod, time={"step": 0.05, "end": 0.1})
    np.testing.assert_allclose(first.forecast(0.3).mean, before, atol=1e-12)


def test_data_faster_than_a_semi_implicit_step(rod, tmp_path):
    times = np.arange(1, 11) / 50
    (tmp_path / "y.csv").write_text("time,near\n" + "".join(f"{t},{2 * t}\n" for t in times))
    settings = {"observations": {"file": tmp_path / "y.csv"}, "filter": {"method": "filter"}}
    long, matched = (
        estimate(rod, time={"step": step, "scheme": "semi-implicit"}, **settings)
        for step in (0.1, 0.02)
    )
    assert long.parameters == matched.parameters
    assert any("lowered" in note for note in long.summary["notes"])
    running = Filter(rod, time={"step": 0.1, "scheme": "semi-implicit"})
    for t in times:
        running.assimilate(t, [2 * t])
    np.testing.assert_allclose(running.result().samples["k"], matched.samples["k"], rtol=1e-9)


def test_feeding_after_a_file_with_coordinates_uses_its_points_and_noise(rod, tmp_path):
    (tmp_path / "y.csv").write_text("time,x,value\n0.1,0.2,0.3\n0.1,0.6,0.1\n")
    settings = {"time": {"step": 0.05}, "observations": {"file": tmp_path / "y.csv", "std": 0.5}}
    found = []
    for std in (None, 0.5):
        running = Filter(rod, **settings)
        running.assimilate(0.2, [0.5, 0.2], std)
        found.append(running.result().parameters)
    assert found[0] == found[1]
    settings["observations"]["correlation"] = [[1, 0.5], [0.5, 1]]
    with pytest.raises(InputError, match="no order"):
        Filter(rod, **settings)


def test_an_intensity_counts_from_the_same_sensors_last_value(comm):
    sensors = [{"name": name, "intensity": 0.1} for name in "ab"]
    found = []
    for std in (None, (0.1 / 0.4) ** 0.5):
        running = Filter(Linear(comm), observations={"sensors": sensors})
        running.assimilate(0.35, {"a": 1.0})
        running.assimilate(0.4, {"b": 1.0}, std)
        found.append(running.result().samples["f0"])
    np.testing.assert_allclose(*found)


def test_a_setting_that_the_model_does_not_read_is_refused(rod):
    for problem, name, value in [
        (rod, "refine", 2),
        (lambda: rod, "mesh_size", 0.1),
        ("lorenz96", "options", {"forcing": 10}),
        ("heat", "options", {"foo": 1}),
    ]:
        with pytest.raises(InputError, match=f"model.{name}: this model does not read"):
            estimate(problem, model={name: value})


def test_a_twins_last_observation_may_lie_between_steps(comm):
    result = estimate(Linear(comm), time={"step": 0.03, "end": 0.7}, observations={"interval": 0.1})
    assert np.isfinite(result.history["innovation_rms"]).sum() == 7


@pytest.mark.slow
def test_the_default_step_of_heat_does_not_follow_the_end():
    short, long = (estimate("heat", time={"end": end}).history for end in (0.05, 0.2))
    np.testing.assert_array_equal(short["fit_observed"][:4], long["fit_observed"][:4])
    assert np.isfinite(short["fit_observed"][:4]).all()


def test_a_steppers_named_sensors_need_no_list():
    model = TimeStepper(lambda t, dt, X, p: X, [1.0], sensors={"twice": lambda X, p: 2 * X[0]})
    assert Filter(model, time={"step": 1}).sensors == ["twice"]


def test_a_stored_result_of_a_scripts_model_says_so(comm, tmp_path):
    estimate(Linear(comm), out=tmp_path, resume=True)
    with pytest.warns(RuntimeWarning, match="stored result"):
        estimate(Linear(comm), out=tmp_path, resume=True)
