"""PETSc holds the operators and the modes, and its log shows that it works on them."""

import re
import sys

import numpy as np
import pytest
from implicit_tools import LOW, Particles, gap, line
from launch import launch

# isort: split
from ufl import dx

import dlr_hpc
from dlr_hpc.linalg.options import PREFIX, default_options
from dlr_hpc.stack import PETSc

SHORT = {
    "fisher-kpp-sensors": {"model": {"mesh_size": 0.2}, "time": {"end": 40 * 4.4e-5}},
    "heat": {"model": {"mesh_size": 0.2}, "time": {"end": 0.02}},
    "arteries": {
        "model": {"cell_size": 0.02},
        "time": {"step": 2e-4, "end": 0.004, "spin_up": 0.02},
    },
}


@pytest.fixture(params=["true", "false"], ids=["kernels", "PETSc alone"])
def kernels(request):
    with default_options(PREFIX, {"kernels": request.param}):
        yield


def decaying(comm):
    model, _ = line(comm, 12)
    model.equation((model.u_t + model.parameter("a") * model.u) * model.v * dx)
    model.initial(lambda x: 1 + x[0])
    return model


STEPS = [{}, {"scheme": "explicit", "step": 0.01, "order": 4}]


@pytest.mark.mpi
@pytest.mark.parametrize("rank", ["full", LOW])
@pytest.mark.parametrize("time", STEPS, ids=["implicit", "explicit"])
def test_a_change_to_the_petsc_operators_changes_the_steps(comm, kernels, rank, time):
    model = decaying(comm)
    equation = model.discretise()
    (matrix,) = equation.linear.operators.matrices
    assert matrix.getType() == ("seqaij" if comm.size == 1 else "mpiaij")
    assert (matrix.size[0], matrix.local_size[0]) == (13, model.layout.local_size)
    matrix.scale(3.0)
    model.discretise = lambda: equation
    particles = Particles(model, [[1.0], [2.0]], rank, std=1e-3, **time)
    assert particles.readings(0.2)[0, 0] == pytest.approx(1.5 * np.exp([-0.6, -1.2]), rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("time", STEPS, ids=["implicit", "explicit"])
def test_a_change_to_the_petsc_modes_changes_the_state(comm, kernels, time):
    particles = Particles(decaying(comm), [[1.0], [2.0]], LOW, **time)
    before, ensemble = particles.readings(0.1), particles.stepper.ensemble
    matrix = (ensemble.modes if time else ensemble.basis).matrix.mat
    assert matrix.getType() == ("seqdense" if comm.size == 1 else "mpidense")
    matrix.scale(2.0)
    np.testing.assert_allclose(particles.readings(0.1), 2 * before, rtol=1e-14)


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("rank", [10, "full"])
@pytest.mark.parametrize("case", SHORT)
def test_petsc_alone_gives_what_the_kernels_give(case, rank, monkeypatch):
    settings = SHORT[case] | {"filter": {"rank": rank, "particles": 20, "method": "filter"}}
    fast = dlr_hpc.estimate(case, **settings)
    for kernel in ("Operators", "Cholesky", "times", "inner"):
        monkeypatch.setattr(dlr_hpc.kernels._native, kernel, None)
    with default_options(PREFIX, {"kernels": "false"}):
        assert gap(dlr_hpc.estimate(case, **settings), fast) < 1e-3


def calls(tmp_path, case, *options, processes=1):
    """Of each event in ``-log_view``, and the number of steps."""
    sets = [f"--set={t}.{k}={v}" for t, table in SHORT[case].items() for k, v in table.items()]
    command = [sys.executable, "-m", "dlr_hpc", "run", case, *sets, "--set=filter.rank=7"]
    done = launch(*command, "--out", tmp_path, "-log_view", *options, processes=processes)
    assert done.returncode == 0 and "did not use" not in done.stderr, done.stderr
    found = {
        name: int(n)
        for name, n in re.findall(r"^((?:DLR )?\w+) +(\d+) \d+\.\d ", done.stdout, re.M)
    }
    return found, int(re.search(r"(\d+) steps in", done.stdout)[1])


@pytest.mark.parametrize("processes", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_log_shows_the_products_of_an_implicit_run(tmp_path, processes):
    options = "--set=filter.method=filter", "-dlr_pc_type", "lu"
    found, _ = calls(tmp_path, "heat", *options, processes=processes)
    for event in (
        "MatMatMultNum",
        "MatTrnMatMultNum",
        "MatMatSolve" if hasattr(PETSc.KSP, "matSolve") else "MatSolve",
        "MatLUFactorNum",
        "BVOrthogonalize",
    ):
        assert found[event] > 0, event
    assert (found.get("SFBcastBegin", 0) > 0) or processes == 1


def test_the_log_shows_those_of_every_explicit_step(tmp_path):
    found, steps = calls(tmp_path / "on", "fisher-kpp-sensors", "-dlr_kernels", "true")
    assert found["DLR MatMatMult"] >= 2 * steps
    found, steps = calls(tmp_path / "off", "fisher-kpp-sensors", "-dlr_kernels", "false")
    assert found["MatMatMultNum"] > 7 * steps and found["BVOrthogonalize"] >= steps


@pytest.mark.mpi
def test_the_operators_take_their_type_from_the_options(comm):
    with default_options(PREFIX, {"operator_mat_type": "aijperm"}):
        particles = Particles(decaying(comm), [[1.0], [2.0]], LOW)
    assert particles.stepper.equation.linear.operators.matrices[0].getType().endswith("aijperm")
    assert particles.readings(0.2)[0, 0] == pytest.approx(1.5 * np.exp([-0.2, -0.4]), rel=1e-3)
    assert not PETSc.Options().getAll().keys() & {
        "dlr_operator_mat_type",
        "dlr_pc_factor_zeropivot",
    }
