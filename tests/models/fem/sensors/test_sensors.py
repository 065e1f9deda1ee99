from functools import cache

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from mesh_samples import (
    CELLS,
    ONE_TRIANGLE,
    mesh_from_arrays,
    mixed_unknowns,
    saved,
    scalar_unknowns,
    slit_square,
    unit_mesh,
)

from dlr_hpc.errors import InputError
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.fem.definition import Definition
from dlr_hpc.models.fem.mesh.domain import Domain
from dlr_hpc.models.fem.mesh.mesh_files import read_mesh
from dlr_hpc.models.fem.sensors.operator import build_sensors
from dlr_hpc.settings import SensorSettings as Sensor
from dlr_hpc.stack import MPI

pytestmark = pytest.mark.mpi


@cache
def unknowns_on(path):
    return scalar_unknowns(read_mesh(path).mesh)


@pytest.fixture
def annulus(public_data):
    return unknowns_on(public_data / "meshes" / "annulus.msh")


@pytest.fixture(scope="module")
def mixed():
    return mixed_unknowns(unit_mesh(MPI.COMM_WORLD, "triangle"))


def build(unknowns, sensors, domain=None, forms=None):
    domain = domain or Domain(unknowns.space.mesh)
    return build_sensors(Definition(domain, unknowns, None, sensor_forms=forms or {}), sensors)


def readings(unknowns, sensors, columns, **more):
    return build(unknowns, sensors, **more).read(Factors(columns), None).left


def at(points, **more):
    return [Sensor(f"s{i}", at=tuple(point), **more) for i, point in enumerate(points)]


def quadratic(x):
    return (1 + x @ np.array([1.0, -2.0, 3.0])[: x.shape[1], None]) ** 2


def distorted(comm, cell):
    """Still the unit cube, but with cells that are not parallelograms."""
    grid = unit_mesh(comm, cell)
    x = grid.geometry.x[:, : grid.topology.dim]
    x += 0.1 * np.sin(np.pi * x).prod(axis=1, keepdims=True)
    return grid


@pytest.mark.parametrize("cell", CELLS)
def test_point_values_are_exact_for_polynomials(comm, cell):
    unknowns = scalar_unknowns(distorted(comm, cell), 2)
    points = np.random.default_rng(1).uniform(size=(300, unknowns.space.mesh.topology.dim))
    values = readings(unknowns, at(points), quadratic(unknowns.coordinates))
    assert values == pytest.approx(quadratic(points), abs=1e-10)


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_points_on_partition_boundaries_count_once(comm, cell):
    grid = unit_mesh(comm, cell)
    # Every vertex, edge and facet has one of these on it.
    points = np.concatenate(comm.allgather(scalar_unknowns(grid, 2).coordinates))
    unknowns = scalar_unknowns(grid)
    values = readings(unknowns, at(points, gain=-2), 1 + unknowns.coordinates)
    assert values == pytest.approx(-2 * (1 + points))


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ((0.0, 0.0), "outside the mesh"),  # in the hole
        ((0.45, 0.45), "outside the mesh"),  # in the bounding box
        ((500.0, 0.0), r"≤ x ≤ 0\.5"),
        ((0.3,), "2 coordinate"),
        ((0.3, 0.0, 0.1), "2 coordinate"),
        ((0.3, np.nan), "finite"),
    ],
)
def test_a_point_outside_is_refused(comm, annulus, point, message):
    with pytest.raises(InputError, match=f"sensor 's1'.*{message}") as caught:
        build(annulus, at([(0.3, 0.0), point]))
    assert caught.value.key == "observations.sensors[1].at"


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_a_straight_boundary_forgives_only_rounding(comm, cell):
    unknowns = scalar_unknowns(unit_mesh(comm, cell))
    dim = unknowns.space.mesh.topology.dim
    rounded = readings(unknowns, at([(1.0001, 0.5, 0.9)[:dim]]), unknowns.coordinates)
    assert rounded[0, :dim] == pytest.approx([1, 0.5, 0.9][:dim])
    for point in (1.02, 0.5, 0.9), (1.02, 1.01, 1.0):
        with pytest.raises(InputError, match="outside the mesh"):
            build(unknowns, at([point[:dim]]))


