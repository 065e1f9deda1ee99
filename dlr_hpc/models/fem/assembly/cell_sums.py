"""A form's element vectors and matrices, before they are summed."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dlr_hpc.models.fem.assembly.elements import ElementLoop, Integral
from dlr_hpc.models.fem.forms.symbols import Symbols


class FormByCell:
    """A `CellSum`, of a form of one integral."""

    def __init__(
        self, loop: ElementLoop, symbols: Symbols, form: ufl.Form, is_stored: bool
    ) -> None:
        """Collective."""
        (self._vector,), self.is_stored = loop.compiled([form]), is_stored
        self.rows, self.has_rate = self._vector.rows, symbols.rate in form.coefficients()
        slopes = (
            expand_derivatives(ufl.derivative(form, by)) for by in (symbols.state, symbols.rate)
        )
        self._slopes = [None if J.empty() else loop.compiled([J])[0] for J in slopes]

    def only(self, cells: np.ndarray) -> "FormByCell":
        other = copy(self)
        other._vector = self._vector.only(cells)
        other._slopes = [J and J.only(cells) for J in self._slopes]
        other.rows = other._vector.rows
        return other

    def vectors(self, t: float, fields: Sequence[np.ndarray], theta: np.ndarray) -> np.ndarray:
        return _tensors(self._vector, t, fields, theta, self.rows.shape)

    def matrices(
        self, t: float, fields: Sequence[np.ndarray], theta: np.ndarray, shift: float
    ) -> np.ndarray:
        shape = *self.rows.shape, self.rows.shape[1]
        found = np.zeros((*shape, len(theta)))
        for factor, J in zip((1.0, shift), self._slopes, strict=True):
            found += factor * _tensors(J, t, fields, theta, shape) if J else 0.0
        # A root has no slope at zero, and Newton's method can do without.
        return np.nan_to_num(found, copy=False, posinf=0.0, neginf=0.0)


def _tensors(
    integral: Integral,
    t: float,
    fields: Sequence[np.ndarray],
    theta: np.ndarray,
    shape: tuple[int, ...],
) -> np.ndarray:
    width = int(np.prod(shape[1:]))
    out = np.zeros((shape[0] * width, len(theta)))
    integral.add(t, fields, theta, out, np.arange(len(out), dtype=np.int32).reshape(-1, width))
    return out.reshape(*shape, len(theta))
