"""Closed forms. Each gives its example's readings, (times, sensors)."""

import numpy as np
from scipy.optimize import brentq

_TERMS = 200


def taylor_green(times, viscosity):
    decay = np.exp(-2 * np.pi**2 * viscosity * times)
    return np.c_[0.5**0.5 * decay, -0.5 * decay**2]


def mandel(times, permeability, stiffness, width=1.0, height=0.1, load=1e5, poisson=0.2):
    """For incompressible grains and water (Mandel 1953; Cheng and Detournay 1988)."""
    ratio = (1 - poisson) / (0.5 - poisson)
    roots = np.array(
        [
            brentq(lambda a: np.sin(a) - ratio * a * np.cos(a), n * np.pi + 1e-6, (n + 0.5) * np.pi)
            for n in range(_TERMS)
        ]
    )
    consolidation = permeability / 1e-3 * stiffness * ratio
    terms = np.exp(-np.outer(times, roots**2) * consolidation / width**2)
    terms *= np.sin(roots) / (roots - np.sin(roots) * np.cos(roots))
    strain = load / stiffness * ((1 - poisson) / 2 - 0.5 * terms @ np.cos(roots))
    return np.c_[load * terms @ (1 - np.cos(roots)), height * strain]


def vibrating_bar(times, modulus, damping, density=2700.0, stretch=1e-5, push=0.02):
    """Each mode is a damped oscillator. At the tip, the first is 1 and the second −1."""
    natural = np.pi / 2 * np.array([1, 3]) * (modulus / density) ** 0.5
    frequency = np.sqrt(natural**2 - damping**2 / 4)
    (_, cos2), (sin1, sin2) = (f(np.outer(frequency, times)) for f in (np.cos, np.sin))
    first = -stretch * natural[0] ** 2 / frequency[0] * sin1
    second = push * (cos2 - damping / 2 / frequency[1] * sin2)
    return (np.exp(-damping / 2 * times) * (first - second))[:, None]


def infiltration(times, conductivity, alpha, dry=0.06, saturated=0.40, rain=0.005):
    """In Gardner's soil, exp(αh) obeys a linear equation (Srivastava and Yeh 1991)."""
    depth, flux = alpha, rain / conductivity
    angles = (
        brentq(lambda a: np.sin(a) + 2 * a / depth * np.cos(a), (n + 0.5) * np.pi, (n + 1) * np.pi)
        for n in range(_TERMS)
    )
    roots = np.fromiter(angles, float) / depth
    elapsed = alpha * conductivity * times / (saturated - dry)
    terms = np.exp(-np.outer(elapsed, roots**2 + 0.25))
    terms *= 4 * flux * np.sin(roots * depth) / (1 + depth / 2 + 2 * roots**2 * depth)

    def wetness(z):
        transient = np.exp(alpha * (1 - z) / 2) * (terms @ np.sin(np.outer(roots, alpha * z)))
        return flux + (1 - flux) * np.exp(-alpha * z) - transient

    points, weights = np.polynomial.legendre.leggauss(200)
    water = dry + (saturated - dry) * wetness((points + 1) / 2) @ weights / 2
    return np.c_[np.log(wetness(np.array([0.5, 0.75]))) / alpha, water]


def cylinder(times, viscosity, inflow):
    """Schäfer and Turek's drag, lift and drop in pressure, as refined by Nabh (1998)."""
    assert (viscosity, inflow) == (1e-3, 0.3)
    return np.array([[5.5795, 0.010619, 0.11752]])