def test_points_on_a_coarse_cylinder(comm, shared_tmp):
    script = 'SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 2, 1};\n'
    grid = read_mesh(saved(comm, shared_tmp / "a.geo", script), comm, size=0.5).mesh
    unknowns = scalar_unknowns(grid)
    angles = np.arange(300.0)
    points = np.column_stack([np.cos(angles), np.sin(angles), np.linspace(0, 2, 300)])
    assert readings(unknowns, at(points), unknowns.coordinates) == pytest.approx(points, abs=0.07)


def test_points_on_a_curved_boundary_go_to_the_nearest_point(annulus):
    angles = 2 * np.pi * (np.arange(15) + 0.5) / 15  # half way between the polygon's corners
    circle = 0.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    for width in (None, 1e-7):
        places = readings(annulus, at(circle, width=width), annulus.coordinates[:, :2])
        assert places == pytest.approx(circle * np.cos(np.pi / 15), abs=1e-6)


def test_points_in_the_bulge_of_curved_cells(comm, public_data):
    grid = read_mesh(public_data / "meshes" / "quadratic_tri.msh", comm).mesh
    unknowns = scalar_unknowns(grid, 2)
    angles = np.linspace(0, 2 * np.pi, 200)
    points = 0.4999 * np.column_stack([np.cos(angles), np.sin(angles)])
    assert readings(unknowns, at(points), unknowns.coordinates[:, :2]) == pytest.approx(points)


@given(st.floats(-9, 6), st.floats(-1e5, 1e5), st.floats(0, 1), st.floats(0, 1))
def test_points_are_found_in_any_units(exponent, shift, s, t):
    scale, grid = 10**exponent, distorted(MPI.COMM_SELF, "quadrilateral")
    grid.geometry.x[:, :2] = scale * (grid.geometry.x[:, :2] + shift)
    unknowns = scalar_unknowns(grid)
    point = scale * (np.array([s, t]) + shift)
    value = readings(unknowns, at([point]), unknowns.coordinates[:, :2] / scale - shift)
    assert value[0] == pytest.approx([s, t], abs=1e-7)


@pytest.mark.parametrize("cell", CELLS)
def test_an_average_has_the_gaussians_moments_however_narrow(comm, cell):
    unknowns = scalar_unknowns(distorted(comm, cell), 2)
    dim = unknowns.space.mesh.topology.dim
    centre = np.array([0.5, 0.47, 0.52])[:dim]
    for width in (0.07, 1e-4):
        offsets = (unknowns.coordinates[:, :dim] - centre) / width
        columns = np.column_stack([np.ones(len(offsets)), offsets[:, 0], offsets[:, -1] ** 2])
        moments = readings(unknowns, at([centre], width=width), columns)
        assert moments[0] == pytest.approx([1, 0, 1], abs=1e-4)


def test_an_average_at_the_boundary_and_a_very_wide_one(comm):
    unknowns = scalar_unknowns(unit_mesh(comm, "triangle"))
    sensors = [Sensor("a", at=(0, 0.5), width=0.02), Sensor("b", at=(0.1, 0.1), width=1e4, gain=3)]
    values = readings(unknowns, sensors, unknowns.coordinates[:, :1])
    assert values[:, 0] == pytest.approx([0.02 * np.sqrt(2 / np.pi), 1.5], rel=1e-5)


def test_every_kind_at_once_with_processes_that_own_nothing(comm, shared_tmp):
    domain = read_mesh(saved(comm, shared_tmp / "a.msh", ONE_TRIANGLE), comm)
    unknowns = mixed_unknowns(domain.mesh)
    v = ufl.TestFunction(unknowns.space)
    settings = [
        Sensor("point", at=(0.5, 0.25), quantity="B"),
        Sensor("whole", field=True, quantity="p", gain=2),
        Sensor("blur", at=(0.5, 0.25), width=0.01, quantity="a"),
        Sensor("edge", boundary="süd", quantity="p"),
        Sensor("Mass"),
    ]
    sensors = build(unknowns, settings, domain, {"mass": (v[0] + 2 * v[1]) * ufl.dx})
    state = unknowns.coordinates[:, :1].copy()
    for number, block in enumerate(unknowns.layout.blocks):
        state[block] += 10 * number
    right = np.ones((5, 1))
    result = sensors.read(Factors(state, right), None)
    assert result.right is right
    assert sensors.comm.size == comm.size
    local = zip(sensors.names(), sensors.entries, result.left[:, 0].round(6), strict=True)
    assert sorted(comm.allreduce(list(local))) == [
        ("Mass", 4, 22),
        ("blur", 2, 0.5),
        ("edge", 3, 42),
        ("p@0:0", 1, 40),
        ("p@0:1", 1, 40),
        ("p@2:0", 1, 44),
        ("point", 0, 10.5),
    ]
    assert len(set(comm.allreduce(sensors.keys.tolist()))) == 7


