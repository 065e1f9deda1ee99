"""An ensemble held as a mean and a few modes: ``X = m 1ᵀ + U Yᵀ``."""

from collections.abc import Mapping, Sequence

import numpy as np

from dlr_hpc.filter.analysis import Prediction, Update, column_mean
from dlr_hpc.filter.bug import BUG, Augmented
from dlr_hpc.filter.ensemble import Ensemble
from dlr_hpc.filter.hyper_reduction import HyperReduction
from dlr_hpc.filter.rank import RankRule
from dlr_hpc.filter.residual import forcing_factors, residuals
from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import Factors, side_by_side
from dlr_hpc.linalg.svd import LowRankSVD
from dlr_hpc.linalg.tall import TallPool
from dlr_hpc.models.protocol import Metric, Model, Modes

# Modes below this share of the state's size are rounding, which differs between partitions.
_NOISE_FLOOR = 1e-14


class LowRankEnsemble(Ensemble):
    """The state ``V Zᵀ``, where V is a PETSc dense matrix split by rows.

    Attributes:
        sigma: each variable's singular values over √P at the last truncation, kept or not.
    """

    def __init__(
        self,
        model: Model,
        start: Factors,
        rule: RankRule,
        hyper: HyperReduction | None = None,
        mean_in_basis: bool = True,
    ) -> None:
        """Collective."""
        self.model, self.rule, self.hyper, self.mean_in_basis = model, rule, hyper, mean_in_basis
        self.steps = 0
        self._bug = BUG(model.layout)
        self._storage = TallPool(model.layout.comm, model.layout.local_size)
        self._ranks: list[int] = []
        right = np.eye(start.particles) if start.right is None else start.right
        centre = column_mean(right)
        parts = []
        for tsqr, rows in zip(self._bug.tsqr, model.layout.blocks, strict=True):
            basis, r = tsqr.span(start.left[rows])
            parts.append(Augmented(basis, r @ centre, r @ (right - centre).T))
        self._truncate(parts)
        self._growing = True

    @property
    def state(self) -> Factors:
        return Factors(self.modes.V, self.modes.Z)

    def forecast(self, t: float, dt: float, theta: np.ndarray, metric: Metric) -> None:
        r = residuals(self.model, t, self.modes, theta, self.hyper)
        stepped = self._bug.step(self.modes, r, self._test_bases(t, theta), dt, metric)
        self._truncate(stepped)
        self.steps += 1

    def _test_bases(self, t: float, theta: np.ndarray) -> list[np.ndarray]:
        """Z₀ for each variable: the directions in which particles can come to differ."""
        Z = self.modes.Z
        forcing = forcing_factors(self.model, t, theta)
        if self._growing:
            # Y cannot stand for θ, or for the other variables, until it has felt them.
            shared = small.span(side_by_side([Z, theta - column_mean(theta), *forcing]))
            return [shared] * len(self._ranks)
        return [small.span(side_by_side([Z[:, own], *forcing])) for own in self.modes.columns]

    def _truncate(self, parts: Sequence[Augmented]) -> None:
        root_p = np.sqrt(parts[0].anomalies.shape[1])
        svds, ranks, means = [], [], []
        for part in parts:
            kept = part.anomalies if self.mean_in_basis else part.anomalies + part.mean[:, None]
            svd = LowRankSVD.in_basis(part.basis, kept)
            sigma = svd.sigma / root_p
            floor = _NOISE_FLOOR * np.sqrt(part.mean @ part.mean + sigma @ sigma)
            rank = min(self.rule.keep(sigma, self.steps), int(np.count_nonzero(sigma > floor)))
            svds.append(svd)
            ranks.append(rank)
            means.append(part.mean if self.mean_in_basis else 0 * part.mean)
        self.sigma = [svd.sigma / root_p for svd in svds]
        self._growing = 0 in ranks or any(map(int.__gt__, ranks, self._ranks))
        if ranks != self._ranks:
            self._resize(ranks, len(svds[0].right))

        V, Z = self.modes.V, self.modes.Z
        for svd, rank, mean, rows, own in zip(
            svds, ranks, means, self.model.layout.blocks, self._own, strict=True
        ):
            Y = svd.right[:, :rank] * svd.sigma[:rank]
            centre = column_mean(Y)
            np.subtract(Y, centre, out=Z[:, own])
            np.matmul(svd.basis, mean + svd.rotation[:, :rank] @ centre, out=V[rows, 0])
            np.matmul(svd.rotation[:, :rank].T, svd.basis.T, out=V[rows, own].T)

    def _resize(self, ranks: list[int], particles: int) -> None:
        ends = np.cumsum([1, *ranks]).tolist()
        self._ranks = ranks
        self._own = [slice(end - rank, end) for end, rank in zip(ends[1:], ranks, strict=True)]
        V = self._storage.of_width(ends[-1]).local
        V[...] = 0.0
        columns = tuple(np.r_[0, own] for own in self._own)
        self.modes = Modes(V, np.ones((particles, ends[-1]), order="F"), columns)

    def update(self, update: Update) -> None:
        V, Y = self.modes.V, self.modes.Z[:, 1:]
        change = update.change(Y)
        shift = column_mean(change)
        change -= shift
        Y += change
        V[:, 0] += V[:, 1:] @ shift

    def mean(self) -> np.ndarray:
        return self.modes.V[:, 0].copy()

    def std(self) -> np.ndarray:
        return np.sqrt(Prediction.of(self.state).variance())

    def ranks(self) -> list[int]:
        return self._ranks

    def discarded(self) -> np.ndarray:
        """The share of each variable's variance that the last truncation dropped."""
        pairs = zip(self.sigma, self._ranks, strict=True)
        return np.array([(s[rank:] @ s[rank:]) / (s @ s) if rank else 0.0 for s, rank in pairs])

    def snapshot(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        shared = {
            "Z": self.modes.Z,
            "ranks": np.array(self._ranks),
            "steps": np.array(self.steps),
            "growing": np.array(self._growing),
        }
        return self.modes.V, shared | (self.hyper.cur.state() if self.hyper else {})

    def restore(self, rows: np.ndarray, shared: Mapping[str, np.ndarray]) -> None:
        self._resize(shared["ranks"].tolist(), len(shared["Z"]))
        self.modes.V[...] = rows
        self.modes.Z[...] = shared["Z"]
        self.steps, self._growing = int(shared["steps"]), bool(shared["growing"])
        if self.hyper:
            self.hyper.cur.restore(shared)
