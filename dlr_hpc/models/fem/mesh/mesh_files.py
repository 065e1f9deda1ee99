"""Read a mesh from a gmsh or XDMF file."""

import math
import os
from pathlib import Path

import numpy as np
from dolfinx.mesh import Mesh

from dlr_hpc.errors import InputError
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.mesh import nodes
from dlr_hpc.models.fem.mesh.domain import Domain
from dlr_hpc.models.fem.mesh.gmsh_files import read_gmsh
from dlr_hpc.models.fem.mesh.locate import Cells
from dlr_hpc.models.fem.mesh.mesh_arrays import MeshArrays
from dlr_hpc.models.fem.mesh.refinement import refine_uniformly
from dlr_hpc.parallel import on_root, together
from dlr_hpc.stack import MPI

# DOLFINx needs several hundred bytes a cell, and counts a process's entities in 32 bits.
MOST_CELLS_A_PROCESS = 50_000_000
_XDMF = (".xdmf", ".xmf")


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    size: float | None = None,
    refine: int = 0,
) -> Domain:
    """Read a mesh with its named groups. Every process of `comm` must call it.

    Args:
        path: a gmsh ``.msh`` file, a gmsh ``.geo`` script to mesh, or an XDMF file.
        comm: the processes over which the mesh is split.
        size: the size of cells, for a .geo file only. By default, what the file asks for.
        refine: how many times to halve every edge afterwards, in parallel.
    """
    path = Path(path)
    on_root(comm, lambda: _check_request(path, size, refine))
    if path.suffix.lower() in _XDMF:
        from dlr_hpc.models.fem.mesh.xdmf_files import read_xdmf  # netCDF4 is slow to import

        arrays = read_xdmf(path, comm)
    else:
        arrays = _gmsh(path, comm, size)
    domain = _distribute(path, comm, arrays)
    _check_refinement(domain, refine)
    for _ in range(refine):
        domain = refine_uniformly(domain)
    return domain


def _check_request(path: Path, size: float | None, refine: int) -> None:
    suffix = path.suffix.lower()
    if not path.is_file():
        raise InputError(f"{path}: there is no such mesh file.", key="model.mesh")
    if suffix not in (".msh", ".msh2", ".msh4", ".geo", *_XDMF):
        raise InputError(f"{path}: a mesh must be a .msh, .geo or .xdmf file.", key="model.mesh")
    if size is not None and not 0 < size < math.inf:
        raise InputError(f"the mesh size must be positive, not {size}.", key="model.mesh_size")
    if size is not None and suffix != ".geo":
        raise InputError(
            f"{path} is already meshed, so a mesh size cannot apply. Leave it out, and use "
            "model.refine for a finer mesh.",
            key="model.mesh_size",
        )
    if not isinstance(refine, int | np.integer) or refine < 0:
        raise InputError(f"refine must be 0, 1, 2, …, not {refine!r}.", key="model.refine")


def _check_refinement(domain: Domain, times: int) -> None:
    dim, processes = domain.mesh.topology.dim, domain.mesh.comm.size
    cells = domain.mesh.topology.index_map(dim).size_global
    most = max(0, math.floor(math.log2(MOST_CELLS_A_PROCESS * processes / cells) / dim))
    if times > most:
        raise InputError(
            f"each refinement multiplies the {cells:,} cells by {2**dim}, so {times} would pass "
            f"the limit of {MOST_CELLS_A_PROCESS:,} cells a process. Refine at most {most} times, "
            "or use more processes.",
            key="model.refine",
        )


def _gmsh(path: Path, comm: MPI.Comm, size: float | None) -> MeshArrays:
    with together(comm):
        whole = read_gmsh(path, size) if comm.rank == 0 else None
    nothing = comm.bcast(whole and whole.without_entities())
    return whole or nothing


def _distribute(path: Path, comm: MPI.Comm, arrays: MeshArrays) -> Domain:
    cell_count, node_count = comm.allreduce(len(arrays.cells)), comm.allreduce(len(arrays.x))
    with together(comm):
        if not cell_count or not np.isfinite(arrays.x).all():
            raise InputError(f"{path}: it has no cells, or a coordinate is no number. Mesh again.")
        for numbers in (arrays.cells, *(tags[0] for tags in arrays.tags if tags)):
            if numbers.min(initial=0) < 0 or numbers.max(initial=0) >= node_count:
                raise InputError(f"{path}: a cell has a node that is not in the file. Mesh again.")
    dim = compat.reference_cell(arrays.cell)[0].shape[1]
    x = arrays.x[:, : _least_dimension(comm, arrays.x.astype(float), dim)]
    mesh = compat.create_mesh(comm, arrays.cell, arrays.degree, arrays.cells, x)
    with together(comm):
        _check_cells(path, mesh)
    cell_tags, facet_tags = (
        None if tags is None else compat.create_tags(mesh, dim - lower, *tags)
        for lower, tags in enumerate(arrays.tags)
    )
    return Domain(mesh, cell_tags, facet_tags, arrays.names[0], arrays.names[1], arrays.overlaps)


def _check_cells(path: Path, mesh: Mesh) -> None:
    cells = Cells(mesh)
    flat = np.flatnonzero(cells.volumes() <= 1e-13 * cells.radii**cells.dim)
    if len(flat):
        where = ", ".join(f"{x:g}" for x in cells.centres[flat[0], : mesh.geometry.dim])
        raise InputError(f"{path}: the cell at ({where}) is flat or twisted. Mesh again.")


def _least_dimension(comm: MPI.Comm, x: np.ndarray, cell_dimension: int) -> int:
    """How many coordinates are left without the last ones that are zero throughout."""
    low, high = nodes.bounding_box(comm, x)
    needed = np.flatnonzero(np.maximum(-low, high) > 1e-12 * (high - low).max())
    return max(cell_dimension, int(needed.max(initial=0)) + 1)
