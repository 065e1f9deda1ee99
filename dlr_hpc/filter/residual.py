"""The residual r of a low-rank state, known only through its products with thin matrices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dlr_hpc.filter.hyper_reduction import HyperReduction, evaluate_on
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.products import inner
from dlr_hpc.models.protocol import FactoredTerm, Model, Modes, SampledTerm, Term
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI


@dataclass(slots=True)
class _Product:
    """A summand ``L Gᵀ``."""

    L: np.ndarray
    G: np.ndarray

    def times(self, Z: np.ndarray) -> np.ndarray:
        # Transposed twice, to come out column-major.
        return ((Z.T @ self.G) @ self.L.T).T

    def project(self, comm: MPI.Comm, basis: np.ndarray, test: np.ndarray) -> np.ndarray:
        return (test @ total(comm, inner(basis, self.L))) @ self.G.T

    def copy(self) -> "_Product":
        return _Product(self.L.copy("K"), self.G.copy("K"))


@dataclass(slots=True)
class _Streamed:
    """A summand evaluated exactly, a few particles at a time, whenever it is needed."""

    term: Term
    t: float
    state: Modes
    theta: np.ndarray
    rows: slice

    _BATCH = 32

    def _batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(self.theta), self._BATCH):
            some = np.arange(start, min(start + self._BATCH, len(self.theta)))
            yield some, evaluate_on(some, self.term, self.t, self.state, self.theta)[self.rows]

    def times(self, Z: np.ndarray) -> np.ndarray:
        return np.asarray(sum(values @ Z[some] for some, values in self._batches()))

    def project(self, comm: MPI.Comm, basis: np.ndarray, test: np.ndarray) -> np.ndarray:
        return test @ total(comm, np.hstack([basis.T @ values for _, values in self._batches()]))

    def copy(self) -> "_Streamed":
        return self


@dataclass(slots=True)
class Residual:
    """One variable's rows of r. Both products are collective."""

    comm: MPI.Comm
    summands: Sequence[_Product | _Streamed]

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

    def copy(self) -> "Residual":
        return Residual(self.comm, [summand.copy() for summand in self.summands])


def _product(factors: Factors, rows: slice = slice(None)) -> _Product:
    right = np.eye(factors.particles) if factors.right is None else factors.right
    return _Product(factors.left[rows], right)


def residuals(
    model: Model, t: float, state: Modes, theta: np.ndarray, hyper: HyperReduction | None
) -> list[Residual]:
    """Each variable's residual, valid until the model's terms are next used. Collective."""
    blocks = model.layout.blocks
    summands: list[list[_Product | _Streamed]] = [[] for _ in blocks]
    for term in model.terms:
        # Factors as wide as the ensemble would save nothing, and take its memory.
        if isinstance(term, FactoredTerm) and term.width(state) < len(theta):
            pairs = term.factors(t, state, theta)
            for own, rows in zip(summands, blocks, strict=True):
                own += [_product(pair, rows) for pair in pairs]
        elif isinstance(term, SampledTerm) and hyper is not None:
            for own, pair in zip(summands, hyper(term, t, state, theta), strict=True):
                own.append(_product(pair))
        else:
            for own, rows in zip(summands, blocks, strict=True):
                own.append(_Streamed(term, t, state, theta, rows))
    return [Residual(model.layout.comm, own) for own in summands]


def forcing_factors(model: Model, t: float, theta: np.ndarray) -> list[np.ndarray]:
    found = (term.forcing(t, theta) for term in model.terms if isinstance(term, FactoredTerm))
    return [factors for factors in found if factors is not None]
