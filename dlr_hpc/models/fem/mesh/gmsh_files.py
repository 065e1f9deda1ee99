"""gmsh's .msh and .geo files as arrays, on one process."""

import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from dlr_hpc.errors import InputError, RunError
from dlr_hpc.io.text import read_text
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.mesh.mesh_arrays import LARGEST_TEXT, MeshArrays

# gmsh meshes on one process, at about a kilobyte a cell.
MOST_GMSH_CELLS = 20_000_000
_CELLS = {
    "line": "interval",
    "triangle": "triangle",
    "quadrilateral": "quadrilateral",
    "tetrahedron": "tetrahedron",
    "hexahedron": "hexahedron",
}
_INCLUDED = re.compile(r'\b((?:Include|Merge|ShapeFromFile)[\s(]*)"([^"\n]+)"')
# A gmsh built with MPI or PETSc would take these for its own.
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_COMM_", "OMPI_MCA_", "SLURM_", "PETSC_OPTIONS")


class _Block(NamedTuple):
    dim: int
    shape: str
    degree: int
    nodes: np.ndarray
    groups: tuple[int, ...]


def read_gmsh(path: Path, size: float | None) -> MeshArrays:
    """Read a .msh file or mesh a .geo file. Local."""
    with tempfile.TemporaryDirectory(prefix="dlr-hpc-") as scratch:
        copy = _clean_geo if path.suffix.lower() == ".geo" else _clean_msh
        found = _run_gmsh(path, copy(path, Path(scratch)), Path(scratch) / "result", size)
    return _arrays(path, found)


def _clean_msh(path: Path, scratch: Path) -> Path:
    """A copy in plain UTF-8. gmsh would run a file with any other start as a script."""
    clean = scratch / "mesh.msh"
    with path.open("rb") as file:
        start = file.read(64)
        file.seek(max(0, path.stat().st_size - 256))
        end = file.read()
    if re.match(rb"\$MeshFormat\s+\S+ 1 ", start):
        clean.symlink_to(path.resolve())
        complete = re.search(rb"\$End\w+\s*$", end)
    else:
        text = read_text(path, "mesh file", LARGEST_TEXT)
        if (first := text.find("$MeshFormat")) < 0:
            raise InputError(
                f"{path}: this is not a gmsh mesh, as it has no $MeshFormat line. Save it from "
                "gmsh in format 4.1 or 2.2."
            )
        # gmsh passes over a section whose heading is indented.
        text = re.sub(r"\n[^\S\n]+\$", "\n$", text[first:].replace("\xa0", " ")).rstrip() + "\n"
        clean.write_text(text, encoding="utf-8")
        complete = re.search(rb"\$End\w+$", text[-256:].encode())
    if not complete:
        raise InputError(f"{path}: the file stops in the middle of a section. Save it again.")
    return clean


def _clean_geo(path: Path, scratch: Path) -> Path:
    """The file if gmsh can take it as it is, or else a copy in plain UTF-8."""
    text = read_text(path, "geometry file", LARGEST_TEXT)
    if path.suffix == ".geo" and text.endswith("\n") and path.read_bytes() == text.encode():
        return path.absolute()
    clean = scratch / "geometry.geo"
    text = _INCLUDED.sub(lambda found: f'{found[1]}"{path.absolute().parent / found[2]}"', text)
    clean.write_text(text + "\n", encoding="utf-8")
    return clean


