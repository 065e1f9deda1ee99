"""Whether an equation determines all its variables, found out before the first step."""

import numpy as np

from dlr_hpc.draws import normal_by_key
from dlr_hpc.errors import RunError, SolveFailed
from dlr_hpc.linalg import sparse
from dlr_hpc.linalg.small import NotFinite
from dlr_hpc.stack import MPI
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.preconditioner import Preconditioner, Reference

# A solve that loses all but this share of a variable is no solve.
_LOST = 1e-3
_NUDGE = 1e-15


def require_regular(linear: LinearPart, W: Preconditioner, at: Reference) -> None:
    """Raises RunError, naming a variable, if the Jacobian there is singular. Collective."""
    layout = linear.layout
    with np.errstate(all="ignore"):
        if not layout.comm.allreduce(bool(np.isfinite(W.diagonals(at)[0]).all()), MPI.LAND):
            return  # The first step says which particles are at fault.
        for nudge in (0.0, _NUDGE):
            try:
                W.fit(at, nudge=nudge)
                loose = _undetermined(linear, W, certain=bool(nudge))
                break
            except (SolveFailed, NotFinite):
                loose = list(linear.equation.multipliers or range(len(layout.names)))
    if not loose:
        return
    names = " and ".join(layout.names[v] for v in loose)
    if set(loose) <= set(linear.equation.multipliers):
        remedy = (
            "Use a stable pair of elements, such as Taylor-Hood, or add a stabilising term, and "
            "check that the boundary conditions leave its equation something to fix."
        )
    else:
        remedy = (
            "Check that boundary conditions hold it in place, against rigid motions too, and that "
            "its terms cover the whole domain and are not zero."
        )
    guess = " It may be singular only at the start: see model.initial." * (not linear.is_affine)
    raise RunError(f"the equation is singular: it does not determine {names}. {remedy}{guess}")


def _undetermined(linear: LinearPart, W: Preconditioner, certain: bool) -> list[int]:
    """A singular matrix turns any vector into a null vector, whose size rounding decides."""
    layout, norm, solver = linear.layout, linear.norm, W.solver
    assert solver
    if solver.iterates:
        return []
    matrix, draws = solver.ksp.getOperators()[0], normal_by_key(layout.keys, 0, "regular")[:, None]

    def sizes(x: np.ndarray) -> np.ndarray:
        return np.sqrt(norm.inner(x, x))[:, 0]

    x = solver(draws * ~linear.held[:, None])
    again = solver(sparse.multiply(layout.comm, matrix, x))
    if not certain and (sizes(again - x) <= _LOST * sizes(x)).all():
        return []
    shares = []
    for variable in range(len(layout.blocks)):
        part = x * (norm.parts[:, None] // 2 == variable)
        image, usual = (sparse.multiply(layout.comm, matrix, y) for y in (part, part * draws))
        shares.append((sizes(image) / (sizes(usual) + 1e-300)).max() if sizes(part).any() else 1.0)
    alone = [v for v, share in enumerate(shares) if share < 1e-8]
    return alone or list(linear.equation.multipliers or range(len(shares)))
