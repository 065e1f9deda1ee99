"""A run that is stopped and resumed, or extended, equals the unbroken one."""

import numpy as np
import pytest
from cluster_tools import assert_alike, assert_identical, outcome, run, run_until_crash
from toy_models import SPLITS, Linear, Nonlinear, linear, nonlinear

import dlr_hpc

pytestmark = pytest.mark.mpi

SHORT = {"step": 0.05, "end": 0.5}
VENKF = {"variant": "venkf", "particles": 20}
TOYS = {
    "full order": (linear, {"filter": VENKF | {"rank": "full"}}),
    "fixed rank": (linear, {"filter": VENKF | {"rank": 4}, "time": {"spin_up": 0.1, "order": 2}}),
    "passes": (linear, {"filter": VENKF | {"passes": 2}, "time": {"end": 0.22}}),
    "adaptive": (
        nonlinear,
        {
            "filter": {"rank": "auto", "inflation": "adaptive", "variant": "etkf", "rotate": True},
            "observations": {"interval": 0.08},
        },
    ),
}
REAL = {
    "fisher-kpp-sensors": {"model": {"mesh_size": 0.15}, "time": {"end": 30 * 4.4e-5}},
    "fisher-kpp-large": {"model": {"mesh_size": 0.1}, "time": {"end": 30 * 4.4e-4}},
    "arteries": {
        "model": {"cell_size": 0.02},
        "time": {"step": 2e-4, "end": 0.006, "spin_up": 0.02},
    },
}


@pytest.mark.parametrize("name", TOYS)
def test_stopping_after_every_step_changes_no_bit(name, comm, shared_tmp):
    model, settings = TOYS[name]
    settings = settings | {"time": SHORT | settings.get("time", {})}
    unbroken, stops = run(model, comm, None, settings), 0
    while True:
        broken = run(model, comm, shared_tmp, settings, resume=True, walltime=0)
        if broken[1]["status"] == "finished":
            break
        stops += 1
    assert stops >= 8
    assert_identical(unbroken, broken)
    assert len(list((shared_tmp / "checkpoint").iterdir())) == 2


