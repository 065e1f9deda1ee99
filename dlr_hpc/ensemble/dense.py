"""An ensemble that holds every particle in full."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from scipy.linalg.blas import dgemm

from dlr_hpc.ensemble.base import Ensemble, Update
from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.products import product
from dlr_hpc.parallel import total


class DenseEnsemble(Ensemble):
    """X, (local rows, P): the reference, and the choice where low rank does not pay."""

    def __init__(self, layout: Layout, start: Factors, order: Literal["C", "F"] = "F") -> None:
        self._layout = layout
        self.X = np.array(start.whole(), dtype=float, order=order)

    @property
    def state(self) -> Factors:
        return Factors(self.X)

    def update(self, update: Update) -> None:
        self.add(Factors(product(self.X, update.directions), update.shifts))

    def add(self, change: Factors) -> None:
        """In place: a temporary would cost more than the product."""
        left, right = change.left, change.right
        if not left.size:
            return
        if self.X.flags.f_contiguous:
            dgemm(1.0, left.T, right, 1.0, self.X, trans_a=1, trans_b=1, overwrite_c=1)
        else:
            dgemm(1.0, right, left.T, 1.0, self.X.T, overwrite_c=1)

    def mix(self, mixer: Callable[[np.ndarray], np.ndarray]) -> None:
        self.X[...] = mixer(self.X.T).T

    def inflate(self, factor: np.ndarray | float) -> None:
        mean = self.mean()[:, None]
        self.X -= mean
        self.X *= np.reshape(factor, (-1, 1))
        self.X += mean

    def mean(self) -> np.ndarray:
        return small.column_mean(self.X.T)

    def std(self) -> np.ndarray:
        return self.X.std(axis=1, ddof=1)

    def ranks(self) -> list[int]:
        return [min(size, self.X.shape[1] - 1) for size in self._layout.block_sizes]

    def snapshot(self) -> tuple[np.ndarray, dict[str, Any]]:
        return self.X, {}

    def restore(self, rows: np.ndarray, shared: Mapping[str, Any]) -> None:
        self.X[...] = rows

    def require_finite(self) -> None:
        small.require_finite(total(self._layout.comm, self.mean().sum(keepdims=True)))
