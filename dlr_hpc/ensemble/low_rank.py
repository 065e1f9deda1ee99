"""An ensemble held as a mean and a few modes: ``X = m 1ᵀ + U Yᵀ``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dlr_hpc.ensemble.base import Ensemble, Update
from dlr_hpc.ensemble.rank import AutoRank, RankRule
from dlr_hpc.ensemble.truncation import Augmented, empty_modes, modes_of, truncate
from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import Factors, side_by_side
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.products import DenseProducts
from dlr_hpc.linalg.tall import ByWidth, TallMatrix
from dlr_hpc.models.terms import Modes

ShareSeen = Callable[[Factors, Factors], float]
"""Given a state and its truncation, the largest share of a reading's spread that was lost."""


class LowRankEnsemble(Ensemble):
    """The state ``V Zᵀ``, where V is a PETSc dense matrix split by rows.

    Attributes:
        steps: how many it has taken.
        growing: whether the last truncation raised a rank, or left one at zero.
    """

    sigma: list[np.ndarray]

    def __init__(
        self,
        layout: Layout,
        start: Sequence[Augmented],
        rule: RankRule,
        share_seen: ShareSeen | None = None,
    ) -> None:
        """Collective."""
        self.rule, self.steps, self._blocks = rule, 0, layout.blocks
        self._particles, self._share_seen = start[0].svd.columns, share_seen
        self._products = DenseProducts()
        comm, rows = layout.comm, layout.local_size
        self._storage = ByWidth(
            comm, rows, lambda width: TallMatrix(comm, np.empty((rows, width), order="F"))
        )
        self._resize([0] * len(layout.blocks))
        self.accept(start)
        self.growing = True

    @property
    def state(self) -> Factors:
        return Factors(self.modes.V, self.modes.Z)

    def truncated(self, parts: Sequence[Augmented]) -> Modes:
        """A state within a step, at the ranks that the rule gives it."""
        ranks = self._choose_ranks(parts)
        V = np.empty((len(self.modes.V), 1 + sum(ranks)), order="F")
        truncate(
            parts, self._blocks, state := empty_modes(V, ranks, self._particles), self._products
        )
        return state

    def _choose_ranks(self, parts: Sequence[Augmented]) -> list[int]:
        return [
            min(self.rule.keep(v, part.sigma, self._ranks[v], self.steps), len(part.sigma))
            for v, part in enumerate(parts)
        ]

    def accept(self, parts: Sequence[Augmented]) -> None:
        """Truncate each variable's part, and take them for the state. Collective."""
        before, self.sigma = self._ranks, [part.sigma for part in parts]
        while True:
            if (ranks := self._choose_ranks(parts)) != self._ranks:
                self._resize(ranks)
            truncate(parts, self._blocks, self.modes, self._products)
            if self._sensors_agree(parts, before) or self._choose_ranks(parts) == ranks:
                break
        self.growing = 0 in ranks or any(map(int.__gt__, ranks, before))

    def _sensors_agree(self, parts: Sequence[Augmented], before: Sequence[int]) -> bool:
        """Whether the readings barely change by what an automatic rank has just discarded."""
        rule, (V, Z) = self.rule, (self.modes.V, self.modes.Z)
        if not (isinstance(rule, AutoRank) and self._share_seen):
            return True
        agree = True
        for v, (part, rank) in enumerate(zip(parts, self._ranks, strict=True)):
            steps = rule.steps_to_answer_for(self.steps, rank < before[v])
            if steps and rank < len(part.sigma):
                rotation, Y = (f[:, rank:] for f in part.svd.truncated(len(part.sigma)))
                left = side_by_side([V, np.zeros((len(V), Y.shape[1]))])
                left[self._blocks[v], V.shape[1] :] = part.svd.basis @ rotation
                whole, kept = (Factors(left, side_by_side([Z, tail])) for tail in (Y, 0 * Y))
                agree &= rule.tolerates(v, part.sigma, rank, steps * self._share_seen(whole, kept))
        return agree

    def _resize(self, ranks: list[int]) -> None:
        self._ranks = ranks
        self.modes = empty_modes(self._storage[1 + sum(ranks)], ranks, self._particles)

    def update(self, update: Update) -> None:
        V, Y = self.modes.V, self.modes.Z[:, 1:]
        change = update.change(Y)
        shift = small.centre(change)
        Y += change
        for v, rows in enumerate(self._blocks):
            own = modes_of(self.modes, v)
            V[rows, 0] += V[rows, own] @ shift[own.start - 1 : own.stop - 1]

    def mix(self, mixer: Callable[[np.ndarray], np.ndarray]) -> None:
        self.modes.Z[:, 1:] = mixer(self.modes.Z[:, 1:])

    def inflate(self, factor: np.ndarray | float) -> None:
        # U is then no longer orthonormal, which the next step's QR mends.
        self.modes.V[:, 1:] *= np.reshape(factor, (-1, 1))

    def mean(self) -> np.ndarray:
        return self.modes.V[:, 0].copy()

    def ranks(self) -> list[int]:
        return self._ranks

    def snapshot(self) -> tuple[np.ndarray, dict[str, Any]]:
        return self.modes.V, {
            "Z": self.modes.Z,
            "ranks": np.array(self._ranks),
            "sigma": {str(v): sigma for v, sigma in enumerate(self.sigma)},
            "counts": np.array([self.steps, self.growing]),
            "rule": self.rule.state(),
        }

    def restore(self, rows: np.ndarray, shared: Mapping[str, Any]) -> None:
        self._resize(shared["ranks"].tolist())
        self.modes.V[...] = rows
        self.modes.Z[...] = shared["Z"]
        self.sigma = [shared["sigma"][str(v)] for v in range(len(self._ranks))]
        self.steps, self.growing = shared["counts"].tolist()
        self.rule.restore(shared.get("rule", {}))
