"""A remainder that is evaluated on a few rows only, and the whole particles that check it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dlr_hpc.draws import generator
from dlr_hpc.linalg import small
from dlr_hpc.linalg.basis import Norm
from dlr_hpc.linalg.cur import Entries
from dlr_hpc.linalg.deim import select_columns
from dlr_hpc.linalg.kept_deim import KeptDEIM

StepError = Callable[[np.ndarray], float]
"""The error that these errors of the remainder would leave in a step, over its tolerance."""

_PROBES, _FEWEST, _AT_ONCE, _MOST = 4, 4, 32, 126
_MEMORY = 0.5
# A new basis must beat the tolerance by this factor, and leaves out only this share of it.
_HEADROOM, _LEFT_OUT = 2.0, 0.05
# The particles count as this far apart at least, beside their size.
_LEAST_SPREAD = 1e-4
# The basis is made anew once it has grown by this factor and these columns over what it began with.
_GROWTH, _SPARE = 2.0, 24


class Interpolated:
    """Its basis spans the remainders of whole particles of recent steps. All is collective.

    Attributes:
        error: that of the last probes, relative to how much the particles differ. One that is
            too small to matter to the step counts as within the `tolerance`.
        columns: the particles that the basis last grew by.
    """

    def __init__(self, tolerance: float, seed: int) -> None:
        self.tolerance, self._seed = tolerance, seed
        self.deim: KeptDEIM | None = None
        self._worst = 0
        self.error, self.columns, self._turn, self._needed = 0.0, np.empty(0, int), 0, 0

    def start(self, norm: Norm, matrix: Entries) -> None:
        """With no earlier basis."""
        self.destroy()
        self.deim, self._needed, self._worst = KeptDEIM(norm), 0, 0
        self._grow([matrix], None, lambda _: np.inf)

    def has_grown(self, matrices: Sequence[Entries], step_error: StepError, may_grow: bool) -> bool:
        """Check it for the stages of a step, and extend it if it fails."""
        assert self.deim
        error, allowed = self._measure(matrices, step_error)
        self.error = (_MEMORY * self.error**2 + (1 - _MEMORY) * error**2) ** 0.5
        if self.error <= self.tolerance or not may_grow:
            return False
        if self._needed and len(self.deim.basis) > _GROWTH * self._needed + _SPARE:
            self.deim.destroy()
            self.deim, self._needed = KeptDEIM(self.deim.basis.norm), 0
        self._grow(matrices, allowed, step_error)
        self._needed = self._needed or len(self.deim.basis)
        return True

    def _grow(
        self, matrices: Sequence[Entries], allowed: np.ndarray | None, step_error: StepError
    ) -> None:
        assert self.deim
        guide, most = matrices[-1].guide(), min(matrices[-1].width - _PROBES, _MOST)
        count = min(max(_FEWEST, len(self.columns) // 2), most)
        self.columns = np.empty(0, int)
        while True:
            new = _leading_particles(guide, count, self.columns, self._worst)
            self.columns = np.r_[self.columns, new]
            for some in np.array_split(new, -(-len(new) * len(matrices) // _AT_ONCE)):
                C = np.hstack([matrix.columns(some) for matrix in matrices])
                if allowed is None:
                    allowed = self.tolerance * _spreads(C, self.deim.basis.norm.inner)
                self.deim.extend(C, _LEFT_OUT * allowed)
            self.error, allowed = self._measure(matrices, step_error)
            if self.error * _HEADROOM <= self.tolerance or len(self.columns) >= most:
                return
            count = min(max(_FEWEST, len(self.columns) // 2), most - len(self.columns))

    def _measure(
        self, matrices: Sequence[Entries], step_error: StepError
    ) -> tuple[float, np.ndarray]:
        """The `error`, and the norm that a mistake may have in each variable, (variables, 1)."""
        deim, errors_of_fit = self.deim, []
        assert deim
        for matrix in matrices:
            # One particle may do what no other does, and the turns would come to it too late.
            weights, misfits = deim.surveyed(matrix.rows)
            worst = (misfits / (misfits.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0).argmax()
            probes = np.r_[worst, self._probes(matrix.width, _PROBES // len(matrices) - 1)]
            self._worst = int(worst)
            errors_of_fit.append(matrix.columns(probes) - deim.rebuilt(weights[:, probes]))
        missed, norm = np.hstack(errors_of_fit), deim.basis.norm
        small.require_finite(
            sizes := np.sqrt(norm.inner(missed, missed).mean(axis=1, keepdims=True))
        )
        own = np.arange(len(sizes))[:, None] == deim.basis.variables
        spreads = _spreads(weights, lambda a, b: own @ (a * b))
        allowed = np.maximum(self.tolerance * spreads, sizes / max(step_error(missed), 1e-9))
        return self.tolerance * float((sizes / (allowed + 1e-300)).max()), allowed

    def _probes(self, width: int, count: int) -> np.ndarray:
        """The next of a shuffled order, so that all have their turn."""
        order = np.roll(generator(self._seed, "probes").permutation(width), -self._turn)
        self._turn += count
        return order[np.argsort(np.isin(order, self.columns), kind="stable")[:count]]

    def destroy(self) -> None:
        if self.deim:
            self.deim.destroy()
        self.deim = None

    def state(self, with_basis: bool) -> dict[str, Any]:
        own = {"error": np.array(self.error), "counts": np.array([self._turn, self._needed])}
        return (
            own
            | {"columns": self.columns}
            | (self.deim.state() if self.deim and with_basis else {})
        )

    def restore(self, norm: Callable[[], Norm], U: np.ndarray, state: Mapping[str, Any]) -> None:
        self.destroy()
        self.error, self.columns = float(state["error"]), state["columns"]
        self._turn, self._needed = state["counts"].tolist()
        if "parts" in state:
            self.deim = KeptDEIM(norm())
            self.deim.restore(U, state)


def _spreads(X: np.ndarray, inner: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """Of the columns in each variable, (variables, 1)."""
    apart = X - X.mean(axis=1, keepdims=True)
    return np.sqrt(
        (inner(apart, apart) + _LEAST_SPREAD**2 * inner(X, X)).mean(axis=1, keepdims=True)
    )


def _leading_particles(guide: np.ndarray, count: int, used: np.ndarray, first: int) -> np.ndarray:
    """So many that are not `used`: the `first`, and those farthest out along the `guide`."""
    basis = guide[:, : count + len(used)]
    chosen = np.r_[first, select_columns(basis, count + len(used) - basis.shape[1]), : len(guide)]
    chosen = chosen[np.sort(np.unique(chosen, return_index=True)[1])]
    return chosen[~np.isin(chosen, used)][:count]
