"""CUR approximations: a distributed matrix rebuilt from a few of its columns and rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dlr_hpc.draws import generator
from dlr_hpc.linalg import small
from dlr_hpc.linalg.deim import Selection, select_columns, select_rows
from dlr_hpc.linalg.factors import Factors, side_by_side
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.qr import TSQR
from dlr_hpc.parallel import total

# Singular values of sampled entries below this share of the entries' size are rounding.
_NOISE_FLOOR = 1e-13


@dataclass(frozen=True)
class Entries:
    """A matrix with `width` columns that is evaluated on demand. Both functions are collective.

    Attributes:
        columns: local rows of the given columns.
        rows: all columns of the given local rows.
        guide: a basis (width, any), leading directions first, along which the columns vary.
    """

    width: int
    columns: Callable[[np.ndarray], np.ndarray]
    rows: Callable[[np.ndarray], np.ndarray]
    guide: Callable[[], np.ndarray]


def _least_squares(core: np.ndarray, target: np.ndarray, size: float) -> np.ndarray:
    """``core⁺ target``, without the directions that are rounding in entries of this `size`."""
    left, sigma, right = small.svd(core)
    rank = np.count_nonzero(sigma > _NOISE_FLOOR * size)
    return (right[:, :rank] / sigma[:rank]) @ (left[:, :rank].T @ target)


class PaperCUR:
    """The paper's sampling: R columns, R rows, then R more columns. It checks nothing."""

    error = np.nan

    def __init__(self, layout: Layout) -> None:
        """Collective."""
        self._layout = layout
        self._tsqr = TSQR(layout.comm, layout.local_size)

    def __call__(self, matrix: Entries, rank: int) -> list[Factors]:
        """Factors of each variable's rows. Collective."""
        layout = self._layout
        first = select_columns(matrix.guide()[:, :rank])
        C = np.array(matrix.columns(first), order="F")

        # One set of rows serves all variables, so bring these to one size.
        sizes = total(layout.comm, np.array([np.sum(C[rows] ** 2) for rows in layout.blocks]))
        scale = np.empty((len(C), 1))
        for rows, size in zip(layout.blocks, sizes, strict=True):
            scale[rows] = 1 / np.sqrt(size or 1.0)
        chosen = select_rows(layout.comm, _leading(self._tsqr, C * scale), layout.keys)
        R = chosen.gather(layout.comm, matrix.rows(chosen.rows) * scale[chosen.rows])

        second = select_columns(small.svd(R)[2], excluded=first)
        if len(second):
            C = side_by_side([C, matrix.columns(second)])
        core = R[:, np.r_[first, second]]
        weights = _least_squares(core, R, float(np.linalg.norm(core)))
        return [Factors(C[rows], weights.T) for rows in layout.blocks]

    def state(self) -> dict[str, np.ndarray]:
        return {}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """It remembers nothing between calls."""


def _leading(tsqr: TSQR, columns: np.ndarray) -> np.ndarray:
    """The left singular vectors that stand above rounding. Collective."""
    q, r = tsqr(columns)
    left, sigma, _ = small.svd(r)
    return (left[:, sigma > _NOISE_FLOOR * sigma[:1]].T @ q.T).T


