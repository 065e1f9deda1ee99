import numpy as np
import pytest
from mesh_samples import (
    CELLS,
    DISC,
    ONE_TRIANGLE,
    by_key,
    cell_count,
    measure_of,
    saved,
    scalar_unknowns,
    unit_mesh,
)

from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.mesh.domain import Domain
from dlr_hpc.models.fem.mesh.locate import Cells
from dlr_hpc.models.fem.mesh.mesh_files import read_mesh
from dlr_hpc.models.fem.mesh.refinement import refine_uniformly
from dlr_hpc.stack import MPI

# isort: split
from dolfinx import mesh

pytestmark = pytest.mark.mpi


def tagged_unit_mesh(comm, cell):
    """Cells with x < 1/2 are group 3, and the side x = 1 is group 4."""
    grid = unit_mesh(comm, cell, 2)
    dim = grid.topology.dim
    cells = mesh.locate_entities(grid, dim, lambda x: x[0] < 0.51)
    facets = mesh.locate_entities(grid, dim - 1, lambda x: x[0] > 0.99)
    return Domain(grid, mesh.meshtags(grid, dim, cells, 3), mesh.meshtags(grid, dim - 1, facets, 4))


@pytest.mark.parametrize("cell", CELLS)
def test_cells_and_groups_are_split(comm, cell):
    coarse = tagged_unit_mesh(comm, cell)
    fine = refine_uniformly(refine_uniformly(coarse, move=compat.OLD))
    dim = fine.mesh.topology.dim
    assert cell_count(fine.mesh) == cell_count(coarse.mesh) * 4**dim
    assert scalar_unknowns(fine.mesh).layout.size == 9**dim
    assert Cells(fine.mesh).volumes() == pytest.approx(1 / cell_count(fine.mesh))
    # The boundary would be larger if neighbours' children did not match.
    assert measure_of(fine, fine.ds()) == pytest.approx(2 * dim)
    assert mesh.compute_midpoints(fine.mesh, dim - 1, fine.facets(4))[:, 0] == pytest.approx(1)
    assert measure_of(fine, fine.ds(4)) == pytest.approx(1)
    assert (mesh.compute_midpoints(fine.mesh, dim, fine.cell_tags.indices)[:, 0] < 0.5).all()
    owned = fine.cell_tags.indices < len(Cells(fine.mesh).nodes)
    assert comm.allreduce(owned.sum()) == cell_count(fine.mesh) / 2


@pytest.mark.parametrize("name", ["box", "square_quad"])
def test_the_refined_mesh_does_not_depend_on_the_partition(comm, public_data, name):
    domains = [
        read_mesh(public_data / "meshes" / f"{name}.msh", among, refine=1)
        for among in (comm, MPI.COMM_SELF)
    ]
    # Degree 2 has a node on each edge, so this compares the edges too.
    split, whole = (scalar_unknowns(domain.mesh, 2) for domain in domains)
    assert np.array_equal(by_key(split, split.coordinates), by_key(whole, whole.coordinates))
    assert np.array_equal(by_key(split, split.layout.keys), np.sort(whole.layout.keys))


def test_tetrahedra_keep_their_shape():
    domain, radii = Domain(unit_mesh(MPI.COMM_SELF, "tetrahedron", 1)), []
    for level in range(4):
        domain = refine_uniformly(domain, move=compat.OLD)
        radii.append(Cells(domain.mesh).radii.max() * 2**level)
    assert radii[3] == pytest.approx(radii[1])


def test_curved_cells_stay_curved(comm, shared_tmp):
    path = saved(comm, shared_tmp / "a.geo", DISC + "Mesh.ElementOrder = 2;\n")
    fine = read_mesh(path, comm, refine=1)
    assert measure_of(fine, fine.dx()) == pytest.approx(np.pi, rel=1e-4)
    assert measure_of(fine, fine.ds("rim")) == pytest.approx(2 * np.pi, rel=1e-4)


@pytest.mark.parametrize("times", [0, 2])
def test_processes_without_cells(comm, shared_tmp, times):
    domain = read_mesh(saved(comm, shared_tmp / "a.msh", ONE_TRIANGLE), comm, refine=times)
    assert cell_count(domain.mesh) == 4**times
    assert measure_of(domain, domain.ds("Süd")) == pytest.approx(2)
    assert measure_of(domain, domain.dx("plate")) == pytest.approx(1)
