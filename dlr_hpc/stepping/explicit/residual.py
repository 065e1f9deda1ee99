"""The residual r of a low-rank state, known only through its products with thin matrices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dlr_hpc.linalg import lazy
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.lazy import LazyFactors, LazyMatrix
from dlr_hpc.linalg.products import DenseProducts
from dlr_hpc.models.terms import FactoredTerm, Modes, SampledTerm, Term
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI
from dlr_hpc.stepping.explicit.hyper_reduction import HyperReduction, evaluate_on


@dataclass(slots=True)
class _Product:
    """A summand ``L Gᵀ``."""

    L: np.ndarray
    G: np.ndarray
    products: DenseProducts

    def times(self, Z: np.ndarray) -> np.ndarray:
        return self.products.times(self.L, self.G.T @ Z)

    def project(self, comm: MPI.Comm, basis: np.ndarray, test: np.ndarray) -> np.ndarray:
        return (test @ self.products.inner(comm, basis, self.L)) @ self.G.T

    def copy(self) -> "_Product":
        return _Product(self.L.copy("K"), self.G.copy("K"), self.products)


@dataclass(slots=True)
class _LazyProduct:
    """A summand ``L Gᵀ`` on some `rows`, whose factors are lists of parts side by side."""

    L: list[LazyMatrix]
    G: list[LazyMatrix]
    rows: slice

    def times(self, Z: np.ndarray) -> np.ndarray:
        return lazy.times(self.L, lazy.inner(Z, self.G).T, self.rows)

    def project(self, comm: MPI.Comm, basis: np.ndarray, test: np.ndarray) -> np.ndarray:
        weights = test.dot(total(comm, lazy.inner(basis, self.L, self.rows.start)))
        return lazy.times(self.G, weights.T, slice(0, self.G[0].rows)).T

    def copy(self) -> "_LazyProduct":
        return self


@dataclass(slots=True)
class _Streamed:
    """A summand evaluated exactly, a few particles at a time, whenever it is needed."""

    term: Term
    t: float
    state: Modes
    theta: np.ndarray
    blocks: Sequence[slice]
    variable: int

    _BATCH = 32

    def _batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(self.theta), self._BATCH):
            some = np.arange(start, min(start + self._BATCH, len(self.theta)))
            values = evaluate_on(some, self.term, self.t, self.state, self.theta, self.blocks)
            yield some, values[self.blocks[self.variable]]

    def times(self, Z: np.ndarray) -> np.ndarray:
        return np.asarray(sum(values @ Z[some] for some, values in self._batches()))

    def project(self, comm: MPI.Comm, basis: np.ndarray, test: np.ndarray) -> np.ndarray:
        return test @ total(comm, np.hstack([basis.T @ values for _, values in self._batches()]))

    def copy(self) -> "_Streamed":
        return self


_Summand = _Product | _LazyProduct | _Streamed


@dataclass(slots=True)
class Residual:
    """One variable's rows of r. Both products are collective."""

    comm: MPI.Comm
    summands: Sequence[_Summand]

    def times(self, Z: np.ndarray) -> np.ndarray:
        """Local rows of ``r Z``."""
        result = self.summands[0].times(Z)
        for summand in self.summands[1:]:
            result += summand.times(Z)
        return result

    def project(self, basis: np.ndarray, test: np.ndarray) -> np.ndarray:
        """``test @ basisᵀ r``, (k, P), the same on every process."""
        result = self.summands[0].project(self.comm, basis, test)
        for summand in self.summands[1:]:
            result += summand.project(self.comm, basis, test)
        return result

    def stored(self) -> Factors | None:
        """L and G, if r is one product of two arrays. Local."""
        first, *others = self.summands
        return Factors(first.L, first.G) if isinstance(first, _Product) and not others else None

    def copy(self) -> "Residual":
        return Residual(self.comm, [summand.copy() for summand in self.summands])


def residuals(
    layout: Layout,
    terms: Sequence[Term],
    t: float,
    state: Modes,
    theta: np.ndarray,
    hyper: HyperReduction | None,
    products: DenseProducts,
) -> list[Residual]:
    """Each variable's residual, valid until the terms are next used. Collective."""
    blocks = layout.blocks
    summands: list[list[_Summand]] = [[] for _ in blocks]
    fused: list[LazyFactors] = []

    def stored(factors: Factors, rows: slice = slice(None)) -> _Product:
        right = np.eye(factors.particles) if factors.right is None else factors.right
        return _Product(factors.left[rows], right, products)

    for term in terms:
        # Factors as wide as the ensemble would save nothing, and take its memory.
        if isinstance(term, FactoredTerm) and term.width(state) < len(theta):
            for pair in term.factors(t, state, theta):
                if isinstance(pair, LazyFactors):
                    fused.append(pair)
                    continue
                for own, rows in zip(summands, blocks, strict=True):
                    own.append(stored(pair, rows))
        elif isinstance(term, SampledTerm) and hyper is not None:
            for own, pair in zip(summands, hyper(term, t, state, theta), strict=True):
                own.append(stored(pair))
        else:
            for v, own in enumerate(summands):
                own.append(_Streamed(term, t, state, theta, blocks, v))
    for v, (own, rows) in enumerate(zip(summands, blocks, strict=True)):
        pairs = [pair for pair in fused if pair.variable in (None, v)]
        if products.by_petsc:
            own += [stored(Factors(lazy.stored(p.left), lazy.stored(p.right))) for p in pairs]
        elif pairs:
            own.append(_LazyProduct([p.left for p in pairs], [p.right for p in pairs], rows))
        if not own:
            own.append(stored(Factors(np.empty((layout.local_size, 0)), theta[:, :0]), rows))
    return [Residual(layout.comm, own) for own in summands]
