import pytest
from mesh_samples import CELLS, ONE_TRIANGLE, cell_count, measure_of, saved, unit_mesh

from dlr_hpc.errors import InputError
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.mesh.mesh_files import read_mesh
from dlr_hpc.parallel import on_root

# isort: split
from dolfinx.io import XDMFFile

pytestmark = pytest.mark.mpi

# As converters write it: three coordinates, a node in no cell, tags in the mesh's own grid.
CONVERTED = """<?xml version="1.0"?>
<Xdmf Version="3.0"><Domain><Grid Name="Grid">
<Geometry GeometryType="XYZ"><DataItem DataType="Float" Dimensions="7 3" Format="XML">
9 9 0  8 8 0  7 7 0  0 0 0  2 0 0  2 1 0  0 3 0
</DataItem></Geometry>
<Topology TopologyType="Triangle" NumberOfElements="2">
<DataItem DataType="Int" Dimensions="2 3" Format="XML">3 4 5  3 5 6</DataItem></Topology>
<Attribute Name="gmsh:geometrical" Center="Cell">
<DataItem DataType="Int" Dimensions="2" Format="XML">1 1</DataItem></Attribute>
<Attribute Name="quality" Center="Cell">
<DataItem DataType="Float" Dimensions="2" Format="XML">0.5 0.7</DataItem></Attribute>
<Attribute Name="groups" Center="Cell">
<DataItem DataType="Int" Dimensions="2" Format="XML">11 12</DataItem></Attribute>
</Grid></Domain></Xdmf>
"""


def written(path, grid, **tags):
    grid.name = "my grid"
    with XDMFFile(grid.comm, path, "w") as file:
        file.write_mesh(grid)
        for name, values in tags.items():
            values.name = name
            file.write_meshtags(values, *([] if compat.OLD else [grid.geometry]))
    grid.comm.barrier()
    return path


@pytest.mark.parametrize("cell", CELLS)
def test_every_cell_type(comm, shared_tmp, cell):
    grid = unit_mesh(comm, cell)
    domain = read_mesh(written(shared_tmp / "a.xdmf", grid), comm)
    assert cell_count(domain.mesh) == cell_count(grid)
    assert domain.mesh.geometry.dim == grid.topology.dim
    assert measure_of(domain, domain.ds()) == pytest.approx(2 * grid.topology.dim)


def test_tags_on_a_mesh_smaller_than_the_processes(comm, shared_tmp):
    first = read_mesh(saved(comm, shared_tmp / "a.msh", ONE_TRIANGLE), comm)
    path = written(shared_tmp / "a.xdmf", first.mesh, f=first.facet_tags, c=first.cell_tags)
    domain = read_mesh(path, comm, refine=1)
    assert measure_of(domain, domain.ds(7)) == pytest.approx(2)
    assert measure_of(domain, domain.dx(8)) == pytest.approx(1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_converted_file(comm, shared_tmp, encoding):
    path = saved(comm, shared_tmp / "a.XDMF", CONVERTED.encode(encoding))
    if compat.OLD:
        with pytest.raises(InputError, match="nodes that are in no cell"):
            read_mesh(path, comm)
        return
    domain = read_mesh(path, comm)
    assert domain.mesh.geometry.dim == 2
    assert [measure_of(domain, domain.dx(tag)) for tag in (11, 12)] == pytest.approx([1, 3])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</Xdmf>", "", "not XML"),
        ('"Triangle"', '"Mixed"', "one type of cell"),
        ("3 5 6", "3 5 7", "not in the file"),
        ("3 5 6", "3 5", "5 numbers"),
        ("2 0 0", "2,5 0 0", "no number"),
        ("gmsh:geometrical", "other", "any of other, groups"),
        ("Geometry", "Shape", "0 grids"),
    ],
)
def test_a_bad_file_raises_on_every_process(comm, shared_tmp, old, new, message):
    with pytest.raises(InputError, match=message):
        read_mesh(saved(comm, shared_tmp / "a.xdmf", CONVERTED.replace(old, new)), comm)


def test_the_file_of_arrays_is_damaged_or_missing(comm, shared_tmp):
    path = written(shared_tmp / "a.xdmf", unit_mesh(comm, "triangle"))
    arrays = saved(comm, shared_tmp / "a.h5", b"no HDF5")
    with pytest.raises(InputError, match="cannot read"):
        read_mesh(path, comm)
    on_root(comm, arrays.unlink)
    with pytest.raises(InputError, match=r"a\.h5, which is missing"):
        read_mesh(path, comm)
