"""Whether a coefficient such as a diffusivity is negative anywhere, for any particle."""

from functools import cached_property

import numpy as np

from dlr_hpc.linalg.small import column_mean
from dlr_hpc.models.terms import Scalars
from dlr_hpc.stack import MPI

_ENTRIES_AT_ONCE = 2**20
_ROUNDING = 1e-12


class Positivity:
    """For an operator ``Σ gᵢ(t, θ) Aᵢ``, whose diagonal tells the coefficient at each node.

    A bound around one reference g clears most particles at no cost in the nodes. The rest are
    tested node by node.
    """

    def __init__(self, comm: MPI.Comm, diagonals: np.ndarray, g: Scalars) -> None:
        """`diagonals` is (local rows, operators)."""
        self._comm, self._g = comm, g
        self._diagonals = diagonals[diagonals.any(axis=1)]
        self._reference: np.ndarray | None = None
        # One for the ensemble, and one for a twin's truth.
        self._last: dict[bool, tuple[bytes, np.ndarray]] = {}

    @cached_property
    def _is_sum_of_positives(self) -> bool:
        return self._comm.allreduce(bool((self._diagonals >= 0).all()), MPI.LAND)

    def negative(self, t: float, theta: np.ndarray) -> np.ndarray:
        """The particles for which it is. Collective."""
        g = self._g(t, theta)
        # By value, so that all processes agree. It stays the same within a pass.
        values, last = g.tobytes("F"), self._last.get(alone := len(g) == 1)
        if last is None or values != last[0]:
            last = self._last[alone] = values, self._negative(g)
        return last[1]

    def _negative(self, g: np.ndarray) -> np.ndarray:
        if self._is_sum_of_positives and (g >= 0).all():
            return np.empty(0, int)
        doubtful = np.arange(len(g)) if self._reference is None else self._doubtful(g)
        if not len(doubtful):
            return doubtful
        self._centre(column_mean(g))
        doubtful = self._doubtful(g)
        least = np.zeros(len(doubtful))
        rows = max(1, _ENTRIES_AT_ONCE // max(len(doubtful), 1))
        for start in range(0, len(self._diagonals) if len(doubtful) else 0, rows):
            some = self._diagonals[start : start + rows]
            values = some @ g[doubtful].T + _ROUNDING * (abs(some) @ abs(g[doubtful]).T)
            np.fmin(least, values.min(axis=0), out=least)
        self._comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return doubtful[least < 0]

    def _doubtful(self, g: np.ndarray) -> np.ndarray:
        change = g - self._reference
        return (change.dot(self._middle) - abs(change).dot(self._reach) < -self._least).nonzero()[0]

    def _centre(self, reference: np.ndarray) -> None:
        sizes = abs(self._diagonals) @ abs(reference)
        shares = self._diagonals / np.where(sizes > 0, sizes, 1.0)[:, None]
        lows = np.column_stack([shares @ reference, shares, -shares]).min(axis=0, initial=1e300)
        self._comm.Allreduce(MPI.IN_PLACE, lows, MPI.MIN)
        low, minus_high = np.split(lows[1:], 2)
        self._reference, self._least = reference, lows[0]
        self._middle, self._reach = (low - minus_high) / 2, -(low + minus_high) / 2


class OneSign(Positivity):
    """For an equation that may be written with either sign: most particles decide which."""

    _decided = False

    def negative(self, t: float, theta: np.ndarray) -> np.ndarray:
        if not self._decided:
            typical = self._diagonals @ np.median(self._g(t, theta), axis=0)
            balance = self._comm.allreduce(float(np.sign(typical).sum()))
            self._diagonals, self._decided = (
                self._diagonals * (-1 if balance < 0 else 1),
                balance != 0,
            )
        return super().negative(t, theta) if self._decided else np.empty(0, int)
