"""How many modes a truncation keeps."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dlr_hpc.settings import FilterSettings


class RankRule(ABC):
    @abstractmethod
    def keep(self, variable: int, sigma: np.ndarray, rank: int, step: int) -> int:
        """The new rank of a variable that has `rank` now, given its singular values over √P."""

    def wants_more(self, variable: int, sigma: np.ndarray, width: int) -> bool:
        """Whether a step's basis of this `width` was too small to choose from."""
        return False

    def state(self) -> dict[str, np.ndarray]:
        return {}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Undo `state`."""


@dataclass(frozen=True)
class FixedRank(RankRule):
    rank: int

    def keep(self, variable: int, sigma: np.ndarray, rank: int, step: int) -> int:
        return self.rank


@dataclass(frozen=True)
class ThresholdRank(RankRule):
    """The paper's (22): the least rank whose discarded singular values have norm ≤ threshold."""

    threshold: float
    least: int
    most: int
    warm_rank: int
    warm_steps: int

    def keep(self, variable: int, sigma: np.ndarray, rank: int, step: int) -> int:
        if step < self.warm_steps:
            return self.warm_rank
        tails = np.sqrt(np.cumsum(sigma[::-1] ** 2))
        return min(max(self.least, int(np.count_nonzero(tails > self.threshold))), self.most)


class AutoRank(RankRule):
    """Keeps the modes above a share of the variable's largest, and a few spare ones.

    A new mode is born at the size of one step's change, so a threshold alone would drop it every
    step however much it mattered. The spare modes give it room to grow, whatever the step.
    The change that truncations make in the readings is summed over time. When that becomes
    noticeable the share is lowered, before the truncation that would have lost it.
    """

    SPARE = 2
    _STEPS_PER_DROP = 25
    # What the sensors see of a truncation costs two readings to find out, and changes slowly.
    _STEPS_PER_LOOK = 10
    _EARLY_STEPS = 50
    # The share of a reading's spread that may be lost before the tolerance is lowered.
    _NOTICEABLE = 0.01
    _EASING = 1.02
    _TIGHTEST = 1e-9

    def __init__(self, variables: int, tolerance: float, least: int) -> None:
        self._loosest, self._least = tolerance, least
        self.tolerance = np.full(variables, tolerance)
        self._seen = np.zeros(variables)

    def needed(self, variable: int, sigma: np.ndarray) -> int:
        return int(np.count_nonzero(sigma > self.tolerance[variable] * sigma[:1]))

    def keep(self, variable: int, sigma: np.ndarray, rank: int, step: int) -> int:
        lowest = rank - (step % self._STEPS_PER_DROP == 0)
        return max(self.needed(variable, sigma) + self.SPARE, lowest, self._least)

    def wants_more(self, variable: int, sigma: np.ndarray, width: int) -> bool:
        # One direction of the basis is the mean's, which need not carry any spread.
        return width - 1 <= self.needed(variable, sigma)

    def steps_to_answer_for(self, step: int, shrinking: bool) -> int:
        """How many steps a look at this truncation stands for; 0 if none is due."""
        if step >= self._EARLY_STEPS and step % self._STEPS_PER_LOOK == 0:
            return self._STEPS_PER_LOOK
        return int(shrinking or step < self._EARLY_STEPS)

    def tolerates(self, variable: int, sigma: np.ndarray, rank: int, lost: float) -> bool:
        """Whether the sensors can do without this `lost` share. If not, `keep` will keep more."""
        self._seen[variable] += lost
        if self._seen[variable] <= self._NOTICEABLE:
            self.tolerance[variable] = min(self.tolerance[variable] * self._EASING, self._loosest)
            return True
        self._seen[variable] = 0.0
        # The first spare mode becomes a needed one, which makes room for one more.
        promoted = sigma[max(rank - self.SPARE, 0)]
        self.tolerance[variable] = np.clip(
            0.9 * promoted / sigma[0], self._TIGHTEST, self.tolerance[variable]
        )
        return False

    def state(self) -> dict[str, np.ndarray]:
        return {"tolerance": self.tolerance, "seen": self._seen}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self.tolerance, self._seen = state["tolerance"].copy(), state["seen"].copy()


def rank_rule(settings: FilterSettings, variables: int) -> RankRule:
    """For any rank but "full"."""
    rank, least, most = settings.rank, settings.min_rank, settings.max_rank
    if settings.rank_threshold is not None:
        warm = most if isinstance(rank, str) else rank
        return ThresholdRank(settings.rank_threshold, least, most, warm, settings.warm_start)
    if isinstance(rank, str):
        return AutoRank(variables, settings.rank_tolerance, least)
    return FixedRank(rank)
