"""The ensemble Kalman filter: one cycle for every variant, at full order and at low rank."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dlr_hpc.draws import generator, moment
from dlr_hpc.ensemble.dense import DenseEnsemble, Dynamics, Ensemble
from dlr_hpc.ensemble.low_rank import LowRankEnsemble
from dlr_hpc.ensemble.rank import rank_rule
from dlr_hpc.inference import inflation
from dlr_hpc.inference.analysis import Moments, Observation, Update, analyse
from dlr_hpc.inference.priors import Prior
from dlr_hpc.inference.start import StartDraws
from dlr_hpc.linalg.factors import Factors, difference
from dlr_hpc.linalg.small import centre, column_mean
from dlr_hpc.models.protocol import Sensors
from dlr_hpc.settings import FilterSettings
from dlr_hpc.stepping.hyper_reduction import hyper_reduction

# A spread under this share of the noise takes ten thousand analyses to tell.
_FAINT = 0.01


class Cycle:
    """The particles' states and parameters, and the two steps that move them. All is collective.

    Attributes:
        latent: the parameters as the analysis updates them, (P, n).
        theta: the same in the user's units, within their bounds.
        sweep: the pass through the data, from 0.
        analyses: how many this pass has made.
        factor: the inflation of the anomalies.
        greatest_weights: the greatest weight that each local reading is known to get, for the rank's sake.
    """

    ensemble: Ensemble

    def __init__(
        self,
        dynamics: Dynamics,
        sensors: Sensors,
        prior: Prior,
        settings: FilterSettings,
        greatest_weights: np.ndarray | None = None,
    ) -> None:
        self.dynamics = replace(dynamics, drifting=bool(prior.drift.any()))
        self.model, self.seed = dynamics.model, dynamics.seed
        self.sensors, self.prior, self.settings = sensors, prior, settings
        self.greatest_weights = (
            np.zeros(len(sensors.keys)) if greatest_weights is None else greatest_weights.copy()
        )
        self.factor = 1.0 if settings.inflation == "adaptive" else settings.inflation
        self.metric = self.model.metric()
        self._move_parameters(prior.sample(self.seed, settings.particles))
        self._start = StartDraws(self.seed, settings.particles, keep=settings.passes > 1)
        self.start_pass(0)

    def start_pass(self, sweep: int) -> None:
        """Restart the state, and carry over the parameters and the draws of the start."""
        self.sweep, self.analyses = sweep, 0
        model, settings = self.model, self.settings
        start = model.initial_state(self.theta, self._start.rewound())
        if rule := rank_rule(settings, len(model.layout.names)):
            hyper = hyper_reduction(model, settings, self.seed)
            self.ensemble = LowRankEnsemble(
                self.dynamics, start, rule, hyper, settings.mean_in_basis, self._share_seen
            )
        else:
            self.ensemble = DenseEnsemble(self.dynamics, start)

    def forecast(self, t: float, dt: float) -> None:
        self.ensemble.forecast(t, dt, self.theta, self.metric)
        if self.dynamics.drifting:
            walk = generator(self.seed, "drift", moment(t)).standard_normal(self.latent.shape)
            self._move_parameters(self.latent + dt**0.5 * self.prior.drift * walk)

    def predict(self) -> Moments:
        return Moments.of(self.sensors.read(self.ensemble.state, self.theta))

    def assimilate(self, prediction: Moments, observation: Observation) -> Update:
        settings, ensemble = self.settings, self.ensemble
        # n passes with n times the variance use the data once in all (ES-MDA).
        tempered = observation.loosened(settings.passes**0.5)
        rng = None
        if settings.variant == "venkf" or settings.rotate:
            rng = generator(self.seed, "analysis", self.sweep, self.analyses)
        update = analyse(self.sensors.comm, prediction, tempered, settings.variant, rng)
        np.maximum(self.greatest_weights, observation.weights, out=self.greatest_weights)
        # Without data, or without spread where the data is, there is nothing to make up for.
        if update.sigma.size:
            spread = ensemble.std() if settings.relaxation else None
            ensemble.update(update)
            centre(anomalies := self.latent.copy("F"))
            latent = self.latent + update.change(anomalies)
            if self._start.values.size:
                self._start.values = self._start.values + update.change(self._start.values)
            if settings.rotate and rng:
                rotate = inflation.rotation(len(latent), rng)
                ensemble.mix(rotate)
                latent, self._start.values = rotate(latent), rotate(self._start.values)
            self._move_parameters(self._inflate(latent, update, spread))
        self.analyses += 1
        return update

    def _inflate(self, latent: np.ndarray, update: Update, spread: np.ndarray | None) -> np.ndarray:
        """Widen the state, and return the widened parameters. Being latent, they keep to bounds."""
        if self.settings.inflation == "adaptive":
            self.factor = inflation.adapted(self.factor, update)
        if self.factor == 1 and spread is None:
            return latent
        mean, after = column_mean(latent), latent.std(axis=0, ddof=1)
        of_state: np.ndarray | float = self.factor
        of_parameters = np.full(len(mean), self.factor)
        if spread is not None:
            share = self.settings.relaxation
            of_state = of_state * inflation.relaxed(spread, self.ensemble.std(), share)
            of_parameters *= inflation.relaxed(self.latent.std(axis=0, ddof=1), after, share)
        self.ensemble.inflate(of_state)
        # A parameter that the data does not inform would otherwise spread without end.
        room = np.maximum(self.prior.spread / np.maximum(after, 1e-300), 1.0)
        return mean + np.minimum(of_parameters, room) * (latent - mean)

    def _share_seen(self, whole: Factors, kept: Factors) -> float:
        """The largest share of a reading's spread that `kept` lacks."""
        full = Moments.of(self.sensors.read(whole, self.theta))
        anomalies = full.anomalies.with_left(full.anomalies.left.copy())
        variance = full.variance()
        remaining = Moments.of(self.sensors.read(kept, self.theta)).anomalies
        lost = Moments(full.mean, difference(anomalies, remaining)).variance()
        precision = self.greatest_weights**2
        shares = lost * precision / (variance * precision + _FAINT**2)
        return self.sensors.comm.allreduce(float(shares.max(initial=0.0)), max) ** 0.5

    def _move_parameters(self, latent: np.ndarray) -> None:
        self.latent, self.theta = latent, self.prior.to_user(latent)
        self.metric.adapt(self.theta)

    def snapshot(self) -> tuple[np.ndarray, dict[str, Any]]:
        """Views of what `restore` needs: an array of local rows, and what all processes share."""
        rows, ensemble = self.ensemble.snapshot()
        return rows, {
            "counts": np.array([self.sweep, self.analyses]),
            "factor": np.array(self.factor),
            "latent": self.latent,
            "start": self._start.values,
            "ensemble": ensemble,
            "metric": self.metric.state(),
        }

    def restore(self, rows: np.ndarray, shared: Mapping[str, Any]) -> None:
        self.sweep, self.analyses = shared["counts"].tolist()[:2]
        self._start.values = shared.get("start", self._start.values)
        self.factor = float(shared["factor"])
        self.latent, self.theta = shared["latent"], self.prior.to_user(shared["latent"])
        self.metric = self.model.metric()
        self.metric.restore(shared.get("metric", {}))
        self.ensemble.restore(rows, shared.get("ensemble", {}))
