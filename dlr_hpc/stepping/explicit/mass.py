"""The matrix W of an explicit step ``X⁺ = X + dt W⁻¹ r``, and the Dirichlet rows of that step."""

from collections.abc import Sequence

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.linalg.factors import Factors, scale_rows, side_by_side
from dlr_hpc.linalg.products import inner
from dlr_hpc.linalg.solver import Solver
from dlr_hpc.linalg.sparse import decouple, multiply, weighted_sum
from dlr_hpc.models.protocol import Boundary, Equation
from dlr_hpc.models.terms import FactoredTerm, Modes

# The low-rank step is a projection weighted by W, so heavy rows keep their values through it.
_DIRICHLET_WEIGHT = 1e4


class Mass:
    """W; here the identity. It does not couple variables, and its methods are collective."""

    is_identity = True

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """``W⁻¹ columns``. May overwrite them."""
        return columns

    def apply(self, columns: np.ndarray) -> np.ndarray:
        """``W columns``."""
        return columns

    def gram(self, columns: np.ndarray, rows: slice) -> np.ndarray:
        """This process's share of ``columnsᵀ W columns``, which are zero outside `rows`."""
        return inner(columns[rows], self.apply(columns)[rows])


class LumpedMass(Mass):
    is_identity = False

    def __init__(self, diagonal: np.ndarray) -> None:
        self.diagonal, self._inverse = diagonal, 1 / diagonal

    def solve(self, columns: np.ndarray) -> np.ndarray:
        scale_rows(columns, self._inverse)
        return columns

    def apply(self, columns: np.ndarray) -> np.ndarray:
        scale_rows(image := columns.copy("K"), self.diagonal)
        return image


class ConsistentMass(Mass):
    """The capacity's own matrix, in which Dirichlet rows have only their diagonal."""

    is_identity = False

    def __init__(self, equation: Equation, diagonal: np.ndarray) -> None:
        assert equation.capacity
        self.diagonal, self._comm = diagonal, equation.layout.comm
        (self.coupled,) = equation.capacity.term.operators.matrices
        self._matrix = weighted_sum(equation.layout, [(1.0, self.coupled)])
        if equation.boundary:
            decouple(self._matrix, equation.boundary.held, diagonal)
        self._solver = Solver(self._comm, self._matrix, getattr(equation, "dimension", 2))

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return self._solver(columns, out=columns)

    def apply(self, columns: np.ndarray) -> np.ndarray:
        return multiply(self._comm, self._matrix, columns)

    def coupling(self, columns: np.ndarray) -> np.ndarray:
        """What a change of the Dirichlet rows adds to ``M columns`` in the others."""
        return multiply(self._comm, self.coupled, columns)


def mass_of(equation: Equation) -> Mass:
    """Collective."""
    if (capacity := equation.capacity) is None:
        return Mass()
    if capacity.nodal is None:
        raise InputError(
            "an explicit step needs a capacity that is one factor in parameters and time, the same "
            'everywhere, times a known function of space. Set time.scheme = "implicit".',
            "time.scheme",
        )
    diagonal = capacity.nodal
    if equation.boundary:
        diagonal = np.where(equation.boundary.held, _DIRICHLET_WEIGHT * diagonal, diagonal)
    return LumpedMass(diagonal) if capacity.lumps else ConsistentMass(equation, diagonal)


class DirichletRows(FactoredTerm):
    """The residual that takes the held rows to their values g(t + dt) in one step."""

    def __init__(self, boundary: Boundary, mass: Mass, dt: float) -> None:
        self._values, self._held = boundary.values, boundary.held[:, None]
        self._mass, self._dt = mass, dt

    def _lifted(self, change: np.ndarray) -> np.ndarray:
        residual = self._mass.apply(change)
        if isinstance(self._mass, ConsistentMass):
            residual -= self._mass.coupling(change)
        return residual / self._dt

    def factors(self, t: float, state: Modes, theta: np.ndarray) -> Sequence[Factors]:
        target = self._values(t + self._dt, theta)
        left = side_by_side([target.left, -state.V * self._held])
        return [Factors(self._lifted(left), side_by_side([np.asarray(target.right), state.Z]))]

    def evaluate(self, t: float, X: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._lifted(self._values.evaluate(t + self._dt, X, theta) - X * self._held)

    def forcing(self, t: float, theta: np.ndarray) -> np.ndarray | None:
        return self._values.forcing(t + self._dt, theta)
