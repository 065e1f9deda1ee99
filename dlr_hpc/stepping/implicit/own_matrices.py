"""Each particle's own small matrices, for a linear remainder such as that of ``exp(field)``.

On a small patch of cells a smooth coefficient is near a polynomial, whichever particle it is. So
the particles' matrices there are combinations of a few, and only those few are projected.
"""

import numpy as np

from dlr_hpc.linalg.basis import Basis
from dlr_hpc.linalg.expansion import Expansion
from dlr_hpc.linalg.ghosts import Ghosts
from dlr_hpc.models.terms import Remainder
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI
from dlr_hpc.stepping.implicit.projection import Projection

# A patch has a row for each particle: projecting its matrices then costs as much as combining them.
_FEWEST_ROWS = 200
# Of a particle's matrix on a patch, at the usual tolerances.
_ACCURACY = 3e-6
_COLUMNS_AT_ONCE, _PATCHES_AT_ONCE = 24, 8

_Patches = list[tuple[np.ndarray, Expansion]]
"""One operator of all particles: each patch's rows of an array with ghosts, and its matrices."""


class OwnMatrices:
    """The remainder is ``−A(θ) x − C(θ) x_t``. They last as long as θ does. All is collective.

    Attributes:
        matrices: ``Tᵀ A B``, and ``Tᵀ C B`` if there is a C: (1 or 2, s + k, k, own particles).
        central: the diagonals of their Galerkin rows at W's parameters, (1 or 2, k).
        scale: of the tolerances.
        is_symmetric: whether all are, apart from the held rows.
    """

    scale = 1.0

    def __init__(self, remainder: Remainder, basis: Basis, projection: Projection) -> None:
        self._remainder, self._basis, self._projection = remainder, basis, projection
        self._comm, self._is_free = basis.norm.layout.comm, basis.norm.parts[:, None] % 2 == 0
        self._ghosts = Ghosts(basis.norm.layout, np.concatenate(remainder.places))
        self._made_for: tuple[object, ...] = (None, None, -1)
        self._centre = np.empty((0, 0))
        self.matrices, self.central = np.empty((0, 0, 0, 0)), np.empty((0, 0))

    def update(self, theta: np.ndarray, own: slice) -> bool:
        """Follow θ and the projection, for the `own` particles. Whether all was made anew."""
        projection, s, k = self._projection, self._projection.checks, len(self._basis)
        before, self._made_for = self._made_for, (theta, projection.dual, projection.epoch)
        same = before[0] is theta and before[1] is projection.dual and before[2] == projection.epoch
        known = self.matrices.shape[2] * same
        if same and known == k:
            return False
        if before[0] is not theta or not np.array_equal(self._centre, projection.centre):
            self._centre = projection.centre
            self._expand(np.vstack([theta, self._centre]))
        old = (self.matrices, self.central) if known else None
        self.matrices = np.empty((len(self._operators), s + k, k, own.stop - own.start))
        self.central = np.empty((len(self._operators), k))
        if old:
            self.matrices[:, : s + known, :known], self.central[:, :known] = old
        T = np.hstack([projection.dual.local * self._is_free, self._basis.matrix.local])
        T = self._ghosts.extended(T)
        for first in range(known, k, _COLUMNS_AT_ONCE):
            self._border(T, slice(first, min(first + _COLUMNS_AT_ONCE, k)), own)
        held = np.flatnonzero(self._basis.parts % 2)
        self.matrices[:, s + held], self.central[:, held] = 0.0, 0.0
        return not same

    def _expand(self, theta: np.ndarray) -> None:
        self._operators: list[_Patches] = [[], []]
        for patch in self._remainder.patches(theta, max(len(theta), _FEWEST_ROWS)):
            for patches, entries in zip(self._operators, patch.entries, strict=False):
                expansion = Expansion(patch.pattern, entries, self.scale * _ACCURACY)
                patches.append((self._ghosts.locate(patch.rows), expansion))
        if not self._comm.allreduce(bool(self._operators[1]), MPI.LOR):
            self._operators.pop()
        is_symmetric = all(own.is_symmetric for patches in self._operators for _, own in patches)
        self.is_symmetric, self._width = self._comm.allreduce(is_symmetric, MPI.LAND), len(theta)

    def _border(self, T: np.ndarray, new: slice, own: slice) -> None:
        """Fill in these columns as far down as the diagonal, and their rows to its left."""
        s = self._projection.checks
        rows, old = slice(s + new.start, s + new.stop), slice(s, s + new.start)
        for patches, A, central in zip(self._operators, self.matrices, self.central, strict=True):
            found = self._projected(patches, T[:, : rows.stop], T[:, rows], False)
            A[: rows.stop, new] = found[..., own].swapaxes(0, 1)
            central[new] = found[:, rows, -1].diagonal()
            if self.is_symmetric:
                A[rows, : new.start] = found[:, old, own]
            else:
                A[rows, : new.start] = self._projected(patches, T[:, old], T[:, rows], True)[
                    ..., own
                ]

    def _projected(
        self, patches: _Patches, tests: np.ndarray, X: np.ndarray, transposed: bool
    ) -> np.ndarray:
        """``testsᵀ A X`` at [column, test, particle], with W's particle last."""
        found = np.zeros((X.shape[1] * tests.shape[1], self._width))
        for first in range(0, len(patches), _PATCHES_AT_ONCE):
            some = patches[first : first + _PATCHES_AT_ONCE]
            tested = np.vstack([own.tested(tests[rows], X[rows], transposed) for rows, own in some])
            found -= tested.T @ np.vstack([own.weights for _, own in some])
        return total(self._comm, found).reshape(X.shape[1], tests.shape[1], self._width)

    def times(self, tests: slice, *fields: np.ndarray | None) -> np.ndarray | float:
        """``A x + C x_t`` in some rows, for the own particles' coordinates and rates, if given."""
        pairs = zip(self.matrices, fields, strict=False)
        return sum([np.einsum("ijp,jp->ip", A[tests], S) for A, S in pairs if S is not None], 0.0)

    def combined(
        self, t: float, S: np.ndarray, rate: np.ndarray, theta: np.ndarray, Z: np.ndarray
    ) -> np.ndarray:
        """As `SampledRemainder.combined`."""
        B = self._ghosts.extended(self._basis.matrix.local)
        found = np.zeros((len(B), Z.shape[1]))
        for patches, field in zip(self._operators, (S, rate), strict=False):
            each = (field.T[:, :, None] * Z[:, None]).reshape(len(Z), len(field) * Z.shape[1])
            for rows, own in patches:
                C = (own.weights[:, :-1] @ each).reshape(len(own.weights), len(field), Z.shape[1])
                found[rows] += own.summed(B[rows], C.swapaxes(0, 1))
        return self._ghosts.collected(found) * self._is_free

    def destroy(self) -> None:
        self._ghosts.destroy()
