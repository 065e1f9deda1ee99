"""The built-in finite-element cases, against published figures and their own truth."""

import json

import numpy as np
import pytest
from launch import launch
from weak_form_tools import march

import dlr_hpc
from dlr_hpc.cases import fisher_kpp
from dlr_hpc.cases.request import Request
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.settings import Case, ModelSettings, SensorSettings

PUBLISHED = {10000: (310, 0.044), 16000: (570, 0.049), 20000: (1030, 0.064)}
MESHES = [
    "square",
    "annulus",
    "box",
    "square_bin",
    "square_quad",
    "cylinder_stokes",
    "quadratic_tri",
]


def fisher(comm, size=None):
    return fisher_kpp.build(Request(comm, Case(model=ModelSettings(mesh_size=size))))


def readings(model, X):
    sensors = model.sensors([SensorSettings(f"s{i}") for i in range(1, 9)])
    return sensors.read(Factors(X), None).left


@pytest.mark.parametrize("size", [0.2, 0.05, 0.025])
def test_the_papers_sensors_hold_their_share_of_the_weight(comm, size):
    """A Gaussian on a straight edge has half its mass inside; an arc adds or takes w/(r√8π)."""
    model = fisher(comm, size)
    whole = 30 / (0.05 * np.pi) * 2 * np.pi * 0.05**2
    inside = 0.5 + 0.05 / np.sqrt(8 * np.pi) * np.repeat([1.0, -1 / 1.5], 4)
    expected = whole * inside * np.tile([0.5, 1, 1, 1], 2)
    found = readings(model, np.ones((model.layout.local_size, 1)))[:, 0]
    np.testing.assert_allclose(found, expected, rtol=2e-3 + 1.6 * size**2)


def test_theta_means_the_same_on_every_mesh(comm):
    effects = []
    for size in (0.05, 0.025):
        model = fisher(comm, size)
        X = march(model, np.vstack([np.zeros(6), 0.1 * np.eye(6)]), 50, 1e-3)
        found = readings(model, X)
        effects.append(found[:, 1:] - found[:, :1])
        assert model.defaults()["model"] == {"mesh_size": size}
    assert (np.linalg.norm(np.subtract(*effects), axis=0) < 0.1 * np.abs(effects[0]).sum(0)).all()


@pytest.mark.mpi
def test_the_papers_step_is_stable_and_ten_times_it_is_refused(comm):
    model = fisher(comm)
    assert model.layout.size == 535
    assert march(model, fisher_kpp.TRUTH, 5, 4.4e-5, "explicit").max(initial=0) <= 1
    with pytest.raises(dlr_hpc.RunError, match=r"must be under 0\.000\d+\. Set"):
        march(model, fisher_kpp.TRUTH, 1, 4.4e-4, "explicit")


def scratch(file, **settings):
    return dlr_hpc.estimate("scratch-assay", observations={"file": file}, **settings).parameters


@pytest.mark.parametrize("cells", PUBLISHED)
def test_the_scratch_assay_gives_the_published_values(public_data, cells):
    file = public_data / "scratch_assay" / f"cells_{cells}.csv"
    found = scratch(file)
    assert found["D"].mean == pytest.approx(PUBLISHED[cells][0], rel=0.1)
    assert found["lambda"].mean == pytest.approx(PUBLISHED[cells][1], rel=0.05)
    if cells == 20000:
        for name, finer in scratch(file, time={"step": 0.125}).items():
            assert abs(finer.mean - found[name].mean) < 0.2 * found[name].std


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (None, "starts from measured densities"),
        ("time,x,value\n12,25,1e-3\n", "no rows at time 0"),
        ("time,x,value\n0,2500,1e-3\n12,25,1e-3\n", "model.options.length"),
        ("time,left\n0,1e-3\n12,1e-3\n", "does not say where"),
    ],
)
def test_the_scratch_assay_says_what_its_file_lacks(tmp_path, table, message):
    (tmp_path / "cells.csv").write_text(table or "")
    observations = {"file": tmp_path / "cells.csv"} if table else {}
    with pytest.raises(dlr_hpc.InputError, match=message):
        dlr_hpc.estimate("scratch-assay", observations=observations)


def recovered(estimate, prior_std):
    return abs(estimate.mean - estimate.true) < 3 * estimate.std < 0.6 * prior_std


@pytest.mark.parametrize("name", [None, *MESHES])
def test_heat_recovers_its_diffusivity(public_data, name):
    settings = {"mesh": public_data / "meshes" / f"{name}.msh"} if name else {}
    assert recovered(dlr_hpc.estimate("heat", model=settings).parameters["diffusivity"], 0.3)


def test_heat_gives_the_same_on_three_processes(public_data):
    paths = [str(public_data / "meshes" / f"{name}.msh") for name in MESHES]
    script = f"""
import json, dlr_hpc
from dlr_hpc.stack import MPI
found = [dlr_hpc.estimate("heat", model=dict(mesh=path)) for path in {paths}]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([result.summary["parameters"]["diffusivity"] for result in found]))
"""
    run = launch("python", "-c", script, processes=3)
    assert run.returncode == 0, run.stderr
    for path, found in zip(paths, json.loads(run.stdout), strict=True):
        alone = dlr_hpc.estimate("heat", model={"mesh": path}).parameters["diffusivity"]
        assert recovered(dlr_hpc.Estimate(**found), 0.3)
        assert found["mean"] == pytest.approx(alone.mean, abs=0.01 * alone.std)


def test_heat_follows_the_scale_of_its_prior():
    result = dlr_hpc.estimate("heat", parameters={"diffusivity": {"mean": 1e-5}})
    assert recovered(result.parameters["diffusivity"], 3e-6)
