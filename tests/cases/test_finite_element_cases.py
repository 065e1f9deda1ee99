"""The built-in finite-element cases, against published figures and their own truth."""

import json

import numpy as np
import pytest
from launch import launch
from weak_form_tools import march, space, unit_domain

# isort: split
from ufl import dot, grad

import dlr_hpc
from dlr_hpc.cases import fisher_kpp
from dlr_hpc.cases.request import Request
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.resources import shipped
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


def fisher_in_units(comm, scale):
    domain = dlr_hpc.read_mesh(shipped("meshes/quarter_annulus.geo"), comm)
    unknowns = Unknowns(space(domain))
    model = dlr_hpc.WeakForm(unknowns.space, domain)
    u, v, nu = model.u, model.v, 2**0.5
    for i, mode in enumerate(fisher_kpp.diffusion_modes(unknowns, domain).T):
        weight = model.parameter(f"theta_{i}", true=fisher_kpp.TRUTH[i], std=0.05)
        nu += weight * unknowns.function(mode, "xi")
    at_nodes = domain.dx(quadrature_rule="vertex", quadrature_degree=1)
    reaction = 75 * u * (1 - u / scale)
    model.equation((model.u_t - reaction) * v * at_nodes + nu * dot(grad(u), grad(v)) * domain.dx())
    model.initial(lambda x: scale * np.exp(-((x[0] - 1.5) ** 2) - 50 * x[1] ** 2))
    model.sensor("u", field=True, intensity=1e-8 * scale**2)
    return model


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_automatic_rank_does_not_depend_on_units(comm):
    time = {"step": 4.4e-5, "end": 0.044, "scheme": "explicit"}
    plain, scaled = (
        dlr_hpc.estimate(fisher_in_units(comm, s), time=time, filter={"method": "filter"})
        for s in (1, 1e6)
    )
    np.testing.assert_array_equal(plain.history["rank"], scaled.history["rank"])
    for name, found in plain.parameters.items():
        assert abs(scaled.parameters[name].mean - found.mean) < 0.01 * found.std


@pytest.mark.mpi
def test_model_noise_on_a_mesh_has_its_stated_size_and_spares_the_boundary(comm):
    domain = unit_domain(comm, "interval", 30)
    model = dlr_hpc.WeakForm(space(domain), domain)
    model.equation((model.u_t + 1e-9 * model.u) * model.v * domain.dx())
    model.dirichlet(0.0, on="left")
    model.sensor("edge", at=[0.0], std=1.0)
    model.sensor("middle", at=[0.5], std=1.0)
    settings = {"time": {"step": 0.5}, "filter": {"particles": 3000}}
    running = dlr_hpc.Filter(
        model, model={"noise": {"std": 0.2, "length": 0.3, "modes": 6}}, **settings
    )
    spread = running.result().forecast(4.0).std[-1]
    assert spread == pytest.approx([0, 0.2 * 4.0**0.5], rel=0.05, abs=1e-10)


def scratch(file, **settings):
    result = dlr_hpc.estimate("scratch-assay", observations={"file": file}, **settings)
    assert all(warning.startswith("Successive residuals") for warning in result.warnings)
    return result.parameters


@pytest.mark.filterwarnings("ignore:Successive residuals")
@pytest.mark.parametrize("cells", PUBLISHED)
@pytest.mark.slow
def test_the_scratch_assay_gives_the_published_values(public_data, cells):
    file = public_data / "scratch_assay" / f"cells_{cells}.csv"
    found = scratch(file)
    assert found["D"].mean == pytest.approx(PUBLISHED[cells][0], rel=0.1)
    assert found["lambda"].mean == pytest.approx(PUBLISHED[cells][1], rel=0.05)
    if cells == 20000:
        whole = {"rank": "full", "particles": 50}
        finer = scratch(file, filter=whole, time={"step": 0.125})
        low = scratch(file, filter=whole | {"rank": 40})
        for name, full in scratch(file, filter=whole).items():
            assert abs(finer[name].mean - full.mean) < 0.2 * full.std
            assert abs(low[name].mean - full.mean) < 0.2 * full.std
            assert low[name].std == pytest.approx(full.std, rel=0.05)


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


@pytest.mark.filterwarnings("ignore:The mesh moves")
@pytest.mark.parametrize("name", [None, *MESHES])
def test_heat_recovers_its_diffusivity(public_data, name):
    settings = {"mesh": public_data / "meshes" / f"{name}.msh"} if name else {}
    result = dlr_hpc.estimate("heat", model=settings)
    assert recovered(result.parameters["diffusivity"], 0.3)
    # Some of the public meshes are coarse.
    assert all(name and warning.startswith("The mesh moves") for warning in result.warnings)


@pytest.mark.slow
def test_heat_gives_the_same_on_three_processes(public_data):
    settings = {"particles": 30, "method": "filter"}
    paths = [str(public_data / "meshes" / f"{name}.msh") for name in MESHES]
    script = f"""
import json, dlr_hpc
from dlr_hpc.stack import MPI
found = [dlr_hpc.estimate("heat", model=dict(mesh=path), filter={settings}) for path in {paths}]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([result.summary["parameters"]["diffusivity"] for result in found]))
"""
    run = launch("python", "-c", script, processes=3)
    assert run.returncode == 0, run.stderr
    for path, found in zip(paths, json.loads(run.stdout), strict=True):
        result = dlr_hpc.estimate("heat", model={"mesh": path}, filter=settings)
        alone = result.parameters["diffusivity"]
        assert recovered(dlr_hpc.Estimate(**found), 0.3)
        assert found["mean"] == pytest.approx(alone.mean, abs=0.01 * alone.std)


def test_heat_follows_the_scale_of_its_prior():
    result = dlr_hpc.estimate("heat", parameters={"diffusivity": {"mean": 1e-5}})
    assert recovered(result.parameters["diffusivity"], 3e-6)
