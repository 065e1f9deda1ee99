"""Each particle's equation, projected on the kept basis. Its unknowns are a column of S."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from dlr_hpc.linalg import lazy, small, sparse, tall
from dlr_hpc.linalg.basis import Basis
from dlr_hpc.linalg.small_systems import SmallSystems
from dlr_hpc.models.terms import NodalProduct
from dlr_hpc.parallel import Shares
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.newton import System, require_positive
from dlr_hpc.stepping.implicit.own_matrices import OwnMatrices
from dlr_hpc.stepping.implicit.preconditioner import Reference
from dlr_hpc.stepping.implicit.projection import COLUMNS_AT_ONCE, Projection
from dlr_hpc.stepping.implicit.sampling import SampledRemainder


def _range(a: np.ndarray) -> np.ndarray:
    left, sigma = small.left_singular(a / (np.linalg.norm(a, axis=0).max(initial=0) + 1e-300))
    return left[:, sigma > 1e-13]


class Point(NamedTuple):
    """The particles' coordinates and their rates at one time."""

    t: float
    S: np.ndarray
    rate: np.ndarray


class Galerkin(System):
    """``Bᵀ ρ(t, B s, B s_t) = 0``. Only a remainder makes it cost anything in the unknowns.

    Every process has all of S, and forms and solves the equations of its share of the particles.

    Attributes:
        strength: of the remainder's central Jacobians in each particle's own.
    """

    def __init__(
        self,
        linear: LinearPart,
        basis: Basis,
        projection: Projection,
        sampled: SampledRemainder | None,
        own: OwnMatrices | None,
    ) -> None:
        super().__init__(linear.equation)
        self._linear, self._basis, self._projection = linear, basis, projection
        self._sampled, self._own = sampled, own
        self.exact, self.own_jacobians = linear.is_all or own is not None, sampled is None
        self._solver, self._shares = SmallSystems(), Shares(linear.layout.comm, 0)
        # The projection's `epoch`, the weights and the columns for which the factors hold.
        self._factorised: tuple[int, np.ndarray, int] = (-1, np.empty(0), 0)
        self._terms_of: np.ndarray | None = None
        self.strength: np.ndarray | float = 1.0

    def take(self, theta: np.ndarray, shift: float) -> None:
        """The parameters and the shift of the next stages, in the basis as it is now."""
        self._theta, self.shift, projection = theta, shift, self._projection
        if self._shares.particles != len(theta):
            self._shares = Shares(self._linear.layout.comm, len(theta))
        variables = np.arange(len(self._linear.layout.blocks))
        self._by_variable = 1.0 * (variables[:, None] == self._basis.variables)
        if self._terms_of is projection.matrices:
            return
        self._terms_of, s = projection.matrices, projection.checks
        sums = [T + T.swapaxes(1, 2) for T in projection.tensors]
        self._terms = np.concatenate([projection.matrices[s:], *(-T[s:] for T in sums)], axis=1)
        a, b = np.triu_indices(projection.matrices.shape[2])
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

    def _with_shift(self, parts: np.ndarray, shift: float | None = None) -> np.ndarray:
        """A Jacobian, from the part of the state and perhaps that of the rate."""
        shift = self.shift if shift is None else shift
        return parts[0] if len(parts) == 1 else parts[0] + shift * parts[1]

    def linearise(self, t: float, X: np.ndarray, rate: np.ndarray) -> None:
        projection, own, weights = self._projection, self._shares.own, self._weights(t).T
        epoch, before, known = self._factorised
        if self._own and self._own.update(self._theta, projection.centre, self._shares):
            epoch = -1
        if projection.tensors or epoch != projection.epoch or not np.array_equal(weights, before):
            known = 0
        elif known == len(X):
            return
        self._factorised = (-1, weights, 0)
        slopes = [product.g(t, self._theta)[own, 0] * X[:, own] for product in projection.products]
        more = self._with_shift(self._own.matrices[:, projection.checks :]) if self._own else None
        diagonals = self._solver.factorise(
            self._terms, np.vstack([weights[:, own], *slopes]), self._basis.variables, known, more
        )
        signed = diagonals if self._linear.parabolic else abs(diagonals)
        least = np.where(signed < np.inf, signed, -1.0).min(axis=0, initial=1.0, keepdims=True)
        require_positive(self._shares.joined(least)[0])
        self._factorised = (projection.epoch, weights, len(X))

    def correction(self, t: float, X: np.ndarray, rate: np.ndarray) -> np.ndarray:
        tests = slice(self._projection.checks, None)
        if not self.exact:
            return self._shares.joined(self._solver.solve(self._defect(t, X, rate, tests)))
        # ρ + J x holds only the loads and the capacities, which are few of the operators.
        own, matrices = self._shares.own, self._projection.matrices[tests]
        c, start = (
            self._projection.factors(t, self._theta)[1],
            self.shift * X[:, own] - rate[:, own],
        )
        right = self._loads(t, tests)
        for i in self._linear.capacities:
            right += matrices[:, i] @ (c[own, i] * start)
        for C in self._own.matrices[1:] if self._own else ():
            right += np.einsum("ijp,jp->ip", C[tests], start)
        return self._shares.joined(self._solver.solve(right)) - X

    def _operands(self, t: float, S: np.ndarray, rate: np.ndarray, some: slice) -> np.ndarray:
        """``aᵢ s + cᵢ s_t`` of some particles, (operators, k, any)."""
        a, c = self._projection.factors(t, self._theta)
        operands = a.T[:, None, some] * S[:, some]
        for i in np.flatnonzero(c.any(axis=0)):
            operands[i] += c[some, i] * rate[:, some]
        return operands

    def _loads(self, t: float, tests: slice) -> np.ndarray:
        projection, own = self._projection, self._shares.own
        loads = np.zeros((len(projection.matrices[tests]), own.stop - own.start))
        for number in range(len(self._linear.loads)):
            load = projection.load(number, t, self._theta)
            loads += load.with_left(load.left[tests]).columns(own)
        return loads

    def _defect(self, t: float, S: np.ndarray, rate: np.ndarray, tests: slice) -> np.ndarray:
        """Some rows of ``Tᵀ ρ``, for this process's particles."""
        projection, theta, own = self._projection, self._theta, self._shares.own
        defect, matrices = self._loads(t, tests), projection.matrices[tests]
        (rows, operators, k), particles = matrices.shape, defect.shape[1]
        operands = self._operands(t, S, rate, own).reshape(operators * k, particles)
        defect -= matrices.reshape(rows, operators * k) @ operands
        if self._own:
            defect -= self._own.times(tests, S[:, own], rate[:, own])
        for product, packed in zip(projection.products, self._packed, strict=True):
            if k and particles:
                g = np.ascontiguousarray(product.g(t, theta)[own, 0])
                pairs = lazy.pairs(np.asfortranarray(S.T[own]), g)
                defect += lazy.times([pairs], packed[:, tests], slice(0, particles)).T
        for where, part in self._sampled.parts(t, S, rate, theta) if self._sampled else ():
            defect += part.with_left(projection.test_rows(part.left, where)[tests]).columns(own)
        return defect

    def missed(self, t: float, S: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """``Dᵀ ρ`` at a solution, less what is only the rest of its iteration: (s, P)."""
        shares, s = self._shares, self._projection.checks
        if self.own_jacobians:
            return shares.joined(self._defect(t, S, rate, slice(s)))
        errors, defect = np.split(self._defect(t, S, rate, slice(None)), [s])
        rest = self._weights(t).T[:, None, shares.own] * self._solver.solve(defect)
        return shares.joined(errors - np.tensordot(self._projection.matrices[:s], rest, 2))

    def whole_defect(self, points: Sequence[Point], Z: np.ndarray) -> np.ndarray:
        """Local rows of ``Σⱼ ρ(pointsⱼ) Zⱼ``, for a few combinations Z, (points, P, any)."""
        linear, B, theta = self._linear, self._basis.matrix, self._theta
        defect = np.zeros((linear.layout.local_size, Z.shape[2]), order="F")
        pairs = list(zip(points, Z, strict=True))
        mixed = np.sum([self._operands(*point, slice(None)) @ z for point, z in pairs], axis=0)
        at_once = max(1, COLUMNS_AT_ONCE // Z.shape[2])
        for first in range(0, len(mixed), at_once):
            some = slice(first, first + at_once)
            parts = np.hsplit(tall.times(B, np.hstack(list(mixed[some]))), len(mixed[some]))
            for A, part in zip(self._projection.operators[some], parts, strict=True):
                defect -= sparse.multiply(linear.layout.comm, A, part)
        for product in linear.products:
            moments = [
                [(S * w) @ S.T for w in (product.g(t, theta) * z).T] for (t, S, _), z in pairs
            ]
            defect[product.rows] += self._combined(product, np.sum(moments, axis=0))
        for point, z in pairs:
            loads = [(slice(None), load(point.t, theta)) for load in linear.loads]
            rest = self._sampled or self._own
            for rows, term in chain(loads, rest.parts(*point, theta) if rest else ()):
                defect[rows] += tall.times(term.left, np.transpose(np.asarray(term.right)) @ z)
        return defect

    def _combined(self, product: NodalProduct, moments: np.ndarray) -> np.ndarray:
        """The moments of particles that lie close together span far less than B."""
        first, second = (self._basis.variables == v for v in product.variables)
        moments = moments * first[:, None] * second
        left, right = (_range(np.hstack(list(M))) for M in (moments, moments.swapaxes(1, 2)))
        right = left if (one := product.variables[0] == product.variables[1]) else right
        a = tall.times(self._basis.matrix, left)[product.a]
        b = a if one else tall.times(self._basis.matrix, right)[product.b]
        return product.combined(a, b, left.T @ moments @ right)

    def softness(self, t: float, reference: Reference) -> np.ndarray:
        """By how much W understates each particle's error, as far as diagonals tell: (P,)."""
        diagonals = np.einsum("kik->ki", self._projection.matrices[self._projection.checks :])
        own = diagonals @ self._weights(t)[self._shares.own].T
        a, c = self._projection.factors(reference.t, reference.theta)
        central = diagonals @ (a + reference.shift * c).T
        if self._own:
            galerkin = self._own.matrices[:, self._projection.checks :]
            own += self._with_shift(np.einsum("aiip->aip", galerkin))
            central += self._with_shift(self._own.central, reference.shift)[:, None]
        ratios = abs(central) / np.maximum(abs(own), 1e-300)
        return self._shares.joined(ratios.max(axis=0, initial=0.1, keepdims=True))[0].clip(max=1e6)
