"""The CFL limit on the step, from an estimate of the pulse made before the run."""

import math

import numpy as np

from dlr_hpc.errors import InputError, ParticleError
from dlr_hpc.models.arteries.grid import Grid
from dlr_hpc.models.arteries.inlets import AreaSeries, one_cycle
from dlr_hpc.models.arteries.network import Network, Vessel
from dlr_hpc.models.arteries.parameters import Parameters

# Forward Euler diminishes total variation up to 1 / (1 + 1.21/2), 1.21 being van Albada's peak.
EULER_COURANT = 0.62
PREDICTOR_COURANT = 1.0


def _resistance(vessel: Vessel, density: float) -> float:
    """Of the vessel's outlet, to a steady flow."""
    outlet = vessel.outlet
    if outlet is None or outlet.reflection == 1:
        return math.inf
    if outlet.kind == "windkessel":
        return outlet.proximal + outlet.distal
    share = (1 + outlet.reflection) / (1 - outlet.reflection)
    return max(share, 1e-6) * vessel.impedance(1.0, density)


def peripheral_resistance(network: Network) -> float:
    """Of all outlets side by side; 0 for a closed network, which has no steady flow."""
    conductance = sum(1 / _resistance(vessel, network.density) for vessel in network.vessels)
    return 1 / conductance if conductance else 0.0


def settling_time(network: Network) -> float:
    """The time constant with which the mean pressure nears its periodic value."""
    compliance = 0.0
    for vessel in network.vessels:
        root, beta = vessel.wall(0.5)
        compliance += float(2 * root / beta) * vessel.length
        if (outlet := vessel.outlet) and outlet.kind == "windkessel":
            compliance += outlet.compliance * outlet.distal / (outlet.proximal + outlet.distal)
    return peripheral_resistance(network) * compliance


def expected_pulse(network: Network) -> tuple[float, float]:
    """Rough values of the highest pressure, and of the pressure's swing."""
    values, root = one_cycle(network.inlet), network.root
    if isinstance(network.inlet, AreaSeries):
        rest, beta = root.wall(0.0)
        pressure = beta * (np.sqrt(values) - rest)
        return root.external_pressure + float(pressure.max()), float(np.abs(pressure).max())
    swing = root.impedance(0.0, network.density) * float(np.abs(values).max())
    venous = max(
        (
            v.outlet.venous_pressure if v.outlet.kind == "windkessel" else v.external_pressure
            for v in network.vessels
            if v.outlet
        ),
        default=root.external_pressure,
    )
    return venous + peripheral_resistance(network) * float(values.mean()) + swing, swing


class StepLimit:
    """The step at which the fastest wave in each vessel crosses `courant` cells."""

    def __init__(self, grid: Grid, courant: float) -> None:
        network = self._network = grid.network
        walls = [vessel.wall(np.linspace(0, 1, 5)) for vessel in network.vessels]
        peak, swing = expected_pulse(network)
        external = np.array([vessel.external_pressure for vessel in network.vessels])
        # c² is c₀² + (p − Pext)/2ρ, and a wave of pressure Δp moves the blood at Δp/ρc.
        self._at_rest = np.array([np.max(s * beta) for s, beta in walls]) / (2 * network.density)
        self._inflation = np.maximum(peak - external, 0) / (2 * network.density)
        speed = np.sqrt(self._at_rest + self._inflation)
        self._velocity = np.minimum(swing / (network.density * speed), speed)
        self._speed = speed + self._velocity
        self._sizes, self._courant = grid.sizes, courant
        self._steps = courant * grid.sizes / self._speed
        # Friction is explicit too, and in the narrowest vessels it acts faster than the waves.
        rates = [v.friction / (np.pi * min(v.radii) ** 2) for v in network.vessels]
        self._friction_steps = 1 / np.maximum(rates, 1e-30)
        self.largest = float(min(self._steps.min(), self._friction_steps.min()))

    def check(self, step: float) -> None:
        if step <= self.largest:
            return
        index = int(np.minimum(self._steps, self._friction_steps).argmin())
        if self._friction_steps[index] < self._steps[index]:
            limit, cause = "stability", "friction stops the flow within that time"
        else:
            size = 1e3 * self._sizes[index]
            limit, cause = (
                "CFL",
                f"waves of {self._speed[index]:.3g} m/s cross cells of {size:.3g} mm",
            )
        raise InputError(
            f"a step of {step:g} s is past the {limit} limit of {self.largest:.3g} s in "
            f"{self._network.title(index)}, where {cause}. Set time.step to "
            f"{round_down(0.9 * self.largest):g} or less.",
            "time.step",
        )

    def stiffest(self, vessel: int, step: float) -> float:
        """The factor on a vessel's β that brings it to the limit."""
        speed = self._courant * self._sizes[vessel] / step - self._velocity[vessel]
        return float((speed**2 - self._inflation[vessel]) / self._at_rest[vessel])


def round_down(value: float) -> float:
    """To two digits."""
    exponent = math.floor(math.log10(value)) - 1
    return float(f"{math.floor(value / 10**exponent + 1e-9)}e{exponent}")


class ParticleLimits:
    """The values of each parameter that make sense, and that a step can bear."""

    def __init__(self, network: Network, parameters: Parameters, limit: StepLimit) -> None:
        self._network, self._parameters, self._limit = network, parameters.columns, limit
        self._least, self._most = np.zeros(len(self._parameters)), np.empty(len(self._parameters))
        self._step = math.nan

    def _fit(self, step: float) -> None:
        limit, self._step = self._limit, step
        limit.check(step)
        for column, parameter in enumerate(self._parameters):
            bounds = (-1.0, 1.0) if parameter.target == "reflection" else (0.0, math.inf)
            if parameter.target == "stiffness":
                stiffest = limit.stiffest(parameter.vessel, step) * (1 + 1e-12)
                bounds = (np.finfo(float).tiny, stiffest * parameter.nominal)
            self._least[column], self._most[column] = bounds

    def check(self, theta: np.ndarray, step: float) -> None:
        if step != self._step:
            self._fit(step)
        allowed = (theta >= self._least) & (theta <= self._most)
        if allowed.all():
            return
        particle, column = map(int, np.argwhere(~allowed)[0])
        parameter, value = self._parameters[column], theta[particle, column]
        title, key = self._network.title(parameter.vessel), f"parameters.{parameter.name}"
        if parameter.target == "reflection":
            problem = f"is outside -1 to 1 at the outlet of {title}. Set {key}.lower and .upper"
        elif value > self._most[column]:
            problem = (
                f"puts the step of {self._step:g} s past the CFL limit in {title}. Lower "
                f"time.step, or set {key}.upper to {round_down(self._most[column]):g} or less"
            )
        else:
            problem = f'must be positive in {title}. Set {key}.distribution = "lognormal"'
        raise ParticleError(
            f"{parameter.name} = {value:.4g}, of particle {{particle}}, {problem}.", particle
        )
