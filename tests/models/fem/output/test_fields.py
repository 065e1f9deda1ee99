from xml.etree import ElementTree

import netCDF4
import numpy as np
import pytest
from mesh_samples import (
    CELLS,
    measure_of,
    mesh_from_arrays,
    mixed_unknowns,
    saved,
    scalar_unknowns,
    unit_mesh,
)

from dlr_hpc.errors import RunError
from dlr_hpc.models.fem.mesh.locate import Cells
from dlr_hpc.models.fem.mesh.mesh_files import read_mesh
from dlr_hpc.models.fem.output.fields import write_fields

pytestmark = pytest.mark.mpi


def read_back(folder):
    """The one grid's coordinates and arrays, found as a viewer finds them."""
    (grid,) = ElementTree.parse(folder / "fields.xdmf").iter("Grid")

    def array(parent):
        name, dataset = parent.find("DataItem").text.split(":")
        with netCDF4.Dataset(folder / name) as file:
            return np.array(file[dataset][:])

    arrays = {item.get("Name"): array(item)[:, 0] for item in grid.iter("Attribute")}
    return array(grid.find("Geometry")), arrays


@pytest.mark.parametrize("cell", CELLS)
def test_a_mixed_space_keeps_its_degree(comm, shared_tmp, cell):
    unknowns = mixed_unknowns(unit_mesh(comm, cell))
    x = unknowns.coordinates[:, 0]
    mean = x.copy()
    a, b, _ = unknowns.layout.blocks
    mean[a], mean[b] = x[a] ** 2, -x[b]
    write_fields(shared_tmp, unknowns, {"mean": mean, "std": np.full(len(x), 3.0)})

    x, arrays = read_back(shared_tmp)
    assert len(x) == unknowns.layout.block_sizes[0]
    assert set(arrays) == {f"{v}_{f}" for v in "abp" for f in ("mean", "std")}
    assert arrays["a_mean"] == pytest.approx(x[:, 0] ** 2)
    assert arrays["b_mean"] == pytest.approx(-x[:, 0])
    assert arrays["p_mean"] == pytest.approx(x[:, 0])
    assert arrays["p_std"] == pytest.approx(3)

    cells = Cells(read_mesh(shared_tmp / "fields.xdmf", comm).mesh)
    assert comm.allreduce(cells.volumes().sum()) == pytest.approx(1)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_curved_mesh(comm, shared_tmp, public_data, degree):
    grid = read_mesh(public_data / "meshes" / "quadratic_tri.msh", comm).mesh
    unknowns = scalar_unknowns(grid, degree)
    write_fields(shared_tmp, unknowns, {"mean": unknowns.coordinates[:, 1]})
    x, arrays = read_back(shared_tmp)
    # Degree 1 is linear on the reference cell, which the curved edges leave by their bulge.
    assert arrays["u_mean"] == pytest.approx(x[:, 1], abs=1e-12 if degree == 2 else 0.005)
    again = read_mesh(shared_tmp / "fields.xdmf", comm)
    assert measure_of(again, again.dx()) == pytest.approx(np.pi / 4, rel=2e-5)


@pytest.mark.parametrize("degree", [1, 2])
def test_odd_names_rewriting_and_processes_without_cells(comm, shared_tmp, degree):
    grid = mesh_from_arrays(comm, "triangle", [[0, 1, 2]], [[0, 0], [2, 0], [0, 1]])
    unknowns = scalar_unknowns(grid, degree)
    folder = shared_tmp / "my run: 1.5"
    for name in ("first", 'mol/l <"é">'):
        write_fields(folder, unknowns, {name: unknowns.coordinates[:, 0]})
    x, arrays = read_back(folder)
    assert arrays == {'u_mol/l <"é">': pytest.approx(x[:, 0])}


def test_a_place_that_cannot_be_written_fails_everywhere(comm, shared_tmp):
    unknowns = scalar_unknowns(unit_mesh(comm, "triangle"))
    with pytest.raises(RunError, match="cannot write"):
        write_fields(saved(comm, shared_tmp / "a file", ""), unknowns, {})
