"""Runs that commit ac554ad left, in format 3, and fits in format 4.

Each was made with its settings below, by `run_until_crash` or else to its end.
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

STORED = Path(__file__).with_name("format-3")
CONDUCTIVITIES = {
    "factor": lambda k, u, x: k,
    "of place": lambda k, u, x: ufl.exp(k * x),
    "of state": lambda k, u, x: ufl.exp(k * u),
}


def warming(request, kind):
    model, x = line(request.comm, 16)
    u, v, k = model.u, model.v, model.parameter("k", mean=1, std=0.2, lower=0, true=1.15)
    flux = CONDUCTIVITIES[kind](k, u, x) * u.dx(0)
    model.equation((model.u_t * v + flux * v.dx(0)) * ufl.dx(degree=2))
    model.dirichlet(ufl.tanh(20 * model.t), on=lambda x: x[0] == 0)
    model.sensor("near", at=[0.2], std=0.02)
    model.set_defaults(time={"step": 0.02, "end": 0.2})
    return model


# The conductivity, the filter's settings, the steps taken, and k in that commit's unbroken run.
RUNS = {
    "tempering": ("factor", {}, 15, (1.107234, 0.043669)),
    "last-pass": ("factor", {}, 42, (1.107234, 0.043669)),
    "own-matrices": ("of place", {}, 15, (1.045470, 0.182536)),
    "sampled": ("of state", {"method": "filter"}, 6, (1.104646, 0.065665)),
    "finished": ("factor", {}, None, (1.107234, 0.043669)),
}


def case_of(name):
    kind, settings, *_ = RUNS[name]
    return partial(warming, kind=kind), {"filter": settings | {"particles": 16, "rank": 16}}


@pytest.mark.mpi
@pytest.mark.parametrize("name", RUNS)
def test_its_checkpoint_resumes_to_that_commits_result(comm, shared_tmp, name):
    (build, settings), (*_, taken, (mean, std)), out = case_of(name), RUNS[name], shared_tmp / "run"
    on_root(comm, lambda: shutil.copytree(STORED / name, out))
    summary = run(build, comm, out, settings, resume=True)[1]
    assert summary["status"] == "finished"
    assert taken is None or f"step {taken}," in summary["notes"][-1]
    found = summary["parameters"]["k"]
    assert (found["mean"], found["std"]) == pytest.approx((mean, std), abs=0.03 * std)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["fitting", "finished"])
def test_a_fit_of_format_4_resumes_to_its_unbroken_result(comm, shared_tmp, name):
    out, build = shared_tmp / "run", partial(warming, kind="of state")
    on_root(comm, lambda: shutil.copytree(STORED.with_name("format-4") / name, out))
    summary = run(build, comm, out, {"filter": {"particles": 16}}, resume=True)[1]
    assert name == "finished" or "step 45," in " ".join(summary["notes"])
    found = summary["parameters"]["k"]
    assert (found["mean"], found["std"]) == pytest.approx((1.098390, 0.059349), abs=0.005)
