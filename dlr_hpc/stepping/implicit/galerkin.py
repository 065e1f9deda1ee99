"""Each particle's equation, projected on the kept basis. Its unknowns are a column of S."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dlr_hpc.linalg import lazy, small, tall
from dlr_hpc.linalg.basis import Basis
from dlr_hpc.linalg.options import kernels_allowed
from dlr_hpc.linalg.small_systems import SmallSystems
from dlr_hpc.models.terms import NodalProduct
from dlr_hpc.parallel import Shares, total
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.newton import System, require_positive
from dlr_hpc.stepping.implicit.own_matrices import OwnMatrices
from dlr_hpc.stepping.implicit.preconditioner import Reference
from dlr_hpc.stepping.implicit.projection import Projection
from dlr_hpc.stepping.implicit.sampling import SampledRemainder


def _range(a: np.ndarray) -> np.ndarray:
    left, sigma = small.left_singular(a / (np.linalg.norm(a, axis=0).max(initial=0) + 1e-300))
    return left[:, sigma > 1e-13]


class Point(NamedTuple):
    """The own particles' coordinates and their rates at one time."""

    t: float
    S: np.ndarray
    rate: np.ndarray


class Galerkin(System):
    """``Bᵀ ρ(t, B s, B s_t) = 0``. Only a remainder makes it cost anything in the unknowns.

    Each process forms and solves the equations of its `own` particles, and has only their columns.

    Attributes:
        jacobian_scale: of the remainder's central Jacobians in each particle's own.
        earlier: by their time, the stages of this step as a smaller basis or sample gave them.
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
        self._sampled, self._own_matrices, self._fused = sampled, own, kernels_allowed()
        self.exact, self.own_jacobians = linear.is_assembled or own is not None, sampled is None
        self._solver, self._shares = SmallSystems(), Shares(linear.layout.comm, 0)
        # The projection's `epoch`, the weights and the columns for which the factors hold.
        self._factorised: tuple[int, np.ndarray, int] = (-1, np.empty(0), 0)
        self._terms_of: np.ndarray | None = None
        self.jacobian_scale: np.ndarray | float = 1.0
        self.earlier: dict[float, np.ndarray] = {}

    def take(self, theta: np.ndarray, shift: float) -> None:
        """The parameters and the shift of the next stages, in the basis as it is now."""
        self._theta, self.shift, projection = theta, shift, self._projection
        if self._shares.particles != len(theta):
            self._shares = Shares(self._linear.layout.comm, len(theta))
        self.own, variables = self._shares.own, np.arange(len(self._linear.layout.blocks))
        self._by_variable = 1.0 * (variables[:, None] == self._basis.variables)
        if self._terms_of is projection.matrices:
            return
        self._terms_of = matrices = projection.matrices
        s, sums = projection.checks, [T + T.swapaxes(1, 2) for T in projection.tensors]
        self._terms = np.concatenate([matrices[s:], *(-T[s:] for T in sums)], axis=1)
        a, b = np.triu_indices(matrices.shape[2] if sums else 0)
        self._of_rate, self._of_state = projection.of_rate, ~projection.of_rate
        # A row for each summand of `_defect`: the rate's, the state's, and its products'.
        parts = [
            -A for some in (self._of_rate, self._of_state) for A in matrices.swapaxes(0, 1)[some]
        ]
        parts += [T[:, a, b] / (1 + (a == b)) for T in sums]
        self._summands = np.hstack(parts).T.copy()

    @property
    def is_symmetric(self) -> bool:
        """Whether each particle's Jacobian is, apart from the held rows."""
        are_squares = all(product.is_square for product in self._linear.products)
        own = self._own_matrices is None or self._own_matrices.is_symmetric
        return self._projection.is_symmetric and are_squares and own

    def joined(self, *parts: np.ndarray) -> list[np.ndarray]:
        return self._shares.joined(*parts)

    def guess(self, t: float, X: np.ndarray) -> np.ndarray:
        if self.exact or (known := self.earlier.get(t)) is None:
            return X
        return np.pad(known, ((0, len(X) - len(known)), (0, 0)))

    def inner(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._by_variable @ (first * second)

    def only(self, X: np.ndarray, variables: Sequence[int]) -> np.ndarray:
        return np.isin(self._basis.variables, variables)[:, None] * X

    def reading_norms(self, X: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._projection.readings @ X, axis=0)

    def _weights(self, t: float) -> np.ndarray:
        """Of the operators in each particle's Jacobian."""
        a, c = self._projection.factors(t, self._theta, self.jacobian_scale)
        return a + self.shift * c

    def _with_shift(self, parts: np.ndarray, shift: float | None = None) -> np.ndarray:
        """A Jacobian, from the part of the state and perhaps that of the rate."""
        shift = self.shift if shift is None else shift
        return parts[0] if len(parts) == 1 else parts[0] + shift * parts[1]

    def linearise(self, t: float, X: np.ndarray, rate: np.ndarray) -> None:
        projection, own, weights = self._projection, self.own, self._weights(t).T
        epoch, before, known = self._factorised
        if self._own_matrices and self._own_matrices.update(self._theta, own):
            epoch = -1
        if projection.tensors or epoch != projection.epoch or not np.array_equal(weights, before):
            known = 0
        elif known == len(X):
            return
        self._factorised = (-1, weights, 0)
        slopes = [product.g(t, self._theta)[own, 0] * X for product in projection.products]
        more = (
            self._with_shift(self._own_matrices.matrices[:, :, projection.checks :])
            if self._own_matrices
            else None
        )
        diagonals = self._solver.factorise(
            self._terms,
            np.vstack([weights[:, own], *slopes]),
            self._basis.variables,
            known,
            more,
            self._basis.parts % 2 == 1 if self.is_symmetric else None,
        )
        signed = diagonals if self._linear.parabolic else abs(diagonals)
        least = np.where(signed < np.inf, signed, -1.0).min(axis=0, initial=1.0)
        require_positive(*self.joined(least))
        self._factorised = (projection.epoch, weights, len(X))

    def correction(self, t: float, X: np.ndarray, rate: np.ndarray) -> np.ndarray:
        tests = slice(self._projection.checks, None)
        if not self.exact:
            return self._solver.solve(self._defect(t, X, rate, tests))
        # ρ + J x holds only the loads and the capacities, which are few of the operators.
        return self._solver.solve(self._defect(t, None, rate - self.shift * X, tests)) - X

    def _defect(self, t: float, S: np.ndarray | None, rate: np.ndarray, tests: slice) -> np.ndarray:
        """Some rows of ``Tᵀ ρ``. None stands for a state of zero, if the equation is linear."""
        projection, theta, own = self._projection, self._theta, self.own
        a, c = projection.factors(t, theta)
        parts = [lazy.products(c[own, self._of_rate], rate.T)]
        if S is not None:
            parts.append(lazy.products(a[own, self._of_state], S.T))
            parts += [lazy.pairs(S.T, p.g(t, theta)[own, 0]) for p in projection.products]
        summands = self._summands[: sum([part.columns for part in parts]), tests]
        if self._fused:
            defect = lazy.times(parts, summands, slice(0, rate.shape[1])).T
        else:
            defect = summands.T @ np.hstack([lazy.stored(part) for part in parts]).T
        for load in projection.loads(t, theta):
            defect += load.with_left(load.left[tests]).columns(own)
        if self._own_matrices:
            defect -= self._own_matrices.times(tests, S, rate)
        if self._sampled and S is not None:
            S, rate = self.joined(S, rate)
            defect += self._sampled.tested(t, S, rate, theta, tests, own)
        return defect

    def error_estimates(self, t: float, S: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """``Dᵀ ρ`` at a solution, less what is only the rest of its iteration: (s, own)."""
        s = self._projection.checks
        if self.own_jacobians:
            return self._defect(t, S, rate, slice(s))
        errors, defect = np.split(self._defect(t, S, rate, slice(None)), [s])
        rest = self._weights(t).T[:, None, self.own] * self._solver.solve(defect)
        return errors - np.tensordot(self._projection.matrices[:s], rest, 2)

    def whole_defect(self, points: Sequence[Point], Z: np.ndarray) -> np.ndarray:
        """Local rows of ``Σⱼ ρ(pointsⱼ) Zⱼ``, for a few combinations Z, (points, P, any)."""
        linear, B, theta, own = self._linear, self._basis.matrix, self._theta, self.own
        defect = np.zeros((linear.layout.local_size, Z.shape[2]), order="F")
        pairs, comm = list(zip(points, Z, strict=True)), linear.layout.comm
        mixed = total(comm, np.sum([self._mixed(point, z[own]) for point, z in pairs], axis=0))
        for operators in self._projection.operators:
            some, mixed = np.split(mixed, [len(operators.matrices)])
            operators.add_sum(B.local, -some, defect)
        for product in linear.products:
            moments = [
                [(S * w) @ S.T for w in (product.g(t, theta) * z)[own].T] for (t, S, _), z in pairs
            ]
            defect[product.rows] += self._combined(product, total(comm, np.sum(moments, axis=0)))
        for (t, S, rate), z in pairs:
            for term in (load(t, theta) for load in linear.loads):
                defect += tall.times(term.left, np.transpose(np.asarray(term.right)) @ z)
            if rest := self._sampled or self._own_matrices:
                S, rate = self.joined(S, rate)
                defect += rest.combined(t, S, rate, theta, z)
        return defect

    def _mixed(self, point: Point, z: np.ndarray) -> np.ndarray:
        """``(aᵢ s + cᵢ s_t) z`` over the own particles, (operators, k, any)."""
        factors = np.where(self._of_rate, *self._projection.factors(point.t, self._theta)[::-1])
        return np.array(
            [
                (point.rate if is_rate else point.S) @ (g[:, None] * z)
                for g, is_rate in zip(factors[self.own].T, self._of_rate, strict=True)
            ]
        )

    def _combined(self, product: NodalProduct, moments: np.ndarray) -> np.ndarray:
        """The moments of particles that lie close together span far less than B."""
        first, second = (self._basis.variables == v for v in product.variables)
        moments = moments * first[:, None] * second
        left, right = (_range(np.hstack(list(M))) for M in (moments, moments.swapaxes(1, 2)))
        right = left if (one := product.variables[0] == product.variables[1]) else right
        a = tall.times(self._basis.matrix, left)[product.a]
        b = a if one else tall.times(self._basis.matrix, right)[product.b]
        return product.combined(a, b, left.T @ moments @ right)

    def understatement_of_errors(self, t: float, reference: Reference) -> np.ndarray:
        """By how much W understates each particle's error, as far as diagonals tell: (own,)."""
        diagonals = np.einsum("kik->ki", self._projection.matrices[self._projection.checks :])
        own = diagonals @ self._weights(t)[self.own].T
        a, c = self._projection.factors(reference.t, reference.theta)
        central = diagonals @ (a + reference.shift * c).T
        if self._own_matrices:
            galerkin = self._own_matrices.matrices[:, :, self._projection.checks :]
            own += self._with_shift(np.einsum("apii->aip", galerkin))
            central += self._with_shift(self._own_matrices.central, reference.shift)[:, None]
        ratios = abs(central) / np.maximum(abs(own), 1e-300)
        return ratios.max(axis=0, initial=0.1).clip(max=1e6)
