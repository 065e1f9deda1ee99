"""How many modes a truncation keeps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dlr_hpc.settings import FilterSettings


class RankRule(ABC):
    @abstractmethod
    def keep(self, sigma: np.ndarray, step: int) -> int:
        """The rank for one variable, given its singular values over √P."""


@dataclass(frozen=True)
class FixedRank(RankRule):
    rank: int

    def keep(self, sigma: np.ndarray, step: int) -> int:
        return self.rank


@dataclass(frozen=True)
class ThresholdRank(RankRule):
    """The paper's rule: the least rank whose discarded singular values have norm ≤ threshold."""

    threshold: float
    least: int
    warm_rank: int
    warm_steps: int

    def keep(self, sigma: np.ndarray, step: int) -> int:
        if step < self.warm_steps:
            return self.warm_rank
        tails = np.sqrt(np.cumsum(sigma[::-1] ** 2))
        return max(self.least, int(np.count_nonzero(tails > self.threshold)))


def rank_rule(settings: FilterSettings) -> RankRule | None:
    """None stands for full order."""
    if settings.rank == "full":
        return None
    if settings.rank_threshold is None:
        return FixedRank(settings.rank)
    return ThresholdRank(
        settings.rank_threshold, settings.min_rank, settings.rank, settings.warm_start
    )
