"""Small meshes and checks that the tests of meshes, sensors and fields share."""

import numpy as np

from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.mesh.domain import Domain
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.parallel import on_root

# isort: split
import basix
import ufl
from dolfinx import fem, mesh

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]

# Two unit squares side by side. "Rim" overlaps "left", and "all" overlaps "west".
TWO_SQUARES = """
Point(1) = {0, 0, 0, 0.4}; Point(2) = {1, 0, 0, 0.4}; Point(3) = {2, 0, 0, 0.4};
Point(4) = {2, 1, 0, 0.4}; Point(5) = {1, 1, 0, 0.4}; Point(6) = {0, 1, 0, 0.4};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Curve("left", 1) = {6};
Physical Curve("Rim", 2) = {1:6};
Physical Curve("seam", 3) = {7};
Physical Surface("west", 1) = {1};
Physical Surface("all", 5) = {1, 2};
"""

# One triangle, so that all processes but one own nothing.
ONE_TRIANGLE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 7 "Süd"
2 8 "plate"
$EndPhysicalNames
$Nodes
3
10 0 0 0
30 2 0 0
20 0 1 0
$EndNodes
$Elements
2
1 1 2 7 1 10 30
2 2 2 8 1 10 30 20
$EndElements
"""

DISC = """SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Mesh.MeshSizeMax = 0.4;
Physical Curve("rim") = {1};
"""


def saved(comm, path, content):
    data = content.encode() if isinstance(content, str) else content
    on_root(comm, lambda: path.write_bytes(data))
    return path


def unit_mesh(comm, cell, n=3):
    if cell == "interval":
        return mesh.create_unit_interval(comm, n)
    kind = getattr(mesh.CellType, cell)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, kind)
    return mesh.create_unit_cube(comm, n, n, n, kind)


def mesh_from_arrays(comm, cell, cells, x):
    mine = slice(None if comm.rank == 0 else 0)
    return compat.create_mesh(comm, cell, 1, np.array(cells)[mine], np.array(x, float)[mine])


def slit_square(comm):
    """The unit square as two triangles that share no node."""
    x = [[0, 0], [1, 0], [1, 1], [0, 0], [1, 1], [0, 1]]
    return Domain(mesh_from_arrays(comm, "triangle", [[0, 1, 2], [3, 4, 5]], x))


def scalar_unknowns(grid, degree=1):
    return Unknowns(fem.functionspace(grid, ("Lagrange", degree)))


def mixed_unknowns(grid):
    """A vector of degree 2 with two components, and a scalar of degree 1."""
    return Unknowns(mixed_space(grid, (2, (2,)), (1, ())), ["a", "b", "p"])


def mixed_space(grid, *parts):
    """Of Lagrange elements, each given by its degree and shape."""
    elements = [fem.functionspace(grid, ("Lagrange", *part)).ufl_element() for part in parts]
    mixed = ufl.MixedElement if compat.OLD else basix.ufl.mixed_element
    return fem.functionspace(grid, mixed(elements))


def measure_of(domain, measure):
    one = fem.Constant(domain.mesh, 1.0)
    return integral(domain, one * measure)


def integral(domain, form):
    return domain.mesh.comm.allreduce(fem.assemble_scalar(compat.compile_form(form)))


def cell_count(grid):
    return grid.topology.index_map(grid.topology.dim).size_global


def by_key(unknowns, rows):
    """All processes' rows, in an order that does not depend on the partition."""
    keys = np.concatenate(unknowns.comm.allgather(unknowns.layout.keys))
    return np.concatenate(unknowns.comm.allgather(rows))[np.argsort(keys)]
