import signal

import gmsh
import numpy as np
import pytest
from mesh_samples import (
    DISC,
    ONE_TRIANGLE,
    TWO_SQUARES,
    cell_count,
    measure_of,
    saved,
    scalar_unknowns,
)

from dlr_hpc.errors import InputError
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.mesh.mesh_files import read_mesh
from dlr_hpc.resources import shipped
from dlr_hpc.stack import MPI

ANNULUS = shipped("meshes/quarter_annulus.geo")


def polygon_area(sides, radius):
    return sides / 2 * radius**2 * np.sin(2 * np.pi / sides)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "vertices", "dim", "cell", "volume"),
    [
        ("square", 109, 2, "triangle", 1),
        ("annulus", 60, 2, "triangle", polygon_area(15, 0.5) - polygon_area(7, 0.1)),
        ("box", 358, 3, "tetrahedron", 1),
        ("square_bin", 30, 2, "triangle", 1),
        ("square_quad", 250, 2, "quadrilateral", 0.1),
        ("cylinder_stokes", 171, 2, "triangle", 50 - polygon_area(22, 1) / 2),
        ("quadratic_tri", 72, 2, "triangle", np.pi / 4),
    ],
)
def test_public_meshes(comm, public_data, name, vertices, dim, cell, volume):
    domain = read_mesh(public_data / "meshes" / f"{name}.msh", comm)
    assert domain.mesh.topology.index_map(0).size_global == vertices
    assert (domain.mesh.geometry.dim, compat.cell_name(domain.mesh)) == (dim, cell)
    assert measure_of(domain, domain.dx()) == pytest.approx(volume, rel=2e-5)


@pytest.mark.mpi
def test_mixed_cells_are_refused_on_every_process(comm, public_data):
    with pytest.raises(InputError, match=r"16 of type triangle.*36 of type quadrilateral"):
        read_mesh(public_data / "meshes" / "mixedtriquad.msh", comm)


@pytest.mark.mpi
def test_quarter_annulus(comm):
    domain = read_mesh(ANNULUS, comm, size=0.05)
    assert scalar_unknowns(domain.mesh).layout.size == pytest.approx(535, abs=15)
    assert measure_of(domain, domain.dx()) == pytest.approx(np.pi / 4 * 1.25, rel=1e-3)
    assert measure_of(domain, domain.ds("OUTER")) == pytest.approx(np.pi * 0.75, rel=1e-3)


def test_meshing_is_silent_reproducible_and_leaves_signals_alone(capfd):
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    first, second = (read_mesh(ANNULUS, size=0.2).mesh.geometry.x for _ in range(2))
    assert np.array_equal(first, second)
    assert capfd.readouterr() == ("", "")
    assert handlers == [signal.getsignal(number) for number in signal.valid_signals()]


def test_size_overrides_the_sizes_of_points_both_ways(comm, tmp_path):
    path = saved(comm, tmp_path / "a.geo", TWO_SQUARES)
    coarse, own, fine = (cell_count(read_mesh(path, size=h).mesh) for h in (1, None, 0.1))
    assert coarse < own < fine == pytest.approx(2 / (0.433 * 0.1**2), rel=0.15)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(None, marks=pytest.mark.mpi),
        "Mesh.MshFileVersion = 2.2;",
        "Mesh.MshFileVersion = 2.2; Mesh.Binary = 1;",
        "Mesh.MshFileVersion = 4.1; Mesh.Binary = 1;",
        "PartitionMesh 2;",
        "PartitionMesh 3; Mesh.MshFileVersion = 2.2;",
        "Mesh.PartitionCreateGhostCells = 1; PartitionMesh 3; Mesh.MshFileVersion = 2.2;",
    ],
)
def test_overlapping_groups_in_every_format(comm, shared_tmp, options):
    script = TWO_SQUARES + (f'Mesh 2; {options} Save "a.msh";\n' if options else "")
    domain = read_mesh(saved(comm, shared_tmp / "a.geo", script), comm)
    if options:
        domain = read_mesh(shared_tmp / "a.msh", comm)
    measures = [domain.dx(), domain.dx("all"), domain.dx(1), domain.ds("left"), domain.ds("rim")]
    assert [measure_of(domain, measure) for measure in measures] == pytest.approx([2, 2, 1, 1, 6])
    # Inner facets too: the borders between partitions are in no group.
    if comm.size == 1:
        assert [len(domain.facets(name)) for name in ("left", "seam")] == [3, 3]


