"""Each particle's own small matrices, for a linear remainder such as that of ``exp(field)``."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from dlr_hpc.linalg import tall
from dlr_hpc.linalg.basis import Basis
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.ghosts import Ghosts
from dlr_hpc.models.terms import Remainder
from dlr_hpc.parallel import Shares, total
from dlr_hpc.stepping.implicit.projection import Projection

_PARTICLES_AT_ONCE = 8


class OwnMatrices:
    """The remainder is ``−A(θ) x − C(θ) x_t``. All is collective.

    Projecting it costs a particle less than one run on the mesh, and lasts as long as θ does.

    Attributes:
        matrices: ``Tᵀ A B``, and ``Tᵀ C B`` if there is a C: (1 or 2, s + k, k, own particles).
        central: the diagonals of their Galerkin rows at W's parameters, (1 or 2, k).
    """

    def __init__(self, remainder: Remainder, basis: Basis, projection: Projection) -> None:
        self._remainder, self._basis, self._projection = remainder, basis, projection
        self._layout = basis.norm.layout
        self._ghosts = ghosts = Ghosts(self._layout, np.concatenate(remainder.places))
        rows, columns = map(ghosts.locate, remainder.places)
        self._order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[self._order], np.arange(ghosts.size + 1))
        pattern = np.zeros(len(rows)), columns[self._order], starts
        self._matrix = scipy.sparse.csr_matrix(pattern, (ghosts.size, ghosts.size))
        self._made_for: tuple[object, ...] = (None, None, -1)
        self.matrices = np.empty((0, 0, 0, 0))

    def update(self, theta: np.ndarray, centre: np.ndarray, shares: Shares) -> bool:
        """Follow θ, W's `centre` and the projection. Whether the matrices were made anew."""
        projection, s, k = self._projection, self._projection.checks, len(self._basis)
        before, self._made_for = self._made_for, (theta, projection.dual, projection.epoch)
        same = before[0] is theta and before[1] is projection.dual and before[2] == projection.epoch
        old, known = self.matrices, self.matrices.shape[2] * same
        if same and known == k:
            return False
        T = self._ghosts.extended(np.hstack([projection.dual.local, self._basis.matrix.local]))
        B, new = (np.ascontiguousarray(T[:, first:]) for first in (s, s + known))
        central = self._tested(centre, T, B, B, 0)[:, s:, :, 0]
        self.central, own = np.einsum("aii->ai", central), shares.own
        self.matrices = np.empty((len(central), s + k, k, own.stop - own.start))
        if known:
            self.matrices[:, : s + known, :known] = old
        for first in range(0, len(theta), _PARTICLES_AT_ONCE):
            tested = self._tested(theta[first : first + _PARTICLES_AT_ONCE], T, B, new, known)
            low, high = max(own.start, first), min(own.stop, first + _PARTICLES_AT_ONCE)
            if low < high:
                tested = tested[..., low - first : high - first]
                mine = self.matrices[..., low - own.start : high - own.start]
                mine[:, :, known:] = tested[:, : s + k]
                mine[:, s + known :, :known] = tested[:, s + k :].swapaxes(1, 2)
        return not same

    def _tested(
        self, theta: np.ndarray, T: np.ndarray, B: np.ndarray, new: np.ndarray, known: int
    ) -> np.ndarray:
        """``Tᵀ A new`` above ``Bᵀ Aᵀ new`` for the `known` columns: (1 or 2, any, new, P)."""
        none, A = np.zeros((self._layout.local_size, len(theta))), self._matrix
        jacobians = [J for J in self._remainder.jacobians(0.0, none, none, theta) if J is not None]
        tested = np.empty((len(jacobians), len(theta), T.shape[1] + known, new.shape[1]))
        for entries, results in zip(jacobians, tested, strict=True):
            for values, result in zip(entries.T, results, strict=True):
                A.data = -values[self._order]
                result[: T.shape[1]] = T.T @ (A @ new)
                if known:
                    result[T.shape[1] :] = B[:, :known].T @ (A.T @ new)
        return np.moveaxis(total(self._layout.comm, tested), 1, -1)

    def times(self, tests: slice, *fields: np.ndarray) -> np.ndarray:
        """``A x + C x_t`` in some rows, for the own particles' coordinates and rates."""
        pairs = zip(self.matrices, fields, strict=False)
        return np.sum([np.einsum("ijp,jp->ip", A[tests], S) for A, S in pairs], axis=0)

    def parts(
        self, t: float, S: np.ndarray, rate: np.ndarray, theta: np.ndarray
    ) -> Iterator[tuple[slice, Factors]]:
        """As `SampledRemainder.parts`."""
        for first in range(0, len(theta), _PARTICLES_AT_ONCE):
            some = slice(first, first + _PARTICLES_AT_ONCE)
            fields = [
                tall.times(self._basis.matrix, x[:, some]) for x in (S, rate)[: len(self.matrices)]
            ]
            values = self._remainder.evaluate(t, fields[0], fields[-1], theta[some])
            yield slice(None), Factors(values, np.eye(len(theta), values.shape[1], -first))
