"""Each particle's own small matrices, for a linear remainder such as that of ``exp(field)``."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import scipy.sparse

from dlr_hpc.draws import normal_by_key
from dlr_hpc.linalg import tall
from dlr_hpc.linalg.basis import Basis
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.ghosts import Ghosts
from dlr_hpc.models.terms import Remainder
from dlr_hpc.parallel import Shares, total
from dlr_hpc.stepping.implicit.projection import Projection

_PARTICLES_AT_ONCE, _COLUMNS_AT_ONCE = 8, 48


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
        probe = normal_by_key(self._layout.keys, 0, "symmetry") * (basis.norm.parts % 2 == 0)
        self._probe = ghosts.extended(probe[:, None])[:, 0]
        self._made_for: tuple[object, ...] = (None, None, -1)
        self.matrices, self.central = np.empty((0, 0, 0, 0)), np.empty((0, 0))

    def update(self, theta: np.ndarray, centre: np.ndarray, shares: Shares) -> bool:
        """Follow θ, W's `centre` and the projection. Whether the matrices were made anew."""
        projection, s, k = self._projection, self._projection.checks, len(self._basis)
        before, self._made_for = self._made_for, (theta, projection.dual, projection.epoch)
        same = before[0] is theta and before[1] is projection.dual and before[2] == projection.epoch
        old, known = self.matrices, self.matrices.shape[2] * same
        if same and known == k:
            return False
        T = self._ghosts.extended(np.hstack([projection.dual.local, self._basis.matrix.local]))
        chunks = [slice(j, min(j + _COLUMNS_AT_ONCE, k)) for j in range(known, k, _COLUMNS_AT_ONCE)]
        columns = [np.ascontiguousarray(T[:, s:][:, chunk]) for chunk in chunks]
        B, own = np.ascontiguousarray(T[:, s + known :]), shares.own
        diagonals = [np.einsum("ij,ij->j", B, A @ B) for A in self._sparse(centre)]
        central = total(self._layout.comm, np.reshape(diagonals, (len(diagonals), k - known)))
        self.central = np.hstack([self.central, central]) if known else central
        self.matrices = np.empty((len(central), s + k, k, own.stop - own.start))
        if known:
            self.matrices[:, : s + known, :known] = old
        for first in range(0, len(theta), _PARTICLES_AT_ONCE):
            some = theta[first : first + _PARTICLES_AT_ONCE]
            tested = np.zeros((len(some), len(central), s + k, k))
            for A, out in zip(self._sparse(some), chain(*tested), strict=True):
                self._border(A, T, zip(chunks, columns, strict=True), out)
            tested = np.moveaxis(total(self._layout.comm, tested), 0, -1)
            low, high = max(own.start, first), min(own.stop, first + len(some))
            if low < high:
                mine = self.matrices[..., low - own.start : high - own.start]
                for border in np.s_[:, :, known:], np.s_[:, s + known :, :known]:
                    mine[border] = tested[..., low - first : high - first][border]
        return not same

    def _sparse(self, theta: np.ndarray) -> Iterator[scipy.sparse.csr_matrix]:
        """Each particle's A and C in turn, from this process's cells, with ghost rows."""
        none = np.zeros((self._layout.local_size, len(theta)))
        jacobians = [J for J in self._remainder.jacobians(0.0, none, none, theta) if J is not None]
        for particle in range(len(theta)):
            for entries in jacobians:
                self._matrix.data = -entries[self._order, particle]
                yield self._matrix

    def _border(
        self,
        A: scipy.sparse.csr_matrix,
        T: np.ndarray,
        chunks: Iterable[tuple[slice, np.ndarray]],
        out: np.ndarray,
    ) -> None:
        """Add the rows and columns of ``Tᵀ A B`` for chunks of B. Symmetry saves half. Local."""
        s, is_held = self._projection.checks, self._basis.parts % 2 == 1
        skew = (A @ self._probe - A.T @ self._probe)[self._probe != 0]
        is_symmetric = abs(skew).max(initial=0) <= 1e-13 * abs(A.data).max(initial=0)
        for chunk, new in chunks:
            old, rows = chunk.start, slice(s + chunk.start, s + chunk.stop)
            out[: rows.stop, chunk] = T[:, : rows.stop].T @ (A @ new)
            if not is_symmetric:
                out[rows, :old] = (A.T @ new).T @ T[:, s : s + old]
                continue
            out[rows, :old] = out[s : s + old, chunk].T * ~is_held[chunk, None]
            held = np.flatnonzero(is_held[:old])
            out[rows, held] = new.T @ (A @ T[:, s + held])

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

    def destroy(self) -> None:
        self._ghosts.destroy()
