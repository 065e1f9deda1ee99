"""XDMF meshes as arrays, of which each process reads its own share.

DOLFINx's reader must be told the names of the grids, and aborts on tags if the file has a node
that is in no cell, as converted gmsh meshes often do. NetCDF's library reads plain HDF5 too.
"""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import netCDF4
import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.io.text import read_text
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.mesh.mesh_arrays import LARGEST_TEXT, MeshArrays
from dlr_hpc.parallel import on_root, together
from dlr_hpc.stack import MPI

# The cell, its dimension, its degree and its number of nodes.
_TOPOLOGIES = {
    "polyvertex": ("point", 0, 1, 1),
    "polyline": ("interval", 1, 1, 2),
    "edge_3": ("interval", 1, 2, 3),
    "triangle": ("triangle", 2, 1, 3),
    "triangle_6": ("triangle", 2, 2, 6),
    "quadrilateral": ("quadrilateral", 2, 1, 4),
    "quadrilateral_9": ("quadrilateral", 2, 2, 9),
    "tetrahedron": ("tetrahedron", 3, 1, 4),
    "tetrahedron_10": ("tetrahedron", 3, 2, 10),
    "hexahedron": ("hexahedron", 3, 1, 8),
    "hexahedron_27": ("hexahedron", 3, 2, 27),
}


def read_xdmf(path: Path, comm: MPI.Comm) -> MeshArrays:
    """Collective."""
    grids = on_root(comm, lambda: _grids(path))
    with together(comm):
        arrays = _Reader(path, comm).mesh(grids)
    return arrays


def _grids(path: Path) -> list[Element]:
    """The grids that have cells; the first is the one mesh."""
    text = re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path, "mesh file", LARGEST_TEXT))
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: this is not XML: {error}. Save it again as XDMF.") from None
    grids = [grid for grid in root.findall("Domain/Grid") if grid.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if len(meshes) != 1:
        raise InputError(
            f"{path}: it has {len(meshes)} grids with a topology and a geometry at the top of its "
            "domain, and needs one. Save the mesh by itself, as DOLFINx's write_mesh does."
        )
    return meshes + [grid for grid in grids if grid is not meshes[0]]


class _Reader:
    """Reads this process's rows of each array. Local."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self._path, self._comm = path, comm

    def mesh(self, grids: list[Element]) -> MeshArrays:
        cell, dim, degree, width = self._kind(grids[0])
        geometry = next(grids[0].iter("Geometry"))
        axes = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if dim == 0 or axes not in ("X", "XY", "XYZ") or len(axes) < dim:
            raise self._error(f"cells of type {cell} with the geometry {axes} are not supported")
        x, _ = self._rows(geometry, len(axes))
        cells, _ = self._whole_numbers(next(grids[0].iter("Topology")), width)
        arrays = MeshArrays(cell, degree, x, cells[:, compat.vtk_node_order(cell, width)])
        topology = compat.reference_cell(cell)[1]
        arrays.tags = [
            self._tags([g for g in grids if self._kind(g)[1] == d], len(topology[d][0]))
            for d in (dim, dim - 1)
        ]
        return arrays

    def _error(self, problem: str, remedy: str = "Save the mesh again") -> InputError:
        return InputError(f"{self._path}: {problem}. {remedy}.")

    def _kind(self, grid: Element) -> tuple[str, int, int, int]:
        topology = next(grid.iter("Topology"))
        name = topology.get("TopologyType", topology.get("Type", ""))
        if name.lower() not in _TOPOLOGIES or topology.get("BaseOffset", "0") != "0":
            raise self._error(
                f"the topology {name!r} is not supported",
                "The mesh must have one type of cell, with nodes numbered from 0: lines, "
                "triangles, quadrilaterals, tetrahedra or hexahedra, of order 1 or 2",
            )
        return _TOPOLOGIES[name.lower()]

    def _tags(self, grids: list[Element], corners: int) -> tuple[np.ndarray, np.ndarray] | None:
        found = [
            (attribute.get("Name", ""), grid, attribute)
            for grid in grids
            for attribute in grid.findall("Attribute[@Center='Cell']")
            if _may_be_tags(attribute)
        ]
        # meshio keeps gmsh's other numbers beside the groups.
        found = [tags for tags in found if tags[0] == "gmsh:physical"] or found
        if not found:
            return None
        if len(found) > 1:
            raise self._error(
                f"any of {', '.join(tags[0] for tags in found)} could be the groups",
                "Save the mesh with at most one set of tags for cells and one for facets",
            )
        ((name, grid, attribute),) = found
        entities, count = self._whole_numbers(next(grid.iter("Topology")), self._kind(grid)[3])
        values, value_count = self._whole_numbers(attribute, 1)
        if count != value_count:
            raise self._error(f"{name} has {value_count} tags for {count} cells")
        # Negative and huge numbers stand for "no group".
        tagged = (values[:, 0] >= 0) & (values[:, 0] < 2**31)
        return entities[tagged, :corners], values[tagged, 0]

    def _whole_numbers(self, parent: Element, width: int) -> tuple[np.ndarray, int]:
        rows, count = self._rows(parent, width)
        if rows.dtype.kind == "f" and not np.all((rows == np.round(rows)) & np.isfinite(rows)):
            raise self._error(f"its {parent.get('Name', parent.tag)} must be whole numbers")
        return rows.astype(np.int64), count

    def _rows(self, parent: Element, width: int) -> tuple[np.ndarray, int]:
        """This process's rows of the element's array, and the number of all rows."""
        item = parent.find("DataItem")
        kind = None if item is None or len(item) else item.get("Format", "XML")
        if item is None or kind not in ("XML", "HDF"):
            raise self._error(f"its {parent.tag} has no plain array in the format HDF or XML")
        text = (item.text or "").strip()
        if kind == "XML":
            try:
                return self._share(np.array(text.split(), dtype=float), item, width)
            except ValueError:
                raise self._error(f"its {parent.tag} has an entry that is no number") from None
        name, _, dataset = text.rpartition(":")
        source = self._path.parent / name
        if not source.is_file():
            raise self._error(f"its arrays are in {name}, which is missing", "Copy that file too")
        try:
            with netCDF4.Dataset(source.resolve()) as file:
                file.set_auto_mask(False)
                return self._share(file[dataset], item, width)
        except (OSError, RuntimeError, LookupError) as error:
            raise self._error(f"cannot read {dataset} from {name}: {error}") from None

    def _share(self, data: np.ndarray, item: Element, width: int) -> tuple[np.ndarray, int]:
        size = int(np.prod(data.shape))
        stated = [int(length) for length in re.findall(r"\d+", item.get("Dimensions", ""))]
        if size != np.prod(stated) or size % width or {*stated[1:], *data.shape[1:]} - {width}:
            raise self._error(
                f"an array of {size} numbers, said to have the shape {stated}, should have "
                f"{width} in each row"
            )
        count, comm = size // width, self._comm
        per_row = width if data.ndim == 1 else 1
        start, stop = (count * p // comm.size * per_row for p in (comm.rank, comm.rank + 1))
        return np.asarray(data[start:stop]).reshape(-1, width), count


def _may_be_tags(attribute: Element) -> bool:
    # DOLFINx leaves the type of its tags unsaid.
    kinds = {item.get("NumberType") or item.get("DataType") for item in attribute}
    return (
        attribute.get("AttributeType", "Scalar") == "Scalar"
        and attribute.get("Name") != "gmsh:geometrical"
        and "Float" not in kinds
    )
