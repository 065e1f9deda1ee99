"""A random field as it stands in a form: one function, whatever the number of its modes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from dlr_hpc.models.fem.unknowns import Unknowns


class FieldSymbol:
    """``Σ θᵢ modeᵢ(x)`` over some `columns` of θ.

    Attributes:
        function: what the form holds. It is NaN, so that it cannot pass for data unnoticed.
        modes: (local dofs of `vertices`, ghosts included, count).
        weights: the constants that stand for the θᵢ.
    """

    def __init__(
        self, name: str, vertices: Unknowns, modes: np.ndarray, weights: Sequence[Any], first: int
    ) -> None:
        """Collective. `modes` has the local rows of `vertices`."""
        self.name, self.vertices, self.weights = name, vertices, weights
        self.columns = slice(first, first + len(weights))
        self.function = fem.Function(vertices.space, name=name)
        values = self.function.x.array
        self.modes = np.empty((len(values), len(weights)), order="F")
        for whole, mode in zip(self.modes.T, modes.T, strict=True):
            values[vertices.order] = mode
            self.function.x.scatter_forward()
            whole[:] = values
        values[:] = np.nan
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def shapes(self) -> list[fem.Function]:
        """A function for each mode, for terms that are multiplied out. Collective."""
        return [
            self.vertices.function(mode[self.vertices.order], self.name) for mode in self.modes.T
        ]

    def values(self, theta: np.ndarray, dofs: np.ndarray | None = None) -> np.ndarray:
        """On some local `dofs` or on all, (dofs, P), row-major. Local."""
        weights = theta[:, self.columns].T
        if dofs is not None:
            return np.ascontiguousarray(self.modes[dofs] @ weights)
        if self._last is None or self._last[0] is not theta or theta.flags.writeable:
            self._last = theta, np.ascontiguousarray(self.modes @ weights)
        return self._last[1]

    def of_each_mode(self, evaluate: Callable[[], Any]) -> np.ndarray:
        """(values, modes) of something that `evaluate` derives linearly from `function`."""
        columns = []
        try:
            for mode in self.modes.T:
                self.function.x.array[:] = mode
                columns.append(np.array(evaluate(), float).ravel())
        finally:
            self.function.x.array[:] = np.nan
        return np.array(columns).T