class AdaptiveCUR:
    """A CUR for a slowly changing matrix, sized by a tolerance, each variable by itself.

    Every call also evaluates a few random columns that the approximation does not use. Their error,
    relative to how much the columns differ from one another, is `error`. While it is within the
    tolerance the rows and columns stay; if not they are chosen anew, and then there are more.
    """

    _PROBES = 2
    _FEWEST = 6
    _OVERSAMPLING = 1.0
    # Calls after which the sample is tried one column smaller.
    _PATIENCE = 64

    def __init__(self, layout: Layout, tolerance: float, seed: int, most: int = 126) -> None:
        """Collective."""
        self._layout, self.tolerance, self._seed, self._most = layout, tolerance, seed, most
        self._tsqr = [TSQR(layout.comm, rows.stop - rows.start) for rows in layout.blocks]
        self.error = 0.0
        self.columns = np.zeros(0, dtype=np.intp)
        self.rows: list[Selection] = []
        self._calls = 0
        self._order = np.zeros(0, dtype=np.intp)

    def __call__(self, matrix: Entries, rank: int = 0) -> list[Factors]:
        """Factors of each variable's rows. Collective."""
        self._calls += 1
        most = min(self._most, matrix.width)
        count, renew = len(self.columns), not self.rows
        if renew:
            count = min(max(self._FEWEST, matrix.guide().shape[1]), most)
        elif self._calls % self._PATIENCE == 0 and self.error < self.tolerance / 2:
            count, renew = min(max(self._FEWEST, count - 1), most), True

        while True:
            if renew:
                self.columns = self._choose_columns(matrix, count)
            factors = self._fit(matrix, renew)
            if self.error <= self.tolerance or (renew and count == most):
                return factors
            if renew:
                count = min(count + max(2, count // 4), most)
            renew = True

    def _choose_columns(self, matrix: Entries, count: int) -> np.ndarray:
        guide = matrix.guide()[:, :count]
        chosen = select_columns(guide, extra=count - guide.shape[1])
        if len(chosen) < count:
            chosen = np.r_[chosen, np.setdiff1d(np.arange(matrix.width), chosen)][:count]
        return chosen

    def _probes(self, width: int) -> np.ndarray:
        """The next unsampled columns of a shuffled order, so that all have their turn."""
        if len(self._order) != width:
            self._order = generator(self._seed, "probes").permutation(width)
        start, used = self._calls * self._PROBES, set(self.columns.tolist())
        turn = self._order.take(
            range(start, start + min(width, len(used) + self._PROBES)), mode="wrap"
        )
        return np.array([p for p in turn.tolist() if p not in used][: self._PROBES], dtype=np.intp)

    def _fit(self, matrix: Entries, renew: bool) -> list[Factors]:
        layout, count = self._layout, len(self.columns)
        probes = self._probes(matrix.width)
        C = matrix.columns(np.concatenate([self.columns, probes]))
        if count == matrix.width:
            self.error = 0.0
            self.rows = [Selection.of_keys(layout.keys[:0], layout.keys)] * len(layout.blocks)
            weights = np.eye(count)[:, self.columns]
            return [Factors(C[rows], weights) for rows in layout.blocks]

        if renew:
            self.rows = []
            for tsqr, rows in zip(self._tsqr, layout.blocks, strict=True):
                basis = _leading(tsqr, C[rows, :count])
                extra = int(self._OVERSAMPLING * basis.shape[1])
                self.rows.append(select_rows(layout.comm, basis, layout.keys[rows], extra))
        local = [rows.start + own.rows for rows, own in zip(layout.blocks, self.rows, strict=True)]
        C = C.copy(order="K")  # the next call may reuse the model's memory
        sampled = np.split(matrix.rows(np.concatenate(local)), np.cumsum([len(x) for x in local]))

        factors, sums = [], np.empty((len(local), 3))
        for v, (rows, own) in enumerate(zip(layout.blocks, self.rows, strict=True)):
            weights = self._interpolate(own.gather(layout.comm, sampled[v]))
            factors.append(Factors(C[rows, :count], weights.T))
            sums[v] = self._misfit(C[rows], weights[:, probes])
        misfit, spread, size = np.sqrt(total(layout.comm, sums)).T
        small.require_finite(misfit)
        self.error = float(np.max(misfit / (spread + 1e4 * _NOISE_FLOOR * size + 1e-300)))
        return factors

    def _interpolate(self, R: np.ndarray) -> np.ndarray:
        """Weights of the sampled columns, for every column. They sum to one.

        What the columns share then passes exactly, however far it exceeds their differences.
        """
        core = R[:, self.columns]
        centre = core.mean(axis=1, keepdims=True)
        weights = _least_squares(core - centre, R - centre, float(np.linalg.norm(core)))
        weights += (1 - weights.sum(axis=0)) / len(weights)
        return weights

    @staticmethod
    def _misfit(C: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
        """Local squares, for a mean probe: its error, its distance from the centre, its size."""
        count, probes = weights.shape
        combine = np.zeros((2 * probes + 1, count + probes))
        combine[:probes, :count] = weights.T
        combine[probes:, :count] = 1 / count
        combine[:-1, count:] = -np.vstack([np.eye(probes)] * 2)
        vectors = combine @ C.T
        squares = np.einsum("ij,ij->i", vectors, vectors)
        return squares[:probes].mean(), squares[probes:-1].mean(), squares[-1]

    def state(self) -> dict[str, np.ndarray]:
        """What `restore` needs; the same on every process."""
        rows = {f"rows_{v}": own.keys for v, own in enumerate(self.rows)}
        return {
            "columns": self.columns,
            "calls": np.array(self._calls),
            "error": np.array(self.error),
            **rows,
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self.columns, self._calls = state["columns"], int(state["calls"])
        self.error = float(state["error"])
        self.rows = [
            Selection.of_keys(state[f"rows_{v}"], self._layout.keys[rows])
            for v, rows in enumerate(self._layout.blocks)
            if f"rows_{v}" in state
        ]
