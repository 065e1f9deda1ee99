"""The mean and the anomalies of a state, or of what sensors read of it."""

from dataclasses import dataclass

import numpy as np

from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.small import column_mean


@dataclass(slots=True)
class Moments:
    """The mean of each row over the particles, and the anomalies in factors."""

    mean: np.ndarray
    anomalies: Factors

    @classmethod
    def of(cls, values: Factors) -> "Moments":
        if values.right is None:
            mean = column_mean(values.left.T)
            return cls(mean, Factors(values.left - mean[:, None]))
        left, right = values.left, np.array(values.right, float, order="F")
        mean = left.dot(small.centre(right))
        # The mean's own column of a low-rank state is constant, and has no anomalies.
        if not np.count_nonzero(right[:, :1]):
            left, right = left[:, 1:], right[:, 1:]
        return cls(mean, Factors(left, right))

    def variance(self) -> np.ndarray:
        left, right = self.anomalies.left, self.anomalies.right
        if right is None:
            return np.einsum("ij,ij->i", left, left) / (left.shape[1] - 1)
        root = small.triangle(right).dot(left.T)
        return np.einsum("ij,ij->j", root, root) / (len(right) - 1)
