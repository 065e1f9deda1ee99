"""Each particle's equation, projected on the kept basis. Its unknowns are a column of S."""

from collections.abc import Sequence

import numpy as np

from dlr_hpc.errors import SolveFailed
from dlr_hpc.linalg import lazy, sparse, tall
from dlr_hpc.linalg.basis import Basis
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.newton import System, require_positive
from dlr_hpc.stepping.implicit.preconditioner import Reference
from dlr_hpc.stepping.implicit.projection import Projection
from dlr_hpc.stepping.implicit.sampling import SampledRemainder

_PARTICLES_AT_ONCE = 128


class Galerkin(System):
    """``Bᵀ ρ(t, B s, B s_t) = 0``. Only a remainder makes it cost anything in the unknowns.

    Attributes:
        strength: of the remainder's central Jacobians in each particle's own.
    """

    def __init__(
        self,
        linear: LinearPart,
        basis: Basis,
        projection: Projection,
        sampled: SampledRemainder | None,
    ) -> None:
        super().__init__(linear.equation)
        self._linear, self._basis, self._projection = linear, basis, projection
        self._sampled, self.exact, self.own_jacobians = sampled, linear.is_all, sampled is None
        self._inverted: tuple[np.ndarray, np.ndarray] | None = None
        self._tensors_of: np.ndarray | None = None
        self.strength: np.ndarray | float = 1.0

    def take(self, theta: np.ndarray, shift: float) -> None:
        """The parameters and the shift of the next stages, in the basis as it is now."""
        self._theta, self.shift, projection = theta, shift, self._projection
        variables = np.arange(len(self._linear.layout.blocks))
        self._by_variable = 1.0 * (variables[:, None] == self._basis.variables)
        if self._tensors_of is not projection.matrices:
            self._tensors_of, k = projection.matrices, projection.matrices.shape[2]
            sums = [T + T.swapaxes(1, 2) for T in projection.tensors if k]
            self._slopes = [T[projection.checks :].reshape(k * k, k).T for T in sums]
            a, b = np.triu_indices(k)
            self._packed = [np.ascontiguousarray((T[:, a, b] / (1 + (a == b))).T) for T in sums]

    def inner(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._by_variable @ (first * second)

    def only(self, X: np.ndarray, variables: Sequence[int]) -> np.ndarray:
        return np.isin(self._basis.variables, variables)[:, None] * X

    def reading_norms(self, X: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._projection.readings @ X, axis=0)

    def _weights(self, t: float) -> np.ndarray:
        """Of the operators in each particle's Jacobian."""
        a, c = self._projection.factors(t, self._theta, self.strength)
        return a + self.shift * c

    def linearise(self, t: float, X: np.ndarray, rate: np.ndarray) -> None:
        projection, (k, particles) = self._projection, X.shape
        weights, s = self._weights(t), projection.checks
        if not projection.tensors and self._inverted:
            matrices, before = self._inverted
            if matrices is projection.matrices and np.array_equal(weights, before):
                return
        self._inverted, self._inverse = None, np.empty((particles, k, k))
        stacked = projection.matrices[s:].swapaxes(0, 1).reshape(weights.shape[1], k * k)
        g = [product.g(t, self._theta) for product in projection.products]
        for some in _batches(particles if k else 0):
            J = weights[some] @ stacked
            for factor, slope in zip(g, self._slopes, strict=True):
                J -= (factor[some] * X[:, some].T) @ slope
            J = J.reshape(-1, k, k)
            diagonal = np.einsum("pii->pi", J).copy()
            diagonal = diagonal if self._linear.parabolic else abs(diagonal)
            try:
                require_positive(np.nan_to_num(diagonal, nan=-1.0, posinf=-1.0).min(axis=1))
                rows = diagonal * _balance(J, diagonal, self._basis.variables)
                J /= rows[:, :, None]
                np.divide(np.linalg.inv(J), rows[:, None], out=self._inverse[some])
            except np.linalg.LinAlgError:
                raise SolveFailed("a particle's equations are singular.") from None
            except SolveFailed as failure:
                raise failure.renumbered(range(some.start, particles)) from None
        self._inverted = projection.matrices, weights

    def correction(self, t: float, X: np.ndarray, rate: np.ndarray) -> np.ndarray:
        defect = self.defect(t, X, rate)[self._projection.checks :]
        return (self._inverse @ defect.T[:, :, None])[:, :, 0].T

    def _operands(self, t: float, S: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """``aᵢ s + cᵢ s_t``, (operators, k, P)."""
        a, c = self._projection.factors(t, self._theta)
        operands = a.T[:, None] * S
        for i in np.flatnonzero(c.any(axis=0)):
            operands[i] += c[:, i] * rate
        return operands

    def defect(
        self, t: float, S: np.ndarray, rate: np.ndarray, count: int | None = None
    ) -> np.ndarray:
        """``Tᵀ ρ``, (s + k, P), or its first `count` rows."""
        projection, theta, (k, particles) = self._projection, self._theta, S.shape
        matrices = projection.matrices[:count]
        operands = self._operands(t, S, rate).reshape(matrices.shape[1] * k, particles)
        defect = -(matrices.reshape(len(matrices), len(operands)) @ operands)
        for number in range(len(self._linear.loads)):
            defect += projection.load(number, t, theta).rows(slice(count))
        for product, packed in zip(projection.products, self._packed, strict=False):
            pairs = lazy.pairs(
                np.asfortranarray(S.T), np.ascontiguousarray(product.g(t, theta)[:, 0])
            )
            defect += lazy.times([pairs], packed[:, :count], slice(0, particles)).T
        for rows, part in self._sampled.parts(t, S, rate, theta) if self._sampled else ():
            defect += part.with_left(projection.test_rows(part.left, rows)[:count]).whole()
        return defect

    def missed(self, t: float, S: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """``Dᵀ ρ`` at a solution, less what is only the rest of its iteration: (s, P)."""
        if self.own_jacobians:
            return self.defect(t, S, rate, self._projection.checks)
        errors, defect = np.split(self.defect(t, S, rate), [self._projection.checks])
        rest = (self._inverse @ defect.T[:, :, None])[:, :, 0].T
        checks = self._projection.matrices[: len(errors)]
        return errors - np.tensordot(checks, self._weights(t).T[:, None] * rest, 2)

    def whole_defect(self, t: float, S: np.ndarray, rate: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """Local rows of ``ρ Z``, for a few combinations Z of the particles, (P, any)."""
        linear, B, theta = self._linear, self._basis.matrix, self._theta
        defect = np.zeros((linear.layout.local_size, Z.shape[1]), order="F")
        for A, operand in zip(self._projection.operators, self._operands(t, S, rate), strict=True):
            defect -= sparse.multiply(linear.layout.comm, A, tall.times(B, operand @ Z))
        for load in (load(t, theta) for load in linear.loads):
            defect += tall.times(load.left, np.transpose(np.asarray(load.right)) @ Z)
        for product in linear.products:
            for column, z in zip(defect.T, (product.g(t, theta) * Z).T, strict=True):
                mixed = tall.times(B, (S * z) @ S.T)[product.a]
                column[product.rows] += product.weights * np.einsum(
                    "ij,ij->i", mixed, B.local[product.b]
                )
        for rows, part in self._sampled.parts(t, S, rate, theta) if self._sampled else ():
            defect[rows] += part.left @ (np.transpose(np.asarray(part.right)) @ Z)
        return defect

    def softness(self, t: float, reference: Reference) -> np.ndarray:
        """By how much W understates each particle's error, as far as diagonals tell: (P,)."""
        diagonals = np.einsum("kik->ik", self._projection.matrices[self._projection.checks :])
        own = self._weights(t) @ diagonals
        a, c = self._projection.factors(reference.t, reference.theta)
        central = (a + reference.shift * c) @ diagonals
        ratios = abs(central) / np.maximum(abs(own), 1e-300)
        return ratios.max(axis=1, initial=0.1).clip(max=1e6)


def _balance(J: np.ndarray, diagonal: np.ndarray, variables: np.ndarray) -> np.ndarray | float:
    """What divides each row, besides its diagonal, so that units do not choose the pivots.

    A variable that is 1e20 times as large as one that drives it would supply that one's pivots,
    even from its rounding errors.
    """
    if len(names := np.unique(variables)) == 1:
        return 1.0
    sizes, same = np.ones(len(variables)), variables[:, None] == variables
    coupling = ~same * np.nan_to_num(abs(J) / diagonal[:, :, None], posinf=0).max(axis=0)
    for _ in names[1:]:
        sizes = np.maximum(sizes, (same * (coupling * sizes).max(axis=1)).max(axis=1))
    return sizes


def _batches(particles: int) -> list[slice]:
    return [slice(p, p + _PARTICLES_AT_ONCE) for p in range(0, particles, _PARTICLES_AT_ONCE)]
