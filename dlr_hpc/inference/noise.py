"""The measurements' noise, known or not, and the likelihood of a pass through the data.

Each group of readings has a level σ, which is 1 in group 0, where the weights say it all. Unknown
levels have the prior 1/σ, and integrate out. An unknown correlation time τ is log-uniform.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp

from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.qr import compress
from dlr_hpc.stack import MPI

# Sums are taken at so many correlation times, and interpolated to so many.
_TIMES_SUMMED, _TIMES_WEIGHED = 28, 400
_DRAWS_OF_LEVELS = 4000
# Near one set of parameters, so many times resolve all that is within this of the log likelihood.
_TIMES_NEARBY, _UNLIKELY = 40, 25.0


@dataclass(frozen=True)
class Noise:
    """What is known before the first pass. The same on every process, but for `groups`.

    Attributes:
        names: of the groups from 1 on, whose level is unknown.
        groups: the group of each local reading.
        counts: the values in each group, replicates included.
        scatter: each group's weighted sum of squares that no model can explain.
        log_weights: the sum of the logarithms of all values' weights.
        times: the correlation time, where 0 is none; or if it is unknown, its least and greatest.
        correlation: between the readings at one time.
    """

    comm: MPI.Comm
    names: tuple[str, ...]
    groups: np.ndarray
    counts: np.ndarray
    scatter: np.ndarray
    log_weights: float
    times: tuple[float, ...] = (0.0,)
    correlation: np.ndarray | None = None

    @property
    def time_is_unknown(self) -> bool:
        return len(self.times) > 1

    def grid(self, count: int) -> np.ndarray:
        """Of the correlation times."""
        return (
            np.geomspace(self.times[0], self.times[-1], count)
            if self.time_is_unknown
            else np.array(self.times)
        )


class Misfit:
    """Sums over the whitened residuals of one pass, with a column for each particle.

    Attributes:
        squares: (correlation times, groups, P).
        rows: for each group, a short R whose ``RᵀR`` holds the inner products of the residuals.
    """

    def __init__(self, noise: Noise, columns: int, rows_at: float | None = None) -> None:
        """`rows_at` is the correlation time for `rows`, if they are wanted."""
        self.noise, self._rows_at, groups = noise, rows_at, len(noise.counts)
        self._times, self._weighed = noise.grid(_TIMES_SUMMED), noise.grid(_TIMES_WEIGHED)
        self._log_share = -np.log(len(self._weighed))
        self.squares = np.zeros((len(self._times), groups, columns)) + noise.scatter[:, None]
        self._log_roots = np.zeros(len(self._times))
        self.rows = [np.empty((0, columns)) for _ in range(groups)]
        # Each reading's latest weighted residual, and its time.
        readings = len(noise.groups) if self._times.any() else 0
        self._latest, self._latest_time = np.zeros((readings, columns)), np.full(readings, -np.inf)

    def add(self, times: np.ndarray, weights: np.ndarray, residuals: np.ndarray) -> None:
        """Of readings that every process holds: `weights` is (times, k), `residuals` (…, P)."""
        present, noise = weights > 0, self.noise
        weighted = np.where(present[:, :, None], weights[:, :, None] * residuals, 0.0)
        before, gaps = self._previous(times, present, weighted)
        members = 1.0 * (np.arange(len(self.rows))[:, None] == noise.groups)
        for i, time in enumerate(self._times):
            white, log_root = self._whitened(weighted, before, gaps, present, time)
            self.squares[i] += members @ np.einsum("tkp,tkp->kp", white, white)
            self._log_roots[i] += log_root
        if self._rows_at is None:
            return
        if noise.time_is_unknown:
            white = self._whitened(weighted, before, gaps, present, self._rows_at)[0]
        for group in np.unique(noise.groups):
            self._stack(group, white[present & (noise.groups == group)])

    def add_field(self, weights: np.ndarray, residuals: Factors) -> None:
        """Of the local readings at one time, whose noise is independent. Collective."""
        for group in np.flatnonzero(self.noise.counts).tolist():
            own = (self.noise.groups == group) & (weights > 0)
            short = compress(self.noise.comm, weights[own, None] * residuals.left[own])
            white = residuals.with_left(short).whole()
            self.squares[0, group] += np.einsum("kp,kp->p", white, white)
            if self._rows_at is not None:
                self._stack(group, white)

    def factors(
        self, times: np.ndarray, weights: np.ndarray, columns: np.ndarray, time: float | None = None
    ) -> np.ndarray:
        """Square roots of the inner products of whitened `columns`, which span all the data.

        Instead of `add`. Collective.

        Returns:
            (correlation times, groups, m, m), at one `time` or at all that are summed.
        """
        noise, present, m = self.noise, weights > 0, columns.shape[2]
        weighted = np.where(present[:, :, None], weights[:, :, None] * columns, 0.0)
        before, gaps = self._previous(times, present, weighted)
        wanted = self._times if time is None else [time]
        found = np.zeros((len(wanted), len(noise.counts), m, m))
        for i, own in enumerate(wanted):
            white, self._log_roots[i] = self._whitened(weighted, before, gaps, present, own)
            for group in np.flatnonzero(noise.counts).tolist():
                short = compress(noise.comm, white[present & (noise.groups == group)])
                found[i, group, : len(short)] = short
        return found

    def of_combinations(self, factors: np.ndarray, shares: np.ndarray) -> "Misfit":
        """Whose residuals are the columns of the `factors`, combined by rows of `shares`."""
        other, rows = copy(self), factors @ shares.T
        other.squares = np.einsum("tgip,tgip->tgp", rows, rows) + self.noise.scatter[:, None]
        return other

    def narrowed(self) -> "Misfit":
        """With only the correlation times that its first particle bears out, for speed."""
        other, by_time = copy(self), self._by_time([0])[0][:, 0]
        first, last = np.flatnonzero(by_time >= by_time.max() - _UNLIKELY)[[0, -1]]
        every = 1 + (last - first) // _TIMES_NEARBY
        other._weighed = self._weighed[first + every // 2 : last + 1 : every]
        other._log_share = self._log_share + np.log(every)
        return other

    def _stack(self, group: int, white: np.ndarray) -> None:
        rows = np.vstack([self.rows[group], white])
        self.rows[group] = small.triangle(rows) if len(rows) > 3 * rows.shape[1] else rows

    def _previous(
        self, times: np.ndarray, present: np.ndarray, weighted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each value, its sensor's weighted residual before it, and the time since."""
        if not self._times.any():
            return weighted, times
        readings = np.arange(present.shape[1])
        numbers = np.arange(1, len(times) + 1)[:, None] * present
        latest = np.maximum.accumulate(np.vstack([0 * readings, numbers]))
        values = np.concatenate([self._latest[None], weighted])[latest, readings]
        when = np.where(latest > 0, times[latest - 1], self._latest_time)
        self._latest, self._latest_time = values[-1], when[-1]
        return values[:-1], times[:, None] - when[:-1]

    def _whitened(
        self,
        weighted: np.ndarray,
        before: np.ndarray,
        gaps: np.ndarray,
        present: np.ndarray,
        time: float,
    ) -> tuple[np.ndarray, float]:
        """And the logarithm of the determinant of the correlation's root."""
        white, log_root = weighted, 0.0
        if time:
            decay = np.where(present, gaps / time, np.inf)
            root = np.sqrt(-np.expm1(-2 * decay))
            white = (weighted - np.exp(-decay)[:, :, None] * before) / root[:, :, None]
            log_root += np.log(root).sum()
        if self.noise.correlation is not None:
            white = white.copy()
            for pattern in np.unique(present, axis=0):
                alike = np.ix_((present == pattern).all(axis=1), pattern)
                root = np.linalg.cholesky(self.noise.correlation[np.ix_(pattern, pattern)])
                white[alike] = np.linalg.inv(root) @ white[alike]
                log_root += alike[0].size * np.log(root.diagonal()).sum()
        return white, log_root

    def _by_time(self, columns: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood at each correlation time, (times, P), and the squares there."""
        noise, squares = self.noise, self.squares[:, :, columns]
        log_roots = self._log_roots
        if noise.time_is_unknown:
            from scipy.interpolate import CubicSpline  # slow to import

            coarse, fine = np.log(self._times), np.log(self._weighed)
            spline = CubicSpline(coarse, np.eye(len(coarse)))(fine)
            squares = np.exp(np.tensordot(spline, np.log(squares.clip(1e-300, 1e300)), 1))
            log_roots = spline @ log_roots
        half = noise.counts[1:, None] / 2
        known = -squares[:, 0] / 2 - noise.counts[0] / 2 * np.log(2 * np.pi)
        unknown = gammaln(half) - np.log(2) - half * np.log(np.pi * squares[:, 1:])
        return known + unknown.sum(axis=1) + noise.log_weights - log_roots[:, None], squares

    def log_likelihood(self) -> np.ndarray:
        """Of each particle, with whatever is unknown about the noise integrated out."""
        by_time = self._by_time()[0]
        return (logsumexp(by_time, axis=0) if len(by_time) > 1 else by_time[0]) + self._log_share

    def likeliest_time(self, columns: np.ndarray) -> float:
        """The correlation time that suits these particles."""
        by_time = np.median(self._by_time(columns)[0], axis=1)
        return float(self._weighed[by_time.argmax()])

    def chi_squared(self, levels: np.ndarray, time: float) -> np.ndarray:
        """Of each particle, at these levels and near this correlation time."""
        return levels**-2.0 @ self.squares[abs(self._times - time).argmin()]

    def levels(self, columns: np.ndarray, time: float) -> np.ndarray:
        """Each group's σ that suits these particles, at this correlation time."""
        squares = self._by_time(columns)[1][abs(self._weighed - time).argmin()]
        return np.r_[1.0, np.sqrt(np.median(squares[1:], axis=1) / self.noise.counts[1:])]

    def draws(self, columns: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Of the unknown levels, (draws, groups − 1), and of τ, given posterior particles."""
        by_time, squares = self._by_time(columns)
        particles = np.arange(_DRAWS_OF_LEVELS) % len(columns)
        cumulative = np.cumsum(np.exp(by_time - logsumexp(by_time, axis=0)), axis=0)
        times = (cumulative[:-1, particles] < rng.random(len(particles))).sum(axis=0)
        chi = rng.chisquare(self.noise.counts[1:], (len(particles), len(self.noise.names)))
        return np.sqrt(squares[times, 1:, particles] / chi), self._weighed[times]

    def state(self) -> dict[str, Any]:
        return {
            "squares": self.squares,
            "log_roots": self._log_roots,
            "rows": {str(group): rows for group, rows in enumerate(self.rows)},
            "latest": self._latest,
            "latest_time": self._latest_time,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.squares, self._log_roots = state["squares"], state["log_roots"]
        self.rows = [state["rows"][str(group)] for group in range(len(self.rows))]
        self._latest, self._latest_time = state["latest"], state["latest_time"]
