"""Runs that release 0.1.0 (commit 214971d) stopped on two processes, in format 1.

Later releases must open them as they are. Each was made with its settings below, by calling
``estimate(case, out=..., walltime=0, resume=True)`` once for each step.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from cluster_tools import run, summary_of

from dlr_hpc.io.case.source import read_case
from dlr_hpc.parallel import on_root
from dlr_hpc.report.document import write_report

STORED = Path(__file__).with_name("format-1")
COARSE = {"model": {"mesh_size": 0.3}}
# The case, its settings, the steps taken, and those of the whole run.
RUNS = {
    "lorenz96": ("lorenz96", {"time": {"end": 0.5}, "filter": {"particles": 10, "rank": 4}}, 6, 10),
    "heat": ("heat", COARSE | {"filter": {"particles": 10}}, 3, 25),
    "heat-full": ("heat", COARSE | {"filter": {"particles": 10, "rank": "full"}}, 3, 25),
    "fisher-kpp": (
        "fisher-kpp-sensors",
        COARSE | {"time": {"end": 12 * 4.4e-5}, "filter": {"particles": 10, "rank": 4}},
        3,
        12,
    ),
}
# A parameter's mean and standard deviation in that release's unbroken run, and how near to come.
# Its semi-implicit step was of first order, so that the twin's data changes too.
RELEASED = {
    "heat": ("diffusivity", 1.2897814725585455, 0.03166466020745792, 0.3),
    "heat-full": ("diffusivity", 1.2897814725536967, 0.0316646602076777, 0.3),
    "fisher-kpp": ("theta_3", 0.4502554039361327, 0.03566531413491757, 1e-8),
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", RUNS)
def test_its_checkpoint_resumes_and_keeps_its_history(comm, shared_tmp, name):
    (case, settings, taken, steps), out = RUNS[name], shared_tmp / "run"
    on_root(comm, lambda: shutil.copytree(STORED / name, out))
    # Once more through a checkpoint of today's format.
    first = run(case, comm, out, settings, resume=True, walltime=0)[1]
    assert f"step {taken}," in first["notes"][-1]
    resumed, summary = run(case, comm, out, settings, resume=True)
    assert (summary["status"], summary["steps"]) == ("finished", steps)
    before, after = xarray.load_dataset(STORED / name / "history.nc"), resumed.table().arrays()
    for variable in {"time", "state_rmse", "singular_values", "predicted"} & set(before.variables):
        np.testing.assert_array_equal(after[variable][: taken + 1], before[variable])
    if name in RELEASED:
        parameter, mean, std, near = RELEASED[name]
        found = summary["parameters"][parameter]
        assert (found["mean"], found["std"]) == pytest.approx((mean, std), abs=near * std)


@pytest.mark.parametrize("rank", [5, "full"])
def test_its_modes_can_become_a_kept_basis_or_whole_particles(comm, tmp_path, rank, monkeypatch):
    monkeypatch.setattr(
        "dlr_hpc.stepping.implicit.cost.too_small_for_low_rank", lambda *_: rank == "full"
    )
    monkeypatch.setattr("dlr_hpc.stepping.implicit.cost.most_columns", lambda *_: np.inf)
    shutil.copytree(STORED / "heat", tmp_path / "run")
    resumed, summary = run("heat", comm, tmp_path / "run", RUNS["heat"][1], resume=True)
    assert (resumed.cycle.ensemble.sigma is None) == (rank == "full")
    _, mean, std, near = RELEASED["heat"]
    assert summary["parameters"]["diffusivity"]["mean"] == pytest.approx(mean, abs=near * std)


def test_its_case_file_keeps_its_scheme():
    time = read_case(STORED / "heat" / "case.toml").resolve({"time": {"scheme": "implicit"}}).time
    assert (time.scheme, time.adapts) == ("semi-implicit", False)


@pytest.mark.parametrize("name", RUNS)
def test_its_results_make_a_report(tmp_path, name):
    summary = summary_of(STORED / name)
    assert (summary["format"], summary["steps"]) == (1, RUNS[name][2])
    write_report([STORED / name], tmp_path / "report.html")
    assert "stopped" in (tmp_path / "report.html").read_text()
