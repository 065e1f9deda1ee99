"""An ensemble held as a mean and a few modes: ``X = m 1ᵀ + U Yᵀ``."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from dlr_hpc.ensemble.dense import Dynamics, Ensemble
from dlr_hpc.ensemble.rank import AutoRank, RankRule
from dlr_hpc.inference.analysis import Moments, Update
from dlr_hpc.linalg import small
from dlr_hpc.linalg.factors import Factors, side_by_side
from dlr_hpc.linalg.small import column_mean
from dlr_hpc.linalg.tall import tall_matrices
from dlr_hpc.models.protocol import Metric, Modes
from dlr_hpc.stepping.bug import BUG, Augmented, Slope, empty_modes, modes_of, truncate
from dlr_hpc.stepping.hyper_reduction import HyperReduction
from dlr_hpc.stepping.residual import forcing_factors, residuals


class LowRankEnsemble(Ensemble):
    """The state ``V Zᵀ``, where V is a PETSc dense matrix split by rows.

    Attributes:
        sigma: each variable's singular values over √P at the last truncation, kept or not.
        rejected: how many steps were taken again in a larger basis.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        start: Factors,
        rule: RankRule,
        hyper: HyperReduction | None = None,
        mean_in_basis: bool = True,
        share_seen: Callable[[Factors, Factors], float] | None = None,
    ) -> None:
        """Collective. `share_seen` tells what the sensors miss of one state in another."""
        layout = dynamics.model.layout
        self.dynamics, self.rule, self.hyper = dynamics, rule, hyper
        self._particles, self._share_seen = start.particles, share_seen
        self.steps = self.rejected = 0
        self._bug, self._blocks = BUG(layout, mean_in_basis), layout.blocks
        self._storage = tall_matrices(layout.comm, layout.local_size)
        self._resize([0] * len(layout.blocks))
        self._accept(self._bug.expand(start))
        self._growing = True

    @property
    def state(self) -> Factors:
        return Factors(self.modes.V, self.modes.Z)

    def forecast(self, t: float, dt: float, theta: np.ndarray, metric: Metric) -> None:
        """A BUG step from X for each Runge-Kutta stage. Euler's scheme has one."""
        *inner, last = self.dynamics.scheme
        state, slopes = self.modes, []
        for stage in inner:
            slope = self._slope(t + stage.c * dt, dt, state, theta, metric)
            # The next evaluation reuses the model's memory.
            slopes.append(replace(slope, r=[r.copy() for r in slope.r], Z0=deepcopy(slope.Z0)))
            parts = self._step(dt, stage.weights, slopes, metric)
            ranks = self._choose_ranks(parts)
            V = np.empty((len(state.V), 1 + sum(ranks)), order="F")
            truncate(parts, self._blocks, state := empty_modes(V, ranks, self._particles))
        slopes.append(self._slope(t + last.c * dt, dt, state, theta, metric))
        noise = self.dynamics.noise(t, dt, self._particles)
        self._accept(self._step(dt, last.weights, slopes, metric, noise))
        self.steps += 1

    def _slope(self, t: float, dt: float, state: Modes, theta: np.ndarray, metric: Metric) -> Slope:
        model, Z = self.dynamics.model, state.Z
        model.before_step(t, dt, Factors(state.V, Z), theta, metric)
        r = residuals(model, t, state, theta, self.hyper)
        forcing = forcing_factors(model, t, theta)
        if self._growing or self.dynamics.drifting:
            # Y cannot stand for θ, or for the other variables, until it has felt them.
            Z0 = [small.span(side_by_side([Z, theta - column_mean(theta), *forcing]))] * len(r)
        else:
            Z0 = (
                [Z]
                if len(r) == 1
                else [side_by_side([Z[:, :1], Z[:, modes_of(state, v)]]) for v in range(len(r))]
            )
            if forcing:
                Z0 = [small.span(side_by_side([own, *forcing])) for own in Z0]
        return Slope(state, r, Z0)

    def _step(
        self,
        dt: float,
        weights: Sequence[float],
        slopes: Sequence[Slope],
        metric: Metric,
        noise: Factors | None = None,
    ) -> list[Augmented]:
        """The BUG step, taken again in a larger basis for as long as the rank's rule asks."""
        weighted = [(dt * w, slope) for w, slope in zip(weights, slopes, strict=True) if w]
        width = 0
        while True:
            parts = self._bug.step(self.modes, weighted, metric, noise)
            previous, width = width, sum(len(part.mean) for part in parts)
            if width <= previous or not any(
                self.rule.wants_more(v, part.sigma, len(part.mean)) for v, part in enumerate(parts)
            ):
                return parts
            self.rejected += not previous
            found = [part.svd.truncated(len(part.sigma))[1] for part in parts]
            weighted = [
                (h, replace(s, Z0=[small.span(side_by_side([Z0, *found])) for Z0 in s.Z0]))
                for h, s in weighted
            ]

    def _choose_ranks(self, parts: Sequence[Augmented]) -> list[int]:
        return [
            min(self.rule.keep(v, part.sigma, self._ranks[v], self.steps), len(part.sigma))
            for v, part in enumerate(parts)
        ]

    def _accept(self, parts: Sequence[Augmented]) -> None:
        before, self.sigma = self._ranks, [part.sigma for part in parts]
        while True:
            if (ranks := self._choose_ranks(parts)) != self._ranks:
                self._resize(ranks)
            truncate(parts, self._blocks, self.modes)
            if self._sensors_agree(parts, before) or self._choose_ranks(parts) == ranks:
                break
        self._growing = 0 in ranks or any(map(int.__gt__, ranks, before))

    def _sensors_agree(self, parts: Sequence[Augmented], before: Sequence[int]) -> bool:
        """Show the sensors what an automatic rank has just discarded. Collective."""
        rule, (V, Z) = self.rule, (self.modes.V, self.modes.Z)
        if not (isinstance(rule, AutoRank) and self._share_seen):
            return True
        agree = True
        for v, (part, rank) in enumerate(zip(parts, self._ranks, strict=True)):
            steps = rule.steps_to_answer_for(self.steps, rank < before[v])
            if steps and rank < len(part.sigma):
                rotation, Y = (f[:, rank:] for f in part.svd.truncated(len(part.sigma)))
                left = side_by_side([V, np.zeros((len(V), Y.shape[1]))])
                left[self._blocks[v], V.shape[1] :] = part.svd.basis @ rotation
                whole, kept = (Factors(left, side_by_side([Z, tail])) for tail in (Y, 0 * Y))
                agree &= rule.tolerates(v, part.sigma, rank, steps * self._share_seen(whole, kept))
        return agree

    def _resize(self, ranks: list[int]) -> None:
        self._ranks = ranks
        V = self._storage[1 + sum(ranks)].local
        self.modes = empty_modes(V, ranks, self._particles)

    def update(self, update: Update) -> None:
        V, Y = self.modes.V, self.modes.Z[:, 1:]
        change = update.change(Y)
        shift = small.centre(change)
        Y += change
        V[:, 0] += V[:, 1:].dot(shift)

    def mix(self, mixer: Callable[[np.ndarray], np.ndarray]) -> None:
        self.modes.Z[:, 1:] = mixer(self.modes.Z[:, 1:])

    def inflate(self, factor: np.ndarray | float) -> None:
        # U is then no longer orthonormal, which the next step's QR mends.
        self.modes.V[:, 1:] *= np.reshape(factor, (-1, 1))

    def mean(self) -> np.ndarray:
        return self.modes.V[:, 0].copy()

    def std(self) -> np.ndarray:
        return np.sqrt(Moments.of(self.state).variance())

    def ranks(self) -> list[int]:
        return self._ranks

    def discarded(self) -> np.ndarray:
        """The share of each variable's variance that the last truncation dropped."""
        pairs = zip(self.sigma, self._ranks, strict=True)
        return np.array([(s[rank:] @ s[rank:]) / (s @ s) if rank else 0.0 for s, rank in pairs])

    def snapshot(self) -> tuple[np.ndarray, dict[str, Any]]:
        return self.modes.V, {
            "Z": self.modes.Z,
            "ranks": np.array(self._ranks),
            "sigma": {str(v): sigma for v, sigma in enumerate(self.sigma)},
            "counts": np.array([self.steps, self.rejected, self._growing]),
            "rule": self.rule.state(),
            "cur": self.hyper.cur.state() if self.hyper else {},
        }

    def restore(self, rows: np.ndarray, shared: Mapping[str, Any]) -> None:
        self._resize(shared["ranks"].tolist())
        self.modes.V[...] = rows
        self.modes.Z[...] = shared["Z"]
        self.sigma = [shared["sigma"][str(v)] for v in range(len(self._ranks))]
        self.steps, self.rejected, self._growing = shared["counts"].tolist()
        self.rule.restore(shared.get("rule", {}))
        if self.hyper:
            self.hyper.cur.restore(shared.get("cur", {}))
