"""The stiff linear part Ā of a semi-implicit step, and the choice of its reference factors.

A step is stable while no particle is more than twice as stiff as Ā, and most accurate when Ā is
no stiffer than it must be. All decisions come out the same on every process.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlr_hpc.errors import RunError
from dlr_hpc.kernels import _native
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.operators import Sparse
from dlr_hpc.linalg.small import column_mean
from dlr_hpc.models.fem import matrices
from dlr_hpc.models.fem.forms.symbols import Depends, FactorTable
from dlr_hpc.stack import MPI

DRIFT = 1.25
_LIKELY = 32
_CHUNK = 2**20  # entries of a nodes-by-particles block


@dataclass(frozen=True)
class Margins:
    """How stiff a particle may be against Ā: just after a fit, and before the next is due.

    With `follow`, Ā also goes down when the particles do.
    """

    fitted: float
    limit: float
    follow: bool


class StiffOperators:
    """Symmetric operators Aᵢ with factors gᵢ. Their diagonals tell the coefficient at each node.

    Attributes:
        signs: -1 for an operator whose diagonal is nowhere positive, otherwise 1.
        definite: whether an operator's diagonal has one sign.
    """

    def __init__(self, layout: Layout, operators: Sequence[Sparse], table: FactorTable) -> None:
        """Collective."""
        self.layout, self.operators, self.table = layout, operators, table
        matrices.share_patterns(operators)
        self.timed = any(Depends.TIME in holds for holds in table.depends)
        low, high = extremes(layout.comm, self.diagonals())
        self.signs = np.where((high <= 0) & (low < 0), -1.0, 1.0)
        self.definite = (low >= 0) | (high <= 0)

    def diagonals(self) -> np.ndarray:
        columns = [matrices.diagonal(self.layout, operator) for operator in self.operators]
        return np.column_stack(columns)

    def combined(self, weights: np.ndarray) -> Sparse:
        parts = zip(weights * self.signs, self.operators, strict=True)
        return matrices.summed(self.layout, (weight * part for weight, part in parts if weight))


def extremes(comm: MPI.Comm, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest entry of each distributed column. Collective."""
    both = np.array([-columns.min(0, initial=np.inf), columns.max(0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, both, MPI.MAX)
    return -both[0], both[1]


def _levels(g: np.ndarray, margins: Margins, least: np.ndarray | float) -> np.ndarray:
    """Reference factors that cover the particles operator by operator."""
    return np.maximum(np.maximum(g.sum(0) / len(g), g.max(0) / margins.fitted), least)


def _levels_hold(
    levels: np.ndarray, g: np.ndarray, margins: Margins, least: np.ndarray | float
) -> bool:
    if not (g.max(0) <= margins.limit * levels).all():
        return False
    if not margins.follow:
        return True
    drift = _levels(g, margins, least) / levels
    return bool(drift.min() * DRIFT >= 1 and drift.max() <= DRIFT)


class ExchangeReference:
    """Decay and Robin terms. As much of each as an explicit step can bear stays explicit."""

    def __init__(self, stiff: StiffOperators, mass: np.ndarray, step: float | None) -> None:
        """`mass` is the mass matrix's diagonal, and `step` is None if the step is explicit."""
        self._stiff, self._constant = stiff, not any(stiff.table.depends)
        self._explicit = np.full(len(stiff.table), 1e-200)
        if step is not None:
            rates = extremes(stiff.layout.comm, np.abs(stiff.diagonals()) / mass[:, None])[1]
            self._explicit = 0.2 / (step * len(rates) * np.maximum(rates, 1e-100))
        self.weights = self._explicit

    def _factors(self, t: float, theta: np.ndarray) -> np.ndarray:
        return self._stiff.table(t, theta) * (self._stiff.signs * self._stiff.definite)

    def holds(self, t: float, theta: np.ndarray, margins: Margins) -> bool:
        if self._constant:
            return True
        return _levels_hold(self.weights, self._factors(t, theta), margins, self._explicit)

    def fit(self, t: float, theta: np.ndarray, margins: Margins) -> None:
        self.restore(_levels(self._factors(t, theta), margins, self._explicit))

    def restore(self, weights: np.ndarray) -> None:
        self.weights = weights

    def matrix(self) -> Sparse:
        return self._stiff.combined(self.weights - self._explicit)


class DiffusionReference:
    """Diffusion ``Σ gᵢ Aᵢ``, which must be positive at every node for every particle.

    If all the terms are positive, each has its own reference, which also covers anisotropy.
    Otherwise Ā is the ensemble's mean, scaled up until it covers the particles at every node.

    Attributes:
        weights: the reference factors, and last that scale.
    """

    _LEAST = 1e-200

    def __init__(self, stiff: StiffOperators) -> None:
        self._stiff = stiff
        self._comm = stiff.layout.comm
        self._definite, self._flips = bool(stiff.definite.all()), bool((stiff.signs < 0).any())
        diagonals = stiff.diagonals() * stiff.signs
        self._diagonals = diagonals[diagonals.any(axis=1)]
        self._tested: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self.weights = np.empty(0)

    def _factors(self, t: float, theta: np.ndarray) -> np.ndarray:
        g = self._stiff.table(t, theta)
        return g * self._stiff.signs if self._flips else g

    def holds(self, t: float, theta: np.ndarray, margins: Margins) -> bool:
        g = self._factors(t, theta)
        if self._definite and g.min() >= 0:
            return _levels_hold(self.weights[:-1], g, margins, self._LEAST)
        low, high = self._range(g)
        if margins.follow:
            (least, most), scale = self._range(column_mean(g)[None]), self.weights[-1]
            if least * scale * DRIFT < 1 or most * scale > DRIFT:
                return False
            if scale > DRIFT * max(1.0, high / least / margins.fitted):
                return False
        if low > 0 and high <= margins.limit:
            return True
        lows, highs = self._tighter(g, margins.limit)
        return bool(lows.min() > 0 and highs.max() <= margins.limit)

    def _range(self, g: np.ndarray) -> tuple[float, float]:
        """Bounds on ν/ν̄ over all nodes and particles, from where the factors were fitted."""
        low, high = _native.range_over_box(g, self._fitted, self._middle, self._reach)
        return low + self._ratio, high + self._ratio

    def _box(
        self, change: np.ndarray, low: np.ndarray | float, high: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on ν/ν̄ over all nodes, given its bounds before the factors changed."""
        middle, reach = change @ self._middle, np.abs(change) @ self._reach
        return low + middle - reach, high + middle + reach

    def _tighter(self, g: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """Bounds from where each particle was last tested exactly, retesting those in doubt."""
        if self._tested is None or len(self._tested[0]) != len(g):
            ratios = np.full(len(g), self._ratio)
            self._tested = np.tile(self._fitted, (len(g), 1)), ratios, ratios.copy()
        then, low_then, high_then = self._tested
        low, high = self._box(g - then, low_then, high_then)
        doubtful = np.flatnonzero(~((low > 0) & (high <= limit)))
        if len(doubtful):
            then[doubtful] = g[doubtful]
            low[doubtful], high[doubtful] = self._exact(g[doubtful])
            low_then[doubtful], high_then[doubtful] = low[doubtful], high[doubtful]
        return low, high

    def _exact(self, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = np.tile([[np.inf], [-np.inf]], (1, len(g)))
        rows = max(1, _CHUNK // len(g))
        for start in range(0, len(self._shares), rows):
            ratios = self._shares[start : start + rows] @ g.T
            both = np.array(
                [np.minimum(both[0], ratios.min(0)), np.maximum(both[1], ratios.max(0))]
            )
        return extremes(self._comm, both[:1])[0], extremes(self._comm, both[1:])[1]

    def fit(self, t: float, theta: np.ndarray, margins: Margins) -> None:
        g = self._factors(t, theta)
        if self._definite and g.min() >= 0:
            self.restore(np.append(_levels(g, margins, self._LEAST), 1.0))
            return
        mean = g.mean(axis=0)
        if self._comm.allreduce(not (self._diagonals @ mean > 0).all(), MPI.LOR):
            raise not_positive("the particles' mean")
        self.restore(np.append(mean, 1.0))
        # Only the stiffest particle matters, so those that cannot beat a likely one are spared.
        likely = np.argsort(self._box(g - mean, 1.0, 1.0)[1])[-_LIKELY:]
        stiffest = max(self._exact(g[likely])[1].max(), margins.fitted)
        low, high = self._tighter(g, stiffest)
        if failing := np.count_nonzero(~(low > 0)):
            raise not_positive(f"{failing} of {len(g)} particles")
        scale = max(stiffest, high.max()) / margins.fitted
        self.restore(np.append(scale * mean, scale))

    def restore(self, weights: np.ndarray) -> None:
        self.weights = weights
        self._fitted, self._ratio = weights[:-1] / weights[-1], 1 / float(weights[-1])
        with np.errstate(all="ignore"):
            self._shares = self._diagonals / (self._diagonals @ weights[:-1])[:, None]
            low, high = extremes(self._comm, self._shares)
            self._middle, self._reach = (high + low) / 2, (high - low) / 2
        self._tested = None

    def matrix(self) -> Sparse:
        return self._stiff.combined(self.weights[:-1])


def not_positive(who: str) -> RunError:
    return RunError(
        f"the diffusion coefficient is not positive everywhere for {who}, so the problem is "
        "ill-posed. Bound the parameter (lower = 0) or narrow its prior, write an uncertain field "
        "as exp(field), and check the sign: beside u_t * v, diffusion is "
        "+k * inner(grad(u), grad(v))."
    )
