"""From one Lagrange space to another on the same mesh."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse

from dlr_hpc.linalg.sparse import Rows
from dlr_hpc.models.fem.mesh import nodes
from dlr_hpc.models.fem.unknowns import Unknowns


def interpolation(
    source: Unknowns, target: Unknowns, variables: Iterable[tuple[int, int]] | None = None
) -> Rows:
    """The matrix from the local dofs of `source` to those of `target`, ghosts included. Local.

    Args:
        variables: pairs of a continuous one of `source` and one of `target`; by default, in order.
    """
    matrix = Rows((len(target.global_rows), len(source.global_rows)))
    for first, second in variables or [(v, v) for v in range(len(source.elements))]:
        dofs, seen_at = np.unique(target.cell_dofs[second], return_index=True)
        cell, node = np.divmod(seen_at, target.elements[second].dim)
        weights = nodes.basis(source.elements[first], target.elements[second].points)[node]
        weights[abs(weights) < 1e-14] = 0.0
        places = dofs.repeat(weights.shape[1]), source.cell_dofs[first][cell].ravel()
        matrix += scipy.sparse.csr_matrix((weights.ravel(), places), matrix.shape)
    return matrix