@pytest.mark.parametrize("rank", [5, "full"])
@pytest.mark.parametrize("case", REAL)
def test_meshes_and_networks_resume_exactly_and_on_other_processes(case, rank, comm, shared_tmp):
    settings = REAL[case] | {"filter": VENKF | {"rank": rank}}
    steps = 110 if case == "arteries" else 12
    unbroken = run(case, comm, None, settings)
    run_until_crash(case, comm, shared_tmp / "same", settings, steps)
    assert_same = assert_alike if case == "fisher-kpp-large" else assert_identical
    assert_same(unbroken, run(case, comm, shared_tmp / "same", settings, resume=True))
    if comm.size < 3:
        return

    # From two processes to three, and to one.
    pair = comm.Split(comm.rank // 2)
    if comm.rank < 2:
        for name in ("more", "fewer"):
            run_until_crash(case, pair, shared_tmp / name, settings, steps)
    comm.barrier()
    summaries = [run(case, comm, shared_tmp / "more", settings, resume=True)[1]]
    if comm.rank == 2:
        summaries.append(run(case, pair, shared_tmp / "fewer", settings, resume=True)[1])
    for summary in summaries:
        assert any(f"step {steps}" in note for note in summary["notes"])
        for name, expected in unbroken[1]["parameters"].items():
            for key in ("mean", "std"):
                found = summary["parameters"][name][key]
                assert abs(found - expected[key]) < 0.01 * expected["std"]


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("toy", [Linear, Nonlinear])
def test_a_process_may_have_no_rows_before_or_after(toy, split, comm, shared_tmp):
    settings = {"time": SHORT, "filter": {"rank": 6}}
    unbroken = run(lambda: toy(comm), comm, None, settings)[0]
    run_until_crash(lambda: toy(comm, SPLITS[1]), comm, shared_tmp, settings, 4)
    resumed = run(lambda: toy(comm, split), comm, shared_tmp, settings, resume=True)[0]
    np.testing.assert_allclose(resumed.cycle.theta, unbroken.cycle.theta, rtol=1e-6)


@pytest.mark.parametrize("first_end", [0.5, 0.52, 0.56, 0.15])
def test_a_later_end_equals_the_longer_run_also_from_inside_a_step(first_end, comm, shared_tmp):
    def until(end):
        return {"time": {"end": end}, "filter": VENKF, "observations": {"interval": 0.08}}

    assert run(linear, comm, shared_tmp, until(first_end))[1]["time"] == first_end
    extended = run(linear, comm, shared_tmp, until(0.83), resume=True)
    assert any("resumed" in note for note in extended[1]["notes"])
    assert_identical(run(linear, comm, None, until(0.83)), extended)


def test_a_default_step_that_follows_the_end_stays_as_it_was(comm, shared_tmp):
    def hundred_steps(request):
        model = Linear(request.comm)
        defaults = model.defaults() | {"time": {"step": request.case.time.end / 100}}
        model.defaults = lambda: defaults
        return model

    run_until_crash(hundred_steps, comm, shared_tmp, {"time": {"end": 0.1}}, 3)
    longer = {"time": {"end": 0.2}}
    for _ in range(2):
        resumed = run(hundred_steps, comm, shared_tmp, longer, resume=True, walltime=0)[0]
    assert resumed.problem.case.time.step == 0.001
    assert resumed.total_steps == 5


def test_appended_observations_extend_a_run(comm, shared_tmp):
    rows = [f"{0.07 * i:.2f},{np.sin(i):.3f},{np.cos(i):.3f}\n" for i in range(1, 12)]

    def with_rows(name, chosen):
        if comm.rank == 0:
            (shared_tmp / name).write_text("time,s0,s3\n" + "".join(chosen))
        return {"observations": {"file": shared_tmp / name}, "filter": VENKF}

    run(linear, comm, shared_tmp / "out", with_rows("first.csv", rows[:6]))
    longer = with_rows("all.csv", rows[::-1])
    extended = run(linear, comm, shared_tmp / "out", longer, resume=True)
    assert any("resumed at t = 0.42" in note for note in extended[1]["notes"])
    assert_identical(run(linear, comm, None, longer), extended)


def test_a_drifting_sensor_extends_a_run_with_new_places(comm, shared_tmp):
    rows = [f"{0.002 * i:.3f},{1.25 - 0.04 * i:.2f},0.5,{0.1 * i:.1f},0.5\n" for i in range(1, 8)]

    def with_rows(name, chosen):
        if comm.rank == 0:
            (shared_tmp / name).write_text("time,x,y,value,std\n" + "".join(chosen))
        return {
            "model": {"mesh_size": 0.3},
            "time": {"step": 0.001},
            "filter": {"rank": 4, "method": "filter"},
            "observations": {"file": shared_tmp / name},
        }

    run("heat", comm, shared_tmp / "out", with_rows("first.csv", rows[:4]))
    longer = with_rows("all.csv", rows)
    extended, summary = run("heat", comm, shared_tmp / "out", longer, resume=True)
    assert any("resumed at t = 0.008" in note for note in summary["notes"])
    found, expected = outcome(extended), outcome(run("heat", comm, None, longer)[0])
    for name in ("mean", "std", "parameter_ensemble", "observed", "sensor_rms"):
        np.testing.assert_allclose(found[name], expected[name], 1e-9, 1e-12, err_msg=name)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_python_stops_resumes_and_reads_a_finished_run_without_writing(comm, shared_tmp):
    settings = {"time": {"end": 0.52}, "comm": comm}
    unbroken = dlr_hpc.estimate(linear, **settings)
    with pytest.raises(dlr_hpc.Stopped, match="wall time") as stop:
        dlr_hpc.estimate(linear, out=shared_tmp, walltime=0, **settings)
    assert stop.value.code == 75
    written = []
    for _ in range(2):
        result = dlr_hpc.estimate(linear, out=shared_tmp, resume=True, **settings)
        assert result.parameters == unbroken.parameters
        np.testing.assert_array_equal(result.mean, unbroken.mean)
        written.append({path: path.stat().st_mtime_ns for path in shared_tmp.rglob("*")})
        comm.barrier()
    assert written[0] == written[1]