def test_a_scaling_factor_applies_as_in_the_file_that_gmsh_saves(comm, tmp_path):
    script = TWO_SQUARES + "Mesh.ScalingFactor = 1e-3;\n"
    direct = read_mesh(saved(comm, tmp_path / "a.geo", script + 'Mesh 2; Save "a.msh";\n'))
    by_gmsh = read_mesh(tmp_path / "a.msh")
    np.testing.assert_allclose(direct.mesh.geometry.x, by_gmsh.mesh.geometry.x, atol=1e-17)
    sized = read_mesh(saved(comm, tmp_path / "a.geo", script), size=1e-4)
    assert measure_of(sized, sized.dx()) == pytest.approx(2e-6)
    assert cell_count(sized.mesh) == pytest.approx(2 / (0.433 * 0.1**2), rel=0.15)


def test_groups_that_share_an_entity_number_stay_apart(comm, tmp_path):
    text = ONE_TRIANGLE.replace("$Elements\n2\n", "$Elements\n3\n3 1 2 9 1 10 20\n")
    domain = read_mesh(saved(comm, tmp_path / "a.msh", text))
    assert [measure_of(domain, domain.ds(group)) for group in (7, 9)] == pytest.approx([2, 1])


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.msh", ONE_TRIANGLE.encode("utf-8-sig")),
        ("a.msh", ONE_TRIANGLE.encode("utf-16")),
        ("a.msh", ONE_TRIANGLE.encode("cp1252")),
        ("a.msh", ONE_TRIANGLE.replace("\n", "\r")),
        ("a.msh", ONE_TRIANGLE.replace("\n", " \r\n  ")),
        ("A b.MSH", "\nPlate\n" + ONE_TRIANGLE.rstrip()),
    ],
    ids=["bom", "utf-16", "cp1252", "cr", "spaces", "title"],
)
def test_msh_as_people_save_it(comm, tmp_path, name, data):
    domain = read_mesh(saved(comm, tmp_path / name, data))
    assert measure_of(domain, domain.ds("SÜD")) == pytest.approx(2)
    assert measure_of(domain, domain.dx("plate")) == pytest.approx(1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_geo_finds_what_it_includes(comm, tmp_path, encoding):
    saved(comm, tmp_path / "squares.geo", TWO_SQUARES)
    (tmp_path / "my case").mkdir()
    script = 'Include "../squares.geo";\nPhysical Curve("right") = {3};'.encode(encoding)
    domain = read_mesh(saved(comm, tmp_path / "my case" / "A.GEO", script))
    assert measure_of(domain, domain.ds("right")) == pytest.approx(1)


def test_geo_without_a_group_of_cells_is_meshed_whole(comm, tmp_path):
    domain = read_mesh(saved(comm, tmp_path / "a.geo", DISC + "Mesh.ElementOrder = 2;\n"))
    assert measure_of(domain, domain.dx()) == pytest.approx(np.pi, rel=1e-4)


def test_msh_that_has_only_its_boundary_is_refused(comm, tmp_path):
    read_mesh(saved(comm, tmp_path / "a.geo", DISC + 'Mesh 2; Save "a.msh";\n'))
    with pytest.raises(InputError, match="Add a Physical Surface"):
        read_mesh(tmp_path / "a.msh")


def test_surfaces_that_touch_must_be_merged(comm, tmp_path):
    script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {%s};\n'
    touching = script % "1, 0, 0, 1, 1"
    with pytest.raises(InputError, match=r"touch at \(1, 0, 0\)"):
        read_mesh(saved(comm, tmp_path / "a.geo", touching))
    for text, rim in (touching + "Coherence;\n", 6), (script % "1.1, 0, 0, 1, 1", 8):
        domain = read_mesh(saved(comm, tmp_path / "a.geo", text))
        assert measure_of(domain, domain.ds()) == pytest.approx(rim)


@pytest.mark.mpi
def test_lines_that_branch(comm, shared_tmp):
    script = """Point(1) = {0, 0, 0};
    For i In {1:5}
      Point(i + 1) = {Cos(i), Sin(i), 0}; Line(i) = {1, i + 1};
    EndFor
    """
    domain = read_mesh(saved(comm, shared_tmp / "a.geo", script), comm, size=0.51, refine=1)
    assert scalar_unknowns(domain.mesh).layout.size == 21
    assert comm.allreduce(len(domain.facets())) == 5


@pytest.mark.parametrize(("end", "dim"), [("2, 0, 0", 1), ("0, 2, 0", 2), ("0, 1.2, 1.6", 3)])
def test_geometric_dimension_is_the_least_that_fits(comm, tmp_path, end, dim):
    script = f"Point(1) = {{0, 0, 0}}; Point(2) = {{{end}}}; Line(1) = {{1, 2}};\n"
    grid = read_mesh(saved(comm, tmp_path / "a.geo", script), size=0.5).mesh
    assert (grid.topology.dim, grid.geometry.dim, cell_count(grid)) == (1, dim, 4)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.geo", "Point(1) = {0, 0;\n", r"a\.geo.*line 1"),
        ("a.geo", "Exit;\n", "gmsh stopped"),
        ("a.msh", ONE_TRIANGLE.replace("10 30 20", "10 30 99"), "99"),
        ("a.msh", ONE_TRIANGLE.replace("20 0 1 0", "20 1 0 0"), r"\(1, 0\) is flat"),
        ("a.msh", ONE_TRIANGLE[:-20], "stops in the middle"),
        ("a.msh", TWO_SQUARES, "not a gmsh mesh"),
        ("a.stl", "solid", r"\.msh, \.geo or \.xdmf"),
    ],
    ids=["syntax", "exit", "node", "flat", "cut", "script", "suffix"],
)
def test_a_bad_file_raises_on_every_process(comm, shared_tmp, name, text, message):
    with pytest.raises(InputError, match=message):
        read_mesh(saved(comm, shared_tmp / name, text), comm)


