import gc
import weakref

import numpy as np
import pytest
import ufl
from mesh_samples import (
    CELLS,
    by_key,
    mesh_from_arrays,
    mixed_unknowns,
    scalar_unknowns,
    slit_square,
    unit_mesh,
)

from dlr_hpc import WeakForm
from dlr_hpc.errors import InputError
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.stack import MPI

# isort: split
from dolfinx import fem, mesh

pytestmark = pytest.mark.mpi


def everyones(unknowns, rows):
    return np.concatenate(unknowns.comm.allgather(rows))


@pytest.mark.parametrize("cell", CELLS)
def test_rows_go_variable_by_variable(comm, cell):
    unknowns = mixed_unknowns(unit_mesh(comm, cell))
    dim = unknowns.space.mesh.topology.dim
    assert unknowns.layout.block_sizes == (7**dim, 7**dim, 4**dim)

    function = fem.Function(unknowns.space)
    function.sub(0).interpolate(lambda x: np.array([x[0], 10 + x[1]]))
    function.sub(1).interpolate(lambda x: 20 + x[2])
    rows = unknowns.vector(function)
    for number, block in enumerate(unknowns.layout.blocks):
        assert rows[block] == pytest.approx(10 * number + unknowns.coordinates[block, number])
    assert unknowns.function(rows, "w").x.array == pytest.approx(function.x.array)
    assert everyones(unknowns, rows)[unknowns.global_rows] == pytest.approx(function.x.array)


@pytest.mark.parametrize("cell", CELLS)
def test_keys_are_distinct_and_do_not_depend_on_the_partition(comm, cell):
    split, whole = (mixed_unknowns(unit_mesh(among, cell)) for among in (comm, MPI.COMM_SELF))
    keys = by_key(split, split.layout.keys)
    assert np.array_equal(keys, np.unique(whole.layout.keys))
    assert np.array_equal(by_key(split, split.coordinates), by_key(whole, whole.coordinates))
    assert keys.max() < 2**63
    assert split.coincident == 0


def test_assembly_in_the_layouts_numbering(comm):
    unknowns = mixed_unknowns(unit_mesh(comm, "triangle", 4))
    u, v = ufl.TrialFunction(unknowns.space), ufl.TestFunction(unknowns.space)
    matrix = unknowns.assemble_matrix(u[0].dx(0) * v[2] * ufl.dx)
    a, b, p = unknowns.layout.blocks
    state, test = np.ones((2, unknowns.layout.local_size))
    state[a], test[p] = unknowns.coordinates[a, 0] ** 2, unknowns.coordinates[p, 0]
    product = matrix @ everyones(unknowns, state)
    assert comm.allreduce(test @ product) == pytest.approx(2 / 3)  # the integral of 2x times x
    assert not product[a].any()

    vector = unknowns.assemble_vector((v[0] + 2 * v[1]) * ufl.dx)
    assert comm.allreduce(vector[a] @ state[a]) == pytest.approx(1 / 3)
    assert comm.allreduce(vector[b].sum()) == pytest.approx(2)


def test_the_sides_of_a_slit_get_keys_of_their_own(comm):
    split, whole = (scalar_unknowns(slit_square(among).mesh, 2) for among in (comm, MPI.COMM_SELF))
    assert split.coincident == 6
    assert np.array_equal(by_key(split, split.layout.keys), np.unique(whole.layout.keys))


def test_cells_on_top_of_each_other_are_refused(comm):
    grid = mesh_from_arrays(comm, "triangle", [[0, 1, 2], [3, 4, 5]], [[0, 0], [1, 0], [0, 1]] * 2)
    with pytest.raises(InputError, match="on top of each other"):
        scalar_unknowns(grid)


def test_processes_without_cells(comm):
    unknowns = mixed_unknowns(
        mesh_from_arrays(comm, "triangle", [[0, 1, 2]], [[0, 0], [2, 0], [0, 1]])
    )
    assert comm.allreduce(unknowns.layout.local_size == 0) == comm.size - 1
    u, v = ufl.TrialFunction(unknowns.space), ufl.TestFunction(unknowns.space)
    assert comm.allreduce(unknowns.assemble_vector((v[0] + 2 * v[1]) * ufl.dx).sum()) == (
        pytest.approx(3)
    )
    assert unknowns.assemble_matrix(u[0].dx(0) * v[2] * ufl.dx).shape[1] == 15


def test_names(comm):
    grid = unit_mesh(comm, "triangle")
    pair = fem.functionspace(grid, ("Lagrange", 1, (2,)))
    assert scalar_unknowns(grid).layout.names == ("u",)
    assert Unknowns(pair).layout.names == ("u0", "u1")
    assert Unknowns(pair, ["prey", "Wolves"]).variable("wolves") == 1
    for names in (["a", "b", "c"], ["a", "a"], []):
        with pytest.raises(InputError, match="2 scalar component"):
            Unknowns(pair, names)
    assert Unknowns(pair, "wind").layout.names == ("wind_x", "wind_y")
    with pytest.raises(InputError, match="symmetric"):
        Unknowns(fem.functionspace(grid, ("Lagrange", 1, (2, 2), True)))


def test_a_model_that_is_no_longer_used_lets_its_mesh_go():
    """A mesh holds communicators, of which MPI has about 2,000."""
    grid = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    model, watched = WeakForm(fem.functionspace(grid, ("Lagrange", 1))), weakref.ref(grid)
    model.equation((model.u_t * model.v + model.u.dx(0) * model.v.dx(0)) * ufl.dx)
    del model, grid
    gc.collect()
    assert watched() is None
