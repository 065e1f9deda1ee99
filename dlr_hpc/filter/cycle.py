"""The ensemble Kalman filter: one cycle for every variant, at full order and at low rank."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dlr_hpc.draws import generator
from dlr_hpc.filter.analysis import Observation, Prediction, analyse, column_mean
from dlr_hpc.filter.ensemble import DenseEnsemble, Ensemble
from dlr_hpc.filter.hyper_reduction import hyper_reduction
from dlr_hpc.filter.low_rank import LowRankEnsemble
from dlr_hpc.filter.parameters import Prior
from dlr_hpc.filter.rank import rank_rule
from dlr_hpc.models.protocol import Model, Sensors
from dlr_hpc.settings import FilterSettings


class Cycle:
    """The particles' states and parameters, and the two steps that move them. All is collective.

    Attributes:
        latent: the parameters as the analysis updates them, (P, n).
        theta: the same in the user's units, within their bounds.
        sweep: the pass through the data, from 0.
        analyses: how many this pass has made.
    """

    ensemble: Ensemble

    def __init__(
        self, model: Model, sensors: Sensors, prior: Prior, settings: FilterSettings, seed: int
    ) -> None:
        self.model, self.sensors, self.prior = model, sensors, prior
        self.settings, self.seed = settings, seed
        self.metric = model.metric()
        self.move_parameters(prior.sample(seed, settings.particles))
        self.start_pass(0)

    def start_pass(self, sweep: int) -> None:
        """Restart the state, and carry the parameters over."""
        self.sweep, self.analyses = sweep, 0
        model, settings = self.model, self.settings
        start = model.initial_state(self.theta, generator(self.seed, "initial state"))
        rule = rank_rule(settings)
        if rule is None:
            self.ensemble = DenseEnsemble(model, start)
        else:
            hyper = hyper_reduction(model, settings, self.seed)
            self.ensemble = LowRankEnsemble(model, start, rule, hyper, settings.mean_in_basis)

    def forecast(self, t: float, dt: float) -> None:
        self.ensemble.forecast(t, dt, self.theta, self.metric)

    def predict(self) -> Prediction:
        return Prediction.of(self.sensors.read(self.ensemble.state, self.theta))

    def assimilate(self, prediction: Prediction, observation: Observation) -> None:
        settings = self.settings
        # n passes with n times the variance use the data once in all (ES-MDA).
        tempered = Observation(observation.values, observation.weights / settings.passes**0.5)
        rng = None
        if settings.variant == "venkf":
            rng = generator(self.seed, "analysis", self.sweep, self.analyses)
        update = analyse(self.sensors.comm, prediction, tempered, settings.variant, rng)
        self.ensemble.update(update)
        self.move_parameters(self.latent + update.change(self.latent - column_mean(self.latent)))
        self.analyses += 1

    def move_parameters(self, latent: np.ndarray) -> None:
        self.latent, self.theta = latent, self.prior.to_user(latent)
        self.metric.adapt(self.theta)

    def snapshot(self) -> tuple[np.ndarray, dict[str, Any]]:
        """Views of what `restore` needs: an array of local rows, and what all processes share."""
        rows, ensemble = self.ensemble.snapshot()
        counters = {"sweep": np.array(self.sweep), "analyses": np.array(self.analyses)}
        parts = {"latent": self.latent, "ensemble": ensemble, "metric": self.metric.state()}
        return rows, counters | parts

    def restore(self, rows: np.ndarray, shared: Mapping[str, Any]) -> None:
        self.sweep, self.analyses = int(shared["sweep"]), int(shared["analyses"])
        self.latent, self.theta = shared["latent"], self.prior.to_user(shared["latent"])
        self.metric = self.model.metric()
        self.metric.restore(shared["metric"])
        self.ensemble.restore(rows, shared["ensemble"])