@pytest.mark.parametrize(
    ("name", "text", "options", "message", "key"),
    [
        ("a.geo", TWO_SQUARES, {"size": 1e-5}, r"4\.7e\+10 cells", "model.mesh_size"),
        ("a.geo", TWO_SQUARES, {"size": 1e-300}, "limit for gmsh", "model.mesh_size"),
        ("a.geo", TWO_SQUARES.replace("0.4", "1e-7"), {}, "its sizes would give", None),
        ("a.geo", TWO_SQUARES, {"size": float("nan")}, "must be positive", "model.mesh_size"),
        ("a.geo", "Point(1) = {0, 0, 0};\n", {}, "no cells", None),
        (
            "a.geo",
            DISC + "Recombine Surface{1}; Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;",
            {},
            "8 nodes",
            None,
        ),
        ("a.msh", ONE_TRIANGLE, {"size": 0.1}, "already meshed", "model.mesh_size"),
        ("a.msh", ONE_TRIANGLE, {"refine": 40}, "at most 12 times", "model.refine"),
        ("a.msh", ONE_TRIANGLE, {"refine": -1}, "0, 1, 2", "model.refine"),
    ],
    ids=range(9),
)
def test_impossible_requests_are_refused(comm, tmp_path, name, text, options, message, key):
    if "its sizes" in message and not hasattr(gmsh.model.mesh, "getSizes"):
        pytest.skip("gmsh 4.8 cannot tell the sizes at points")
    with pytest.raises(InputError, match=message) as caught:
        read_mesh(saved(comm, tmp_path / name, text), MPI.COMM_SELF, **options)
    assert caught.value.key == key
