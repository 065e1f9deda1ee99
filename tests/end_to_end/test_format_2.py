"""Runs in a kept basis that commit be59276 stopped, in format 2.

Each was made by `run_until_crash` with its settings below.
"""

import shutil
from functools import partial
from pathlib import Path

import pytest
from cluster_tools import run
from implicit_tools import line

from dlr_hpc.parallel import on_root

# isort: split
import ufl

STORED = Path(__file__).with_name("format-2")


def warming(request, nonlinear):
    model, _ = line(request.comm, 16)
    u, v, k = model.u, model.v, model.parameter("k", mean=1, std=0.2, lower=0, true=1.15)
    flux = (ufl.exp(k * u) if nonlinear else k) * u.dx(0)
    model.equation((model.u_t * v + flux * v.dx(0)) * ufl.dx(degree=2))
    model.dirichlet(ufl.tanh(20 * model.t), on=lambda x: x[0] == 0)
    model.sensor("near", at=[0.2], std=0.02)
    model.set_defaults(time={"step": 0.02, "end": 0.2})
    return model


# The model, the filter's settings, the steps taken, and k in that commit's unbroken run.
RUNS = {
    "sampled": (partial(warming, nonlinear=True), {"method": "filter"}, 8, (1.104522, 0.065657)),
    "smoother": (partial(warming, nonlinear=False), {"exact": False}, 25, (1.107234, 0.043669)),
}


def settings_of(name):
    return {"filter": RUNS[name][1] | {"particles": 16, "rank": 16}}


@pytest.mark.mpi
@pytest.mark.parametrize("name", RUNS)
def test_its_checkpoint_resumes_to_that_commits_result(comm, shared_tmp, name):
    (build, _, taken, (mean, std)), out = RUNS[name], shared_tmp / "run"
    on_root(comm, lambda: shutil.copytree(STORED / name, out))
    summary = run(build, comm, out, settings_of(name), resume=True)[1]
    assert summary["status"] == "finished" and f"step {taken}," in summary["notes"][-1]
    found = summary["parameters"]["k"]
    assert (found["mean"], found["std"]) == pytest.approx((mean, std), abs=0.03 * std)
