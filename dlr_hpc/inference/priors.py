"""Priors and bounds. The filter updates a latent Gaussian variable that maps into the bounds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, ndtri

from dlr_hpc.draws import generator
from dlr_hpc.errors import InputError
from dlr_hpc.settings import ParameterSettings


@dataclass(frozen=True)
class Bounds:
    """The map from the real line onto an interval: identity, exponential or logistic."""

    lower: float | None
    upper: float | None

    def to_user(self, latent: np.ndarray) -> np.ndarray:
        if self.lower is None:
            return latent if self.upper is None else self.upper - np.exp(-latent)
        if self.upper is None:
            return self.lower + np.exp(latent)
        return self.lower + (self.upper - self.lower) * expit(latent)

    def hold(self, value: float) -> bool:
        return (self.lower is None or value > self.lower) and (
            self.upper is None or value < self.upper
        )

    def latent_moments(self, mean: float, std: float) -> tuple[float, float]:
        """The latent Gaussian whose image has this mean and standard deviation."""
        if self.lower is not None and self.upper is not None:
            width = self.upper - self.lower
            return _logit_normal((mean - self.lower) / width, std / width)
        if self.lower is not None:
            return _log_normal(mean - self.lower, std)
        if self.upper is not None:
            centre, spread = _log_normal(self.upper - mean, std)
            return -centre, spread
        return mean, std


def _log_normal(mean: float, std: float) -> tuple[float, float]:
    variance = np.log1p((std / mean) ** 2)
    return np.log(mean) - variance / 2, np.sqrt(variance)


def _logit_normal(mean: float, std: float) -> tuple[float, float]:
    """No closed form exists, so the moments are matched by quadrature."""
    from scipy.optimize import brentq  # slow to import, and seldom needed

    nodes = np.linspace(-9, 9, 1801)
    weights = np.exp(-(nodes**2) / 2)
    weights /= weights.sum()

    def centre_for(spread: float) -> float:
        reach = abs(logit(mean)) + 10 * spread + 1
        return brentq(lambda c: weights @ expit(c + spread * nodes) - mean, -reach, reach)

    def excess(log_spread: float) -> float:
        spread = np.exp(log_spread)
        values = expit(centre_for(spread) + spread * nodes)
        return np.sqrt(weights @ (values - mean) ** 2) - std

    widest = np.log(50.0)
    if excess(widest) <= 0:
        raise ValueError("too wide for its bounds")
    spread = np.exp(brentq(excess, np.log(std), widest))
    return centre_for(spread), spread


def _bounds(settings: ParameterSettings) -> Bounds:
    positive = settings.lower is None and settings.distribution == "lognormal"
    return Bounds(0.0 if positive else settings.lower, settings.upper)


class Prior:
    """Independent priors, one for each column of θ, all with a mean and a standard deviation."""

    def __init__(self, parameters: Mapping[str, ParameterSettings]) -> None:
        self.names = tuple(parameters)
        self.bounds = [_bounds(settings) for settings in parameters.values()]
        moments = [_latent_moments(name, settings) for name, settings in parameters.items()]
        self.centre, self.spread = np.array(moments).reshape(-1, 2).T
        # A random walk of the latent value, at the rate asked for where the prior is.
        rates = [settings.drift / (settings.std or 1) for settings in parameters.values()]
        self.drift = self.spread * rates
        self._bounded = [j for j, b in enumerate(self.bounds) if b != Bounds(None, None)]

    def sample(self, seed: int, particles: int, purpose: str = "prior") -> np.ndarray:
        """Latent parameters, (P, n). Each parameter has its own stream, named after it."""
        draws = np.empty((particles, len(self.names)))
        for j, name in enumerate(self.names):
            draws[:, j] = generator(seed, f"{purpose} {name}").standard_normal(particles)
        return self.centre + self.spread * draws

    @property
    def free(self) -> np.ndarray:
        """Marks the parameters that are not fixed."""
        return self.spread > 0

    def from_standard(self, standard: np.ndarray) -> np.ndarray:
        """Latent parameters, (P, n), from independent standard normal ones, (P, free)."""
        return self.centre + self.spread * standard

    def to_standard(self, latent: np.ndarray) -> np.ndarray:
        return (latent - self.centre) / self.spread

    def to_user(self, latent: np.ndarray) -> np.ndarray:
        theta = latent.copy("F")
        for j in self._bounded:
            theta[:, j] = self.bounds[j].to_user(latent[:, j])
        theta.setflags(write=False)  # so that models may keep what they derive from it
        return theta

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return self.to_user(self.centre + self.spread * ndtri(levels)[:, None])


def _latent_moments(name: str, settings: ParameterSettings) -> tuple[float, float]:
    if settings.mean is None or settings.std is None:
        raise InputError("give this parameter a mean and a std.", f"parameters.{name}")
    try:
        return _bounds(settings).latent_moments(settings.mean, settings.std)
    except ValueError:
        raise InputError(
            f"no prior within the bounds has a std of {settings.std:g}. Lower it, or widen them.",
            f"parameters.{name}.std",
        ) from None


def with_centre(name: str, settings: ParameterSettings, seed: int) -> ParameterSettings:
    """Without a mean, the prior is centred a random standard deviation away from the truth."""
    if settings.mean is not None or settings.true is None or settings.std is None:
        return settings
    draws = settings.true + settings.std * generator(seed, f"centre {name}").standard_normal(100)
    bounds = _bounds(settings)
    # A centre next to a bound would leave the prior no room for its spread.
    roomy = (c for c in draws if bounds.hold(c - settings.std) and bounds.hold(c + settings.std))
    return replace(settings, mean=float(next(roomy, settings.true)))


def with_truth(name: str, settings: ParameterSettings, seed: int) -> ParameterSettings:
    """Without a truth, a twin experiment draws one from the prior."""
    if settings.true is not None:
        return settings
    prior = Prior({name: settings})
    return replace(settings, true=float(prior.to_user(prior.sample(seed, 1, "truth"))[0, 0]))
