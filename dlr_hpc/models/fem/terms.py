"""The summands of a finite-element residual: one class for each path."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse

from dlr_hpc.kernels import _native
from dlr_hpc.linalg.factors import Factors, column_products, pair_products
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.sparse import SparseOperator, from_local_rows, local_rows
from dlr_hpc.models.fem.elements import ElementLoop
from dlr_hpc.models.fem.halo import Halo
from dlr_hpc.models.fem.matrices import Sparse
from dlr_hpc.models.fem.symbols import FactorTable, Holds
from dlr_hpc.models.fem.workspace import Workspace
from dlr_hpc.models.protocol import FactoredTerm, Modes, SampledTerm


def uncertain_columns(table: FactorTable, t: float, theta: np.ndarray) -> np.ndarray | None:
    """The factors that differ between particles, if any do."""
    columns = [i for i, holds in enumerate(table.holds) if Holds.PARAMETER in holds]
    return table(t, theta)[:, columns] if columns else None


class OperatorTerm(FactoredTerm):
    """``Σ gᵢ(t, θ) Aᵢ X``, with all the Aᵢ stacked in one PETSc matrix."""

    # Up to here, one stacked product beats a product for each operator.
    _FEW_PARTICLES = 4

    def __init__(self, layout: Layout, operators: Sequence[Sparse], table: FactorTable) -> None:
        self._layout = layout
        self._table = table
        stacked = scipy.sparse.vstack(operators, format="csr")
        self._stack = SparseOperator(
            layout.comm, from_local_rows(layout.comm, stacked, layout.local_size)
        )

    def images(self, V: np.ndarray) -> np.ndarray:
        """The columns ``Aᵢ Vⱼ``, with i running fastest. This is a view of PETSc's product."""
        shape = (len(V), len(self._table) * V.shape[1])
        return self._stack(V).reshape(shape, order="F")

    def weights(self, t: float, Z: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The right factor that goes with `images`."""
        return column_products(Z, self._table(t, theta))

    def factors(self, t: float, state: Modes, theta: np.ndarray) -> Sequence[Factors]:
        return [Factors(self.images(state.V), self.weights(t, state.Z, theta))]

    def evaluate(self, t: float, X: np.ndarray, theta: np.ndarray) -> np.ndarray:
        g = self._table(t, theta)
        if len(theta) <= self._FEW_PARTICLES:
            images = self.images(X).reshape((len(X), *g.T.shape), order="F")
            return np.einsum("rip,pi->rp", images, g)
        halo, operators = self._by_rows
        extended = halo.extended(X)
        out = operators[0] @ extended
        if self._table.holds[0]:
            out *= g[:, 0]
        for operator, weights in zip(operators[1:], g.T[1:], strict=True):
            _native.add_weighted(operator @ extended, weights, out)
        return out

    @cached_property
    def _by_rows(self) -> tuple[Halo, list[Sparse]]:
        """For a row-major ensemble, where a product runs along rows of particles."""
        stacked, size = local_rows(self._stack.matrix), self._layout.local_size
        halo = Halo(self._layout, stacked.indices)
        stacked = halo.renumbered(stacked)
        return halo, [stacked[i * size : (i + 1) * size] for i in range(len(self._table))]


class SourceTerm(FactoredTerm):
    """``Σ gᵢ(t, θ) bᵢ``."""

    def __init__(self, vectors: np.ndarray, table: FactorTable) -> None:
        self._vectors = vectors
        self._table = table
        self._dense = Workspace("C")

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
        self._variables = variables
        self._a, self._b, self._rows = (layout.blocks[v] for v in (*variables, equation))
        self._weights = weights[self._rows, None]
        self._table = table
        # Scaling the R + 1 columns by √|w| saves a pass over their R²/2 products.
        self._sign = -1.0 if layout.comm.allreduce(float(weights.sum())) < 0 else 1.0
        self._roots = np.sqrt(np.abs(self._weights))
        self._flipped = np.flatnonzero(self._sign * self._weights < 0)
        self._left, self._scaled, self._dense = Workspace("F"), Workspace("F"), Workspace("C")

    def width(self, state: Modes) -> int:
        a, b = (len(state.columns[v]) for v in self._variables)
        return a * (a + 1) // 2 if self._variables[0] == self._variables[1] else a * b

    def factors(self, t: float, state: Modes, theta: np.ndarray) -> Sequence[Factors]:
        a, b = (_span(state.columns[v]) for v in self._variables)
        first = state.V[self._a, a]
        scaled = self._scaled(*first.shape)
        if self._variables[0] == self._variables[1]:
            G = pair_products(state.Z[:, a], 2.0)
            L = self._left(len(state.V), G.shape[1])
            _native.pair_products(np.multiply(first, self._roots, out=scaled), L[self._rows], 1.0)
            if len(self._flipped):
                L[self._rows][self._flipped] *= -1.0
            sign = self._sign
        else:
            G = column_products(state.Z[:, a], state.Z[:, b])
            L = self._left(len(state.V), G.shape[1])
            np.multiply(first, self._weights, out=scaled)
            _native.column_products(scaled, np.asfortranarray(state.V[self._b, b]), L[self._rows])
            sign = 1.0
        G *= sign * self._table(t, theta) if self._table.holds[0] else sign
        return [Factors(L, G)]

    def evaluate(self, t: float, X: np.ndarray, theta: np.ndarray) -> np.ndarray:
        out = self._dense(*X.shape)
        if len(self._weights) < len(X):
            out.fill(0.0)  # the caller may have added to it
        rows = np.multiply(X[self._a], X[self._b], out=out[self._rows])
        rows *= self._weights
        if self._table.holds[0]:
            rows *= self._table(t, theta).T
        return out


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