@pytest.mark.parametrize("count", [3, 400])
def test_a_few_sensors_are_whole_on_every_process(comm, count):
    unknowns = scalar_unknowns(unit_mesh(comm, "triangle", 80))
    points = np.random.default_rng(0).uniform(size=(count, 2))
    sensors = build(unknowns, at(points))
    assert sensors.comm.size == 1
    assert sensors.names()[:2] == ["s0", "s1"]
    for order in "CF":
        state = Factors(np.array(unknowns.coordinates[:, :2], order=order))
        assert sensors.read(state, None).left == pytest.approx(points)


@pytest.mark.parametrize("slit", [False, True])
def test_a_fields_names_are_unique_and_do_not_depend_on_the_partition(comm, slit):
    def named(among):
        grid = slit_square(among).mesh if slit else unit_mesh(among, "triangle", 5)
        unknowns = mixed_unknowns(grid)
        sensors = build(unknowns, [Sensor("all", field=True)])
        values = sensors.read(Factors(unknowns.coordinates), None).left.tolist()
        pairs = list(zip(sensors.names(), zip(sensors.keys, values, strict=True), strict=True))
        assert len(dict(among.allreduce(pairs))) == unknowns.layout.size
        return dict(among.allreduce(pairs))

    names = named(comm)
    assert names == named(MPI.COMM_SELF)
    assert names["b@1:0.5"][1] == [1, 0.5, 0]


def test_a_point_on_a_slit_has_no_value(comm):
    unknowns = scalar_unknowns(slit_square(comm).mesh)
    assert readings(unknowns, at([(0.6, 0.5)]), unknowns.coordinates)[0, 0] == pytest.approx(0.6)
    with pytest.raises(InputError, match="on each side"):
        build(unknowns, at([(0.5, 0.5)]))


def test_points_on_a_surface_in_space(comm):
    grid = mesh_from_arrays(comm, "triangle", [[0, 1, 2]], np.eye(3))
    unknowns = scalar_unknowns(grid)
    point = np.array([0.2, 0.3, 0.5])
    assert readings(unknowns, at([point + 0.01]), unknowns.coordinates)[0] == pytest.approx(point)
    with pytest.raises(InputError, match="outside"):
        build(unknowns, at([point + 0.2]))


@pytest.mark.parametrize(
    ("given", "key", "message"),
    [
        ({"at": (0.5, 0.5)}, "quantity", "Choose from: a, b, p"),
        ({"at": (0.5, 0.5), "quantity": "q"}, "quantity", "no variable 'q'"),
        ({"at": (0.5, 0.5), "quantity": "a", "width": 0.0}, "width", "at least"),
        ({"at": (0.5, 0.5), "field": True}, "field", "both"),
        ({"at": 0.5, "vessel": "aorta"}, "vessel", "no vessels"),
        ({"width": 0.1}, "width", "needs a centre"),
        ({"boundary": "left", "quantity": "a"}, "boundary", "no boundary 'left'"),
        ({"field": True, "gain": 0.0}, "gain", "not zero"),
        ({"field": True}, "field", "has a sensor already"),
        ({"name": "flux"}, "name", "model's own: square, zero"),
        ({"name": "square"}, "name", "must be linear"),
        ({"name": "zero"}, "name", "zero for every state"),
    ],
)
def test_bad_settings_name_their_key(mixed, given, key, message):
    u, v = ufl.TrialFunction(mixed.space), ufl.TestFunction(mixed.space)
    forms = {"square": u[0] * v[0] * ufl.dx, "zero": v[0] * ufl.dx(99)}
    settings = [Sensor("first", field=True, quantity="p"), Sensor(**{"name": "s", **given})]
    with pytest.raises(InputError, match=message) as caught:
        build(mixed, settings, forms=forms)
    assert caught.value.key == f"observations.sensors[1].{key}"
