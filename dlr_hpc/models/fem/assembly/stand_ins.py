"""Random fields for the element loop, which can vary only functions in the state's own space."""

import numpy as np
import ufl
from dolfinx import fem

from dlr_hpc.linalg.ghosts import Ghosts
from dlr_hpc.models.fem.forms.summands import add_up
from dlr_hpc.models.fem.forms.symbols import Expr
from dlr_hpc.models.fem.interpolation import interpolation
from dlr_hpc.models.fem.random_fields.symbol import FieldSymbol
from dlr_hpc.models.fem.unknowns import Unknowns


class StandIn:
    """A field in one variable of the state's space, which holds it exactly from degree 1 on.

    Attributes:
        expression: what replaces the field in a form.
        function: the one that it holds; None if the space cannot, and it is the sum over modes.
    """

    def __init__(self, field: FieldSymbol, unknowns: Unknowns, ghosts: Ghosts) -> None:
        """Collective."""
        self.function: fem.Function | None = None
        self.expression: Expr
        variable = int(np.argmax([element.degree > 0 for element in unknowns.elements]))
        if not unknowns.elements[variable].degree:
            pairs = zip(field.weights, field.shapes, strict=True)
            self.expression = add_up([weight * shape for weight, shape in pairs])
            return
        self.function = function = fem.Function(unknowns.space, name=field.name)
        component = list(np.ndindex(*function.ufl_shape))[variable]
        self.expression = ufl.as_ufl(function[component] if component else function)
        dofs = np.argsort(ghosts.locate(unknowns.global_rows))
        self._spread = interpolation(field.vertices, unknowns, [(0, variable)])[dofs]
        self._field = field
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def values(self, theta: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """On some `rows` of an array with ghosts, or on all: (rows, P), row-major. Local."""
        modes, weights = self._field.modes, theta[:, self._field.columns].T
        if rows is not None:
            spread = self._spread[rows]
            near = np.unique(spread.indices)
            return np.ascontiguousarray(spread[:, near] @ (modes[near] @ weights))
        if self._last is None or self._last[0] is not theta or theta.flags.writeable:
            self._last = theta, np.ascontiguousarray(self._spread @ (modes @ weights))
        return self._last[1]
