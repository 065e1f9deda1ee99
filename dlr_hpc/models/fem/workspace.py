"""Memory that is kept between steps, as a fresh large array costs more than filling it."""

import numpy as np


class Workspace:
    """A row-major array. A single column, as a twin's truth asks for, does not displace it."""

    def __init__(self) -> None:
        self._array = np.empty((0, 0))

    def __call__(self, rows: int, columns: int) -> np.ndarray:
        if columns == 1:
            return np.empty((rows, 1))
        if self._array.shape != (rows, columns):
            self._array = np.empty((rows, columns))
        return self._array
