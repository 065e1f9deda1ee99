"""The mean and the spread of a coefficient field over the particles."""

import numpy as np

from dlr_hpc.models.fem.assembly.nodal import at_nodes
from dlr_hpc.models.fem.forms.summands import Expander, scalar_form
from dlr_hpc.models.fem.forms.symbols import Depends, Expr, FactorTable, Symbols
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.models.protocol import FieldEstimate

_VALUES_AT_ONCE = 500_000


def coefficient_moments(
    vertices: Unknowns, symbols: Symbols, name: str, expr: Expr, t: float, theta: np.ndarray
) -> FieldEstimate:
    """As functions of degree 1. Collective."""
    size = vertices.layout.local_size

    def data(part: Expr) -> np.ndarray:
        return at_nodes(vertices, part, 0)[:, None]

    parts = Expander(symbols, modes=False)(expr)
    with np.errstate(all="ignore"):
        if parts and not any(Depends.PARAMETER in symbols.depends(p.coefficient) for p in parts):
            shapes = [symbols.formula(part.coefficient, data)(t, theta) for part in parts]
            left = np.hstack([np.broadcast_to(shape, (size, 1)) for shape in shapes])
            factors = FactorTable(symbols, [part.factor for part in parts])(t, theta)
            mean, squares = _of_factors(left, factors)
        else:
            formula = symbols.formula(scalar_form(expr), data)
            mean, squares, batch = (
                np.zeros(size),
                np.zeros(size),
                _VALUES_AT_ONCE // max(size, 1) or 1,
            )
            for done in range(0, len(theta), batch):
                some = theta[done : done + batch]
                values = np.broadcast_to(formula(t, some), (size, len(some)))
                change, share = values.mean(axis=1) - mean, len(some) / (done + len(some))
                squares += len(some) * values.var(axis=1) + change**2 * done * share
                mean += change * share
    std = np.sqrt(squares / max(len(theta) - 1, 1))
    return FieldEstimate(
        vertices.function(mean, f"{name}_mean"), vertices.function(std, f"{name}_std")
    )


def _of_factors(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each row of ``left @ right.T``, and the sum of its squared anomalies."""
    root = np.linalg.qr(right - right.mean(axis=0), mode="r")
    return left @ right.mean(axis=0), ((left @ root.T) ** 2).sum(axis=1)
