"""The program that runs gmsh: ``python gmsh_worker.py SOURCE RESULT MOST_CELLS [SIZE]``.

gmsh keeps global state, sets signal handlers, prints, and can crash on a damaged file, so it gets
a process of its own. This file must not import the package, which would start MPI.
"""

import pickle
import sys
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

# The length, area and volume of the average simplex that gmsh makes for a size of 1.
_CELL_MEASURE = {1: 1.0, 2: 0.43, 3: 0.21}


class TooFine(Exception):
    """Carries the expected number of cells."""


def _mesh_geometry(size: float | None, most_cells: float) -> None:
    dim = gmsh.model.getDimension()
    if dim < 1 or (size is None and len(gmsh.model.mesh.getElementTypes(dim))):
        return  # nothing to mesh, or the script has done it
    factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
    largest = size or factor * _largest_size()
    if size is not None:
        _set(MeshSizeFromPoints=0, MeshSizeFactor=1, MeshSizeMin=0, MeshSizeMax=size)
    sides = np.sort(np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0))
    if _cells(np.prod(sides[-dim:]), largest, dim) > most_cells:
        # The box may be far larger than the shape, so measure that before refusing.
        cells = _cells(_measure(dim, sides[-1] / (25 if dim == 3 else 100)), largest, dim)
        if cells > most_cells:
            raise TooFine(cells)
    gmsh.model.mesh.clear()
    gmsh.model.mesh.generate(dim)


def _cells(measure: float, size: float, dim: int) -> float:
    with np.errstate(all="ignore"):
        return float(measure / (_CELL_MEASURE[dim] * np.float64(size) ** dim))


def _set(**options: float) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def _largest_size() -> float:
    """A bound on the size of cells that the script itself asks for."""
    largest = gmsh.option.getNumber("Mesh.MeshSizeMax")
    sizes_at = getattr(gmsh.model.mesh, "getSizes", lambda _: ())  # gmsh 4.8 cannot tell
    at_points = np.asarray(sizes_at(gmsh.model.getEntities(0)))
    if gmsh.option.getNumber("Mesh.MeshSizeFromPoints") and len(at_points) and at_points.all():
        largest = min(largest, at_points.max())
    return max(largest, gmsh.option.getNumber("Mesh.MeshSizeMin"))


def _measure(dim: int, size: float) -> float:
    """The shape's length, area or volume, from a coarse mesh."""
    trial = {"MeshSizeMin": size, "MeshSizeMax": size, "MeshSizeFactor": 1}
    before = {name: gmsh.option.getNumber(f"Mesh.{name}") for name in trial}
    _set(**trial)
    gmsh.model.mesh.clear()
    gmsh.model.mesh.generate(dim)
    _set(**before)
    measure = 0.0
    for kind in gmsh.model.mesh.getElementTypes(dim):
        point, weight = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss0")
        determinants = np.reshape(gmsh.model.mesh.getJacobians(kind, point)[1], (-1, len(weight)))
        measure += (np.abs(determinants) @ weight).sum()
    return measure


def _contents(groups_are_entities: bool, scale: float = 1.0) -> dict[str, Any]:
    """The nodes, and the elements in blocks of one type that are in the same groups."""
    numbers, x, _ = gmsh.model.mesh.getNodes()
    blocks, names = [], {}
    for dim, entity in gmsh.model.getEntities():
        if gmsh.model.getParent(dim, entity)[0] > dim:
            continue  # a border between partitions, which has the groups of what it cuts
        if groups_are_entities:
            groups = [entity] if entity > 0 else []
        else:
            groups = [abs(int(g)) for g in gmsh.model.getPhysicalGroupsForEntity(dim, entity)]
        names.update({(dim, group): gmsh.model.getPhysicalName(dim, group) for group in groups})
        for kind, _, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            name, _, degree, width, _, _ = gmsh.model.mesh.getElementProperties(kind)
            nodes = np.asarray(nodes, dtype=np.int64).reshape(-1, width)
            blocks.append((dim, name.split()[0].lower(), degree, nodes, tuple(groups)))
    return {
        "numbers": np.asarray(numbers, dtype=np.int64),
        "x": scale * np.reshape(x, (-1, 3)),
        "blocks": blocks,
        "names": names,
        "dimension": gmsh.model.getDimension(),
    }


def _run(source: Path, most_cells: float, size: float | None) -> dict[str, Any]:
    gmsh.initialize([], False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("General.NumThreads", 1)
    if source.suffix == ".geo":
        gmsh.open(str(source))
        # gmsh applies this only as it saves. The user's size is in the units of the result.
        scale = gmsh.option.getNumber("Mesh.ScalingFactor")
        if not 0 < abs(scale) < np.inf:
            raise ValueError(f"Mesh.ScalingFactor is {scale:g}")
        _mesh_geometry(size and size / abs(scale), most_cells)
        return _contents(groups_are_entities=False, scale=scale)
    # Format 2 gives each element's group, but gmsh keeps groups by entity, and other programs
    # write one entity for all. With the two tags switched, each group is an entity.
    with source.open("rb") as file:
        old_format = file.read(64).split()[1].startswith(b"2")
    # Turning its partitions into entities would number those anew.
    _set(SwitchElementTags=old_format, PartitionConvertMsh2=0)
    gmsh.open(str(source))
    return _contents(groups_are_entities=old_format)


def _main(source: str, result: str, most_cells: str, size: str | None = None) -> None:
    try:
        outcome = _run(Path(source), float(most_cells), float(size) if size else None)
    except TooFine as error:
        outcome = {"cells": error.args[0]}
    except Exception as error:  # gmsh raises nothing more specific
        outcome = {"error": str(error)}
    with open(result, "wb") as file:
        pickle.dump(outcome, file)


if __name__ == "__main__":
    _main(*sys.argv[1:])
