"""Which directions of the kept basis the recent states have used, and when to drop the others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg

from dlr_hpc.linalg import small
from dlr_hpc.stepping.implicit.check import BasisTolerance

# A direction goes once the states need it to less than this share of their tolerance.
_UNUSED = 0.3
# B is truncated once it has grown by this factor and these columns over what a step needed.
_GROWTH, _SPARE = 1.3, 8
_FEWEST_NOTED = 8


class Usage:
    """The states since the last truncation, as rows of coordinates over their tolerance."""

    def __init__(self) -> None:
        self._rows, self._steps, self._needed = np.empty((0, 0)), 0, 0

    def add(
        self, basis_tolerance: BasisTolerance, states: list[np.ndarray], variables: np.ndarray
    ) -> None:
        """Of one step. Successive states are alike, so the particles take turns."""
        k, particles = states[0].shape
        every = max(min(self._steps, particles // _FEWEST_NOTED), 1)
        some = slice(self._steps % every, None, every)
        old = self._rows
        if old.shape[1] < k:
            old = np.pad(old, ((0, 0), (0, k - old.shape[1])))
        rows = np.vstack([old, *(basis_tolerance.scaled(S, variables, some) for S in states)])
        self._rows, self._steps = (
            small.triangle(rows) if len(rows) > 5 * k else rows,
            self._steps + 1,
        )
        if self._steps == 1:
            # A particle far from W needs more columns to be found than to be held.
            self._needed = k

    def is_due(self, columns: int, fewest_steps: float) -> bool:
        """Whether to truncate a basis of so many columns."""
        return self._steps >= fewest_steps and columns > _GROWTH * self._needed + _SPARE

    @property
    def steps(self) -> int:
        return self._steps

    def rotation(
        self, parts: np.ndarray, more: np.ndarray, share: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Onto the directions that they and `more` rows need, and the parts of those.

        Args:
            share: keep what any one step needed to this share of the usual threshold. With 0,
                keep only what the steps needed on average.
        """
        rows = np.pad(self._rows, ((0, 0), (0, len(parts) - self._rows.shape[1])))
        rows, blocks, kept = (
            np.vstack([rows * (1 / share if share else self._steps**-0.5), more]),
            [],
            [],
        )
        for part in np.unique(parts):
            _, sigma, right = small.svd(rows[:, parts == part])
            blocks.append(right[:, sigma > _UNUSED])
            kept += [part] * blocks[-1].shape[1]
        order = np.argsort(np.argsort(parts, kind="stable"))
        return scipy.linalg.block_diag(*blocks)[order], np.array(kept, int)

    def state(self) -> dict[str, Any]:
        return {"used": self._rows, "counts": np.array([self._steps, self._needed])}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._rows = state["used"]
        self._steps, self._needed = state["counts"].tolist()
