"""An ensemble in a kept basis: ``X = B S``, with B distributed and S on every process."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dlr_hpc.ensemble.base import Ensemble, Update
from dlr_hpc.ensemble.rank import AutoRank, RankRule
from dlr_hpc.linalg import small, tall
from dlr_hpc.linalg.basis import Basis
from dlr_hpc.linalg.factors import Factors

# Singular values below this share of the state's size are rounding.
_NOISE_FLOOR = 1e-14


class KeptEnsemble(Ensemble):
    """B spans the modes and other recent directions, so an analysis moves S alone.

    An automatic rank discards nothing here, and only counts the modes that matter.

    Attributes:
        S: (k, P). It lacks the rows of any columns that B has gained since it was set.
    """

    _uncounted: tuple[np.ndarray, np.ndarray] | None
    _sigma: list[np.ndarray]

    def __init__(self, basis: Basis, start: Factors, rule: RankRule, jointly: bool = False) -> None:
        """Collective. Variables that are truncated `jointly` keep their linear constraints."""
        self._jointly = jointly
        self.basis, self._rule, self._steps = basis, rule, 0
        self._ranks = [0] * len(basis.norm.layout.blocks)
        self.S = np.zeros((0, start.particles))
        self.accept(self.plus(start))

    def padded(self, coordinates: np.ndarray) -> np.ndarray:
        """With zeros for the columns that B has gained."""
        missing = len(self.basis) - len(coordinates)
        return np.pad(coordinates, ((0, missing), (0, 0))) if missing else coordinates

    @property
    def state(self) -> Factors:
        return Factors(self.basis.columns, self.padded(self.S).T)

    def plus(self, change: Factors) -> np.ndarray:
        """S with a change added, for which B is extended. Collective."""
        self.basis.extend(change.left)
        return self.padded(self.S) + change.with_left(self.basis.coordinates(change.left)).whole()

    def accept(self, S: np.ndarray) -> None:
        """Take S for the state, truncated if the rank is prescribed."""
        self.S, self._uncounted = S, (S, self.basis.variables)
        if not isinstance(self._rule, AutoRank):
            self._truncate()
        self._steps += 1

    def _modes(self) -> list[np.ndarray]:
        """Each variable's, as coordinates, of the state that was accepted. Sets the `sigma`."""
        assert self._uncounted
        (S, variables), self._uncounted, self._sigma, modes = self._uncounted, None, [], []
        for v, size in enumerate(self.basis.norm.layout.block_sizes):
            rows = S[variables == v]
            left, sigma = small.left_singular(rows - rows.mean(axis=1, keepdims=True))
            sigma = sigma[sigma > _NOISE_FLOOR * np.linalg.norm(rows)]
            # As for modes of unit Euclidean length on an even mesh.
            self._sigma.append(sigma * (size / S.shape[1]) ** 0.5)
            modes.append(left)
        return modes

    def _truncate(self) -> None:
        S, self.S = self.S, self.S.copy()
        for v, left in enumerate(self._modes()):
            sigma, rows = self._sigma[v], self.basis.variables == v
            self._ranks[v] = min(self._rule.keep(v, sigma, self._ranks[v], self._steps), len(sigma))
            mean, modes = S[rows].mean(axis=1, keepdims=True), left[:, : self._ranks[v]]
            self.S[rows] = mean + modes @ (modes.T @ (S[rows] - mean))
        if self._jointly:
            self.S = self._truncated_jointly(S, max(self._ranks))

    @property
    def sigma(self) -> list[np.ndarray]:  # type: ignore[override]
        """An automatic rank finds them only when asked."""
        if self._uncounted and isinstance(rule := self._rule, AutoRank):
            self._modes()
            self._ranks = [rule.needed(v, sigma) for v, sigma in enumerate(self._sigma)]
        return self._sigma

    def _truncated_jointly(self, S: np.ndarray, rank: int) -> np.ndarray:
        """Each particle becomes one combination of the particles, in all its variables."""
        mean, variables = S.mean(axis=1, keepdims=True), self.basis.variables
        sizes = np.sqrt(np.bincount(variables, (S**2).sum(axis=1)))[variables, None] + 1e-300
        kept = small.svd((S - mean) / sizes)[2][:, :rank] if rank else np.empty((S.shape[1], 0))
        return mean + (S - mean) @ kept @ kept.T

    def discarded(self) -> np.ndarray:
        return super().discarded() * (not isinstance(self._rule, AutoRank))

    def update(self, update: Update) -> None:
        self.S = self.S + update.change(self._anomalies().T).T

    def _anomalies(self) -> np.ndarray:
        return self.S - self.S.mean(axis=1, keepdims=True)

    def mix(self, mixer: Callable[[np.ndarray], np.ndarray]) -> None:
        self.S = np.ascontiguousarray(mixer(self.S.T).T)

    def inflate(self, factor: np.ndarray | float) -> None:
        if not isinstance(factor, np.ndarray):
            self.S = self.S + (factor - 1) * self._anomalies()
            return
        left, sigma, right = small.svd(self.padded(self._anomalies()))
        kept = sigma > _NOISE_FLOOR * sigma[:1]
        modes = tall.times(self.basis.matrix, left[:, kept] * sigma[kept])
        self.S = self.plus(Factors((factor[:, None] - 1) * modes, right[:, kept]))

    def mean(self) -> np.ndarray:
        return tall.times(self.basis.matrix, self.padded(self.S.mean(axis=1, keepdims=True)))[:, 0]

    def ranks(self) -> list[int]:
        return self._ranks[: len(self.sigma)]

    def snapshot(self) -> tuple[np.ndarray, dict[str, Any]]:
        return self.basis.matrix.local, {
            "S": self.S,
            "parts": self.basis.parts,
            "ranks": np.array(self.ranks()),
            "sigma": {str(v): sigma for v, sigma in enumerate(self.sigma)},
            "steps": np.array(self._steps),
        }

    def restore(self, rows: np.ndarray, shared: Mapping[str, Any]) -> None:
        self.basis.assign(rows, shared["parts"])
        self.S, self._ranks, self._steps = (
            shared["S"],
            shared["ranks"].tolist(),
            int(shared["steps"]),
        )
        self._uncounted = None
        self._sigma = [shared["sigma"][str(v)] for v in range(len(self._ranks))]
