"""The summands of a finite-element residual: one class for each path."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from dlr_hpc.kernels import _native
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.lazy import LazyFactors, pairs, products
from dlr_hpc.linalg.operators import Operators, Sparse
from dlr_hpc.models.fem.assembly.elements import ElementLoop
from dlr_hpc.models.fem.forms.symbols import Depends, FactorTable
from dlr_hpc.models.fem.workspace import Workspace
from dlr_hpc.models.protocol import FactoredTerm, Modes, SampledTerm


def uncertain_columns(table: FactorTable, t: float, theta: np.ndarray) -> np.ndarray | None:
    """The factors that differ between particles, if any do."""
    columns = [i for i, depends in enumerate(table.depends) if Depends.PARAMETER in depends]
    return table(t, theta)[:, columns] if columns else None


class OperatorTerm(FactoredTerm):
    """``Σ gᵢ(t, θ) Aᵢ X``."""

    def __init__(self, layout: Layout, operators: Sequence[Sparse], table: FactorTable) -> None:
        self.operators, self.table = Operators(layout, operators), table
        self._dense = Workspace()

    def factors(self, t: float, state: Modes, theta: np.ndarray) -> Sequence[LazyFactors]:
        G = products(self.table(t, theta), state.Z)
        return [LazyFactors(self.operators.images(state.V), G)]

    def evaluate(self, t: float, X: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.operators.combine(X, self.table(t, theta), self._dense(*X.shape))


class SourceTerm(FactoredTerm):
    """``Σ gᵢ(t, θ) bᵢ``."""

    def __init__(self, vectors: np.ndarray, table: FactorTable) -> None:
        self._vectors = vectors
        self._table = table
        self._dense = Workspace()

    def factors(self, t: float, state: Modes, theta: np.ndarray) -> Sequence[Factors]:
        return [Factors(self._vectors, self._table(t, theta))]

    def evaluate(self, t: float, X: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.dot(self._vectors, self._table(t, theta).T, out=self._dense(*X.shape))

    def forcing(self, t: float, theta: np.ndarray) -> np.ndarray | None:
        return uncertain_columns(self._table, t, theta)


class NodalTerm(FactoredTerm):
    """``g(t, θ) w ∘ X_a ∘ X_b`` in the equation of one variable, node by node."""

    def __init__(
        self,
        layout: Layout,
        variables: tuple[int, int],
        equation: int,
        weights: np.ndarray,
        table: FactorTable,
    ) -> None:
        self._variables, self._equation = variables, equation
        self._a, self._b, self._rows = (layout.blocks[v] for v in (*variables, equation))
        self._weights, self._table = weights[self._rows], table
        self._dense = Workspace()

    def width(self, state: Modes) -> int:
        a, b = [len(state.columns[v]) for v in self._variables]
        return a * (a + 1) // 2 if self._variables[0] == self._variables[1] else a * b

    def factors(self, t: float, state: Modes, theta: np.ndarray) -> Sequence[LazyFactors]:
        V, Z, g, first = state.V, state.Z, self._table(t, theta), self._rows.start
        a = _span(state.columns[self._variables[0]])
        if self._variables[0] == self._variables[1]:
            L, G = pairs(V[self._a, a], self._weights, first), pairs(Z[:, a], g, off_diagonal=2.0)
        else:
            b = _span(state.columns[self._variables[1]])
            L = products(V[self._a, a], V[self._b, b], self._weights, first)
            G = products(Z[:, a], Z[:, b], g)
        return [LazyFactors(L, G, self._equation)]

    def evaluate(self, t: float, X: np.ndarray, theta: np.ndarray) -> np.ndarray:
        out = self._dense(*X.shape)
        out.fill(0.0)
        self.add_to(out, t, X, theta)
        return out

    def add_to(self, residual: np.ndarray, t: float, X: np.ndarray, theta: np.ndarray) -> None:
        X, g = np.ascontiguousarray(X), self._table(t, theta)
        if residual.flags.c_contiguous:
            _native.add_product(X[self._a], X[self._b], self._weights, g, residual[self._rows])
        else:
            super().add_to(residual, t, X, theta)


def _span(columns: np.ndarray) -> np.ndarray | slice:
    """A slice if the columns are the leading ones, so that taking them copies nothing."""
    return slice(len(columns)) if columns[-1] == len(columns) - 1 else columns


class PolynomialTerm(FactoredTerm):
    """``g(t, θ) p(t, X)``, for any form p that is a polynomial in the state.

    p is then a polynomial of that degree in a particle's R coefficients too. So it is assembled
    at the points of a simplex lattice around the mean, and interpolated, which is exact.
    """

    def __init__(
        self, loop: ElementLoop, degree: int, variables: Sequence[int], table: FactorTable
    ) -> None:
        self._loop = loop
        self._degree = degree
        self._variables = variables
        self._table = table

    def width(self, state: Modes) -> int:
        modes = sum(len(state.columns[v]) - 1 for v in self._variables)
        return math.comb(modes + self._degree, modes)

    def factors(self, t: float, state: Modes, theta: np.ndarray) -> Sequence[Factors]:
        columns = np.unique(np.concatenate([[0], *(state.columns[v] for v in self._variables)]))
        probes, G = _interpolation(state.Z[:, columns], self._degree)
        extended = self._loop.halo.extended(state.V[:, columns]) @ probes.T
        return [Factors(self._loop.everywhere(t, extended, theta), G * self._table(t, theta))]

    def evaluate(self, t: float, X: np.ndarray, theta: np.ndarray) -> np.ndarray:
        extended = self._loop.halo.extended(X if self._degree else X[:, :1])
        values, g = self._loop.everywhere(t, extended, theta), self._table(t, theta).T
        return np.multiply(values, g, out=values if self._degree else None)

    def forcing(self, t: float, theta: np.ndarray) -> np.ndarray | None:
        return None if self._degree else uncertain_columns(self._table, t, theta)


def _interpolation(Z: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows like those of Z, and weights with ``p(Z[j]) = Σᵢ weights[j, i] p(probes[i])``."""
    vertices, repeats, counts = _lattice(Z.shape[1], degree)
    spacing = np.linalg.norm(Z, axis=0)
    spacing[spacing == 0] = 1.0
    probes = counts * spacing
    probes[:, 0] = 1.0
    barycentric = Z / spacing
    barycentric[:, 0] = degree - barycentric[:, 1:].sum(axis=1)
    return probes, np.prod((barycentric[:, vertices] - repeats) / (repeats + 1), axis=2)


@cache
def _lattice(corners: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each lattice point as a sum of corners, how often each came before, and their counts."""
    points = list(combinations_with_replacement(range(corners), degree))
    vertices = np.array(points, dtype=int).reshape(len(points), degree)
    repeats = np.tril(vertices[:, :, None] == vertices[:, None, :], -1).sum(axis=2)
    return vertices, repeats, (vertices[:, :, None] == np.arange(corners)).sum(axis=1)


class GeneralTerm(SampledTerm):
    """Any form at all."""

    def __init__(self, loop: ElementLoop) -> None:
        self._loop = loop

    def evaluate(self, t: float, X: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._loop.everywhere(t, self._loop.halo.extended(X), theta)

    def rows(self, t: float, state: Modes, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._loop.at_rows(t, Factors(state.V, state.Z), theta, rows)