def _run_gmsh(path: Path, source: Path, result: Path, size: float | None) -> dict[str, Any]:
    worker = Path(__file__).with_name("gmsh_worker.py")
    arguments = [worker, source, result, MOST_GMSH_CELLS, *([] if size is None else [size])]
    finished = subprocess.run(
        [sys.executable, "-P", *map(str, arguments)],
        env={k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if not result.exists():
        if "import gmsh" in finished.stderr:
            raise RunError(
                f"{path} needs gmsh, which does not load: {finished.stderr.splitlines()[-1]}. "
                "Install it, or give the mesh as XDMF."
            )
        raise InputError(
            f"{path}: gmsh stopped with status {finished.returncode} and no mesh. Check that the "
            "file opens in gmsh, and that a script has no Exit."
        )
    with result.open("rb") as file:
        found = pickle.load(file)
    if "error" in found:
        reason = found["error"].replace(str(source), path.name) or "it gives no reason"
        raise InputError(f"{path}: gmsh cannot use this file: {reason}. Check it in gmsh.")
    if "cells" in found:
        raise InputError(
            f"{path}: {'its sizes' if size is None else f'a size of {size:g}'} would give about "
            f"{found['cells']:.1e} cells, and the limit for gmsh is {MOST_GMSH_CELLS:,}. Take a "
            "larger size, and model.refine for a finer mesh.",
            key=None if size is None else "model.mesh_size",
        )
    return found


def _arrays(path: Path, found: dict[str, Any]) -> MeshArrays:
    blocks = [_Block(*block) for block in found["blocks"] if len(block[3])]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError(f"{path}: there are no cells in it. Define a curve, surface or volume.")
    volume = [block for block in blocks if block.dim == dim]
    if path.suffix.lower() == ".geo" and any(block.groups for block in volume):
        volume = [block for block in volume if block.groups]  # as gmsh would save it
    elif found["dimension"] > dim and any(block.groups for block in volume):
        shape = "Surface" if found["dimension"] == 2 else "Volume"
        raise InputError(
            f"{path}: its {shape.lower()} has no cells, since gmsh saves only what is in a "
            f"physical group. Add a Physical {shape}; or, to work on the boundary alone, delete "
            f"the {shape.lower()}."
        )
    cell, degree = _cell_type(path, volume)
    topology = compat.reference_cell(cell)[1]

    cells = np.concatenate([block.nodes for block in volume])
    # Format 2 repeats a cell for each group that it is in.
    cells = cells[np.sort(_distinct(cells[:, : len(topology[0])])[0])]
    used = np.unique(cells)
    by_number = np.argsort(found["numbers"])
    x = found["x"][by_number[np.searchsorted(found["numbers"], used, sorter=by_number)]]
    order = compat.gmsh_node_order(cell, cells.shape[1])
    arrays = MeshArrays(cell, degree, x, np.searchsorted(used, cells[:, order]))

    _check_merged(path, arrays)

    spare = 1 + max((group for block in blocks for group in block.groups), default=0)
    for lower, tagged in enumerate((dim, dim - 1)):
        corners = len(topology[tagged][0])
        grouped = [block for block in blocks if block.dim == tagged and block.groups]
        arrays.names[lower] = {n: g for (d, g), n in found["names"].items() if d == tagged and n}
        if not grouped:
            continue
        vertices, values = _tags(grouped, corners, arrays.overlaps, spare)
        on_mesh = np.isin(vertices, used).all(axis=1)
        arrays.tags[lower] = np.searchsorted(used, vertices[on_mesh]), values[on_mesh]
    return arrays


def _cell_type(path: Path, blocks: list[_Block]) -> tuple[str, int]:
    counts: Counter[tuple[str, int, int]] = Counter()
    for block in blocks:
        counts[block.shape, block.degree, block.nodes.shape[1]] += len(block.nodes)
    if len(counts) > 1:
        kinds = " and ".join(f"{n} of type {s} ({w} nodes)" for (s, _, w), n in counts.items())
        raise InputError(
            f"{path}: the mesh mixes cell types: {kinds}. Only one type is supported. In gmsh, "
            "drop Recombine, or set Mesh.SubdivisionAlgorithm = 1 for quadrilaterals only."
        )
    ((shape, degree, width),) = counts
    if shape not in _CELLS:
        raise InputError(
            f"{path}: cells of type {shape} are not supported. Use lines, triangles, "
            "quadrilaterals, tetrahedra or hexahedra."
        )
    if degree > 2 or width != compat.lagrange_element(_CELLS[shape], degree).dim:
        raise InputError(
            f"{path}: cells of type {shape} with {width} nodes are not supported. In gmsh, set "
            "Mesh.ElementOrder to 1 or 2, and Mesh.SecondOrderIncomplete = 0."
        )
    return _CELLS[shape], degree


def _check_merged(path: Path, mesh: MeshArrays) -> None:
    """Refuse pieces that touch but share no node. A slit within one piece may be meant."""
    first, others = mesh.cells[:, :1].repeat(mesh.cells.shape[1] - 1), mesh.cells[:, 1:].ravel()
    links = coo_matrix((np.ones(len(first), dtype=bool), (first, others)), (len(mesh.x),) * 2)
    count, piece = connected_components(links, directed=False)
    if count == 1 or not np.isfinite(mesh.x).all():
        return
    pairs = cKDTree(mesh.x).query_pairs(1e-9 * np.ptp(mesh.x, axis=0).max(), output_type="ndarray")
    if len(apart := pairs[piece[pairs[:, 0]] != piece[pairs[:, 1]]]):
        where = ", ".join(f"{x:g}" for x in mesh.x[apart.min()])
        raise InputError(
            f"{path}: parts of the mesh touch at ({where}) but share no node, so nothing could "
            "flow between them. In gmsh, join them with `Coherence;` or BooleanFragments; or "
            "leave a gap if they are meant to be apart."
        )


def _distinct(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct entity, and each row's entity."""
    rows = np.sort(vertices, axis=1)
    order = np.lexsort(rows.T)
    is_new = np.concatenate([[True], np.diff(rows[order], axis=0).any(axis=1)])
    entity = np.empty(len(rows), dtype=np.int64)
    entity[order] = np.cumsum(is_new) - 1
    return order[is_new], entity


def _tags(
    blocks: list[_Block], corners: int, overlaps: dict[int, tuple[int, ...]], spare: int
) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and one tag for each entity; adds to `overlaps`, numbering from `spare`."""
    vertices = np.concatenate([block.nodes[:, :corners] for block in blocks])
    first, entity = _distinct(vertices)
    # Entities are sorted into kinds by the set of groups that they have been seen in so far.
    kind = np.zeros(len(first), dtype=np.int64)
    kinds: dict[frozenset[int], int] = {frozenset(): 0}
    ends = np.cumsum([len(block.nodes) for block in blocks])
    for block, members in zip(blocks, np.split(entity, ends[:-1]), strict=True):
        before, sets = kind[members], list(kinds)
        for old in np.unique(before):
            new = kinds.setdefault(sets[old].union(block.groups), len(kinds))
            kind[members[before == old]] = new
    values = np.zeros(len(kinds), dtype=np.int32)
    for groups, number in kinds.items():
        if len(groups) == 1:
            (values[number],) = groups
        elif groups:
            values[number] = tag = spare + len(overlaps)
            overlaps[tag] = tuple(sorted(groups))
    return vertices[first], values[kind]
