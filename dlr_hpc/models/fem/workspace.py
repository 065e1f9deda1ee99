"""Memory that is kept between steps, as a fresh large array costs more than filling it."""

from typing import Literal

import numpy as np


class Workspace:
    def __init__(self, order: Literal["C", "F"]) -> None:
        self._order = order
        self._array = np.zeros((0, 0))

    def __call__(self, rows: int, columns: int) -> np.ndarray:
        """Zero when the shape is new, and otherwise as it was left."""
        if self._array.shape != (rows, columns):
            self._array = np.zeros((rows, columns), order=self._order)
        return self._array
