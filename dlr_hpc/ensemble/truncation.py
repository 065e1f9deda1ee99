"""From a state in an augmented basis back to a mean and a few modes."""

import math
from collections.abc import Sequence

import numpy as np

from dlr_hpc.linalg.factors import side_by_side
from dlr_hpc.linalg.gram import Combined
from dlr_hpc.linalg.products import DenseProducts
from dlr_hpc.linalg.small import centre
from dlr_hpc.linalg.svd import Basis, LowRankSVD
from dlr_hpc.linalg.tall import Tall, rows_of
from dlr_hpc.models.terms import Modes

# Modes below this share of the state's size are rounding, which differs between partitions.
_NOISE_FLOOR = 1e-14


class Augmented:
    """One variable after a step, before truncation: ``basis @ (mean 1ᵀ + deviations)``.

    Attributes:
        svd: of all but the mean.
        sigma: its singular values over √P, down to rounding.
    """

    def __init__(self, basis: Basis, mean: np.ndarray, deviations: np.ndarray) -> None:
        self.mean, self.svd = mean, LowRankSVD(basis, deviations)
        sigma = self.svd.sigma / math.sqrt(deviations.shape[1])
        values = sigma.tolist()
        floor = _NOISE_FLOOR * math.hypot(*mean.tolist(), *values)
        self.sigma = sigma[: sum([value > floor for value in values])]


def modes_of(state: Modes, variable: int) -> slice:
    """A variable's columns of V without the mean's; a slice, so that indexing does not copy."""
    columns = state.columns[variable]
    last = int(columns[-1])
    return slice(last + 2 - len(columns), last + 1)


def truncate(
    parts: Sequence[Augmented], blocks: Sequence[slice], into: Modes, products: DenseProducts
) -> None:
    """Equation (17) of the paper: the best of each variable with the modes that `into` has."""
    for v, (part, rows) in enumerate(zip(parts, blocks, strict=True)):
        own = modes_of(into, v)
        basis, (rotation, Y) = part.svd.basis, part.svd.truncated(own.stop - own.start)
        mean = part.mean + rotation.dot(centre(Y))
        into.Z[:, own] = Y
        if isinstance(basis, Combined):
            both = side_by_side([mean[:, None], rotation])
            basis.write(both, [into.V[rows, :1], into.V[rows, own]])
        elif own.start == 1:  # next to the mean's column, so one pass over the basis makes both
            products.times(
                basis, side_by_side([mean[:, None], rotation]), out=into.V[rows, : own.stop]
            )
        else:
            into.V[rows, 0] = basis @ mean
            products.times(basis, rotation, out=into.V[rows, own])


def empty_modes(V: Tall, ranks: Sequence[int], particles: int) -> Modes:
    """Room for these ranks, in the memory of V."""
    rows_of(V)[...] = 0.0
    ends = np.cumsum([1, *ranks])
    columns = tuple(np.r_[0, end - rank : end] for end, rank in zip(ends[1:], ranks, strict=True))
    return Modes(V, np.ones((particles, 1 + sum(ranks)), order="F"), columns)
