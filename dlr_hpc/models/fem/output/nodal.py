"""Fields as values at nodes.

Where the unknowns are moments, as with Raviart-Thomas elements, their standard deviations are not
the unknowns of the field's. That one is taken from the particles' values in each cell.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.naming import parts_of
from dlr_hpc.models.fem.unknowns import Unknowns


class Nodal(NamedTuple):
    """A scalar: its Lagrange element, each cell's nodes, and their values."""

    element: Any
    nodes: np.ndarray
    values: np.ndarray


def by_component(
    unknowns: Unknowns, rows: np.ndarray, particles: Factors | None = None
) -> list[Nodal]:
    """Of local rows, which are the standard deviation of `particles` if given. Collective."""
    values, found = unknowns.function(rows).x.array, []
    root = _covariance_root(unknowns, particles) if particles and unknowns.mapped else None
    for _, v, axis in unknowns.components:
        element, dofs = unknowns.elements[v], unknowns.cell_dofs[v]
        if v not in unknowns.mapped:
            found.append(Nodal(element, dofs, values))
            continue
        batches = unknowns.mapped[v].values(values[:, None] if root is None else root, dofs, axis)
        nodal = np.vstack(
            [b[..., 0] if root is None else np.linalg.norm(b, axis=2) for b in batches]
        )
        found.append(Nodal(element, np.arange(nodal.size).reshape(nodal.shape), nodal.ravel()))
    return found


def _covariance_root(unknowns: Unknowns, particles: Factors) -> np.ndarray:
    """With a row for each local dof, ghosts included."""
    left, right = particles.left, particles.right
    if right is None:
        root = left - left.mean(axis=1, keepdims=True)
    else:
        root = left @ np.linalg.qr(right - right.mean(axis=0), mode="r").T
    root /= np.sqrt(particles.particles - 1)
    ghosted = np.empty((len(unknowns.global_rows), root.shape[1]))
    for column, rows in zip(ghosted.T, root.T, strict=True):
        column[:] = unknowns.function(rows).x.array
    return ghosted


def as_function(space: fem.FunctionSpace, components: Sequence[Nodal], name: str) -> fem.Function:
    """In the like of `space` that has values at nodes. Further components are left out."""
    nodal = fem.functionspace(space.mesh, compat.nodal_element(space))
    function = fem.Function(nodal, name=name)
    for part, (_, nodes, values) in zip(parts_of(nodal), components, strict=False):
        function.x.array[compat.cell_dofs(part)] = values[nodes]
    return function
