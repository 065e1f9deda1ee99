"""Variables that an equation fixes only up to a constant, such as the pressure in a closed box."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from ufl import classes

from dlr_hpc.errors import RunError
from dlr_hpc.linalg import sparse
from dlr_hpc.linalg.sparse import Rows
from dlr_hpc.models.fem.assembly.elements import ElementLoop
from dlr_hpc.models.fem.forms.pieces import Piece
from dlr_hpc.models.fem.forms.summands import atom_of
from dlr_hpc.models.fem.forms.symbols import Depends, Expr, Symbols
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI

# Of the sum of its terms' sizes: what a sum may be to count as zero. Curved cells leave this much.
_CANCELLED = 1e-7
# Interpolated boundary values balance only to the error of the mesh.
_IMBALANCE = 1e-2
_PARTICLES_CHECKED = 4


def floats(
    unknowns: Unknowns,
    symbols: Symbols,
    component: int,
    matrices: Sequence[Rows],
    others: Sequence[Piece],
    free: np.ndarray,
) -> bool:
    """Whether a constant added to it changes nothing, and its equations sum to no unknown.

    Args:
        matrices: of the terms that are assembled once.
        others: the pieces of the other terms that hold the state.
    """
    layout, variable = unknowns.layout, unknowns.components[component].variable
    for piece in others:
        if piece.test == component and not piece.test_is_differentiated:
            return False
        if component in _undifferentiated(symbols, piece.summand.without_factor()):
            return False
    ones = np.zeros((layout.local_size, 1))
    ones[layout.blocks[variable]] = 1.0
    cancels = bool(free[layout.blocks[variable]].all())
    if not layout.comm.allreduce(cancels, MPI.LAND):
        return False
    for rows in matrices:
        pair = [
            sparse.from_local_rows(layout.comm, m, layout.local_size) for m in (rows, abs(rows))
        ]
        for transposed in (False, True):
            sums, sizes = (
                sparse.multiply(layout.comm, m, ones, transposed=transposed)[:, 0] for m in pair
            )
            # Entries that should be zero are rounding, of the size of those beside them.
            for block in layout.blocks:
                floor = 1e-7 * layout.comm.allreduce(sizes[block].max(initial=0), MPI.MAX)
                cancels &= bool(
                    (abs(sums) <= _CANCELLED * (sizes + floor))[block][free[block]].all()
                )
        for matrix in pair:
            matrix.destroy()
    return layout.comm.allreduce(cancels, MPI.LAND)


def _undifferentiated(symbols: Symbols, expr: Expr) -> Iterator[int]:
    """The components of the state whose own values a scalar expression holds."""
    if Depends.STATE not in symbols.depends(expr):
        return
    if isinstance(expr, classes.Indexed | classes.Terminal) and (atom := atom_of(symbols, expr)):
        yield from [] if atom.derivative else [atom.variable]
        return
    for part in expr.ufl_operands:
        yield from _undifferentiated(symbols, part)


class Balance:
    """Such a variable exists only if its sources and its boundary's fluxes add up to zero."""

    def __init__(
        self,
        unknowns: Unknowns,
        name: str,
        loop: ElementLoop,
        boundary: Callable[[float, np.ndarray], np.ndarray],
    ) -> None:
        """`loop` assembles the terms of its equation whose test function is not differentiated."""
        self._comm, self._name, self._loop, self._boundary = unknowns.comm, name, loop, boundary

    def check(self, t: float, theta: np.ndarray) -> None:
        """Collective."""
        some = theta[:_PARTICLES_CHECKED]
        state = self._loop.ghosts.extended(self._boundary(t, some))
        rows = self._loop.everywhere(t, [state], some)
        net, gross = total(self._comm, np.array([rows.sum(axis=0), abs(rows).sum(axis=0)]))
        if (abs(net) > _IMBALANCE * gross).any():
            raise RunError(
                f"the equation for {self._name} has no solution at t = {t:g}: no boundary "
                f"condition fixes the level of {self._name}, so all that enters must leave, but "
                f"{np.nanmax(abs(net) / (gross + 1e-300)):.0%} of its sources and boundary fluxes "
                "is left over. Balance them, or open a boundary: by a Dirichlet value for "
                f"{self._name}, or in a flow by leaving the velocity free at the outlet."
            )
