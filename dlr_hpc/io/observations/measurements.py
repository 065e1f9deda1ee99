"""The contents of an observation file, whichever of the three shapes it had."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Measurements:
    """One entry for each value that is not missing, sorted by time. Replicates stay apart.

    Attributes:
        names: the sensors. In a file with coordinates they are made up from the points.
        points: (sensors, 1 to 3) if the file has coordinates.
        sensor: each entry's index into `names`.
        std: each entry's noise level, NaN where the file gives none.
        line: each entry's line in the file, for messages.
        notes: what was passed over, in words for the user.
    """

    path: Path
    names: tuple[str, ...]
    points: np.ndarray | None
    time: np.ndarray
    sensor: np.ndarray
    value: np.ndarray
    std: np.ndarray
    line: np.ndarray
    notes: tuple[str, ...] = ()
