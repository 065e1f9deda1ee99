"""Uniform refinement in parallel, for every cell type and for curved cells.

DOLFINx's own refinement bisects the longest edge and breaks ties by the partition, and it keeps
tags only on straight simplices. Here the nodes of the new mesh are the dofs of a Lagrange space
of twice the degree on the old one, so that DOLFINx still does the parallel numbering.
"""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from dolfinx.mesh import Mesh

from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.compat import MeshTags
from dlr_hpc.models.fem.mesh import nodes
from dlr_hpc.models.fem.mesh.domain import Domain

# A child's vertex "ij" is the midpoint of the parent's vertices i and j. The tetrahedra are
# ordered as by Bey (1995), which keeps them from degenerating under repeated refinement.
_SIMPLEX_CHILDREN = {
    "interval": ["00 01", "01 11"],
    "triangle": ["00 01 02", "01 11 12", "02 12 22", "12 02 01"],
    "tetrahedron": [
        *["00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"],
        *["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"],
    ],
}


@cache
def children(cell: str) -> tuple[np.ndarray, np.ndarray]:
    """The maps ``X ↦ origins[i] + X @ axes[i]`` of the reference cell onto its parts."""
    vertices = compat.reference_cell(cell)[0]
    dim = vertices.shape[1]
    if cell not in _SIMPLEX_CHILDREN:
        origins = np.array(list(product((0.0, 0.5), repeat=dim)))
        return origins, np.tile(np.eye(dim) / 2, (len(origins), 1, 1))
    pairs = [[list(map(int, pair)) for pair in child.split()] for child in _SIMPLEX_CHILDREN[cell]]
    corners = vertices[np.array(pairs)].mean(axis=2)
    return corners[:, 0], corners[:, 1:] - corners[:, :1]


def numbered_nodes(mesh: Mesh, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The owned cells' global nodes of some degree, and the owned nodes' positions. Collective."""
    space = compat.lagrange_space(mesh, degree)
    index_map, dofs = space.dofmap.index_map, compat.cell_dofs(space)
    points = compat.lagrange_element(compat.cell_name(mesh), degree).points
    x = nodes.positions(mesh, points, dofs, np.arange(index_map.size_local))
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return numbers[dofs[: compat.owned_cells(mesh)]], x[:, : mesh.geometry.dim]


def refine_uniformly(domain: Domain, *, move: bool = True) -> Domain:
    """Halve every edge. With `move`, partition the result anew. Collective."""
    mesh = domain.mesh
    cell, dim = compat.cell_name(mesh), mesh.topology.dim
    degree = compat.geometry_element(mesh).degree
    parents, x = numbered_nodes(mesh, 2 * degree)

    origins, axes = children(cell)
    points = origins[:, None] + compat.lagrange_element(cell, degree).points @ axes
    finer = compat.lagrange_element(cell, 2 * degree)
    child_nodes = np.linalg.norm(points[:, :, None] - finer.points, axis=3).argmin(axis=2)
    cells = parents[:, child_nodes].reshape(-1, child_nodes.shape[1])
    refined = compat.create_mesh(mesh.comm, cell, degree, cells, x, move=move)
    del cells, x

    topology = compat.reference_cell(cell)[1]
    cell_tags = facet_tags = None
    if domain.cell_tags is not None:
        whole = np.arange(len(parents))[:, None]
        parts = [child_nodes[:, : len(topology[0])]]
        cell_tags = _inherited(refined, domain.cell_tags, whole, parents, parts)
    if domain.facet_tags is not None:
        child_facets = child_nodes[:, topology[dim - 1]].reshape(-1, len(topology[dim - 1][0]))
        parts = [
            child_facets[np.isin(child_facets, on_facet).all(axis=1)]
            for on_facet in finer.entity_closure_dofs[dim - 1]
        ]
        facets = compat.cell_facets(mesh)[: len(parents)]
        facet_tags = _inherited(refined, domain.facet_tags, facets, parents, parts)
    return replace(domain, mesh=refined, cell_tags=cell_tags, facet_tags=facet_tags)


def _inherited(
    refined: Mesh,
    tags: MeshTags,
    entities: np.ndarray,
    parents: np.ndarray,
    parts: list[np.ndarray],
) -> MeshTags:
    """Entity j of cell i is `entities[i, j]`, and its parts are `parents[i, parts[j]]`."""
    vertices, values = [], []
    for column, part in zip(entities.T, parts, strict=True):
        tagged = np.isin(column, tags.indices)
        vertices.append(parents[tagged][:, part].reshape(-1, part.shape[1]))
        values.append(tags.values[np.searchsorted(tags.indices, column[tagged])].repeat(len(part)))
    return compat.create_tags(refined, tags.dim, np.concatenate(vertices), np.concatenate(values))
