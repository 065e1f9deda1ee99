"""The pumping test of Oude Korendijk (Kruseman and de Ridder 1970), in metres and minutes."""

import numpy as np
from scipy.special import exp1

from dlr_hpc import WeakForm

# isort: split
import ufl
from dolfinx import fem, mesh

DAY = 1440.0
PUMPED = 788 / DAY
WELLS = {"h30": 30.0, "h90": 90.0}


def lognormal(median, factor):
    """The prior with this median, and this factor at two standard deviations."""
    sigma = np.log(factor) / 2
    mean = median * np.exp(sigma**2 / 2)
    return {"mean": mean, "std": mean * np.sqrt(np.expm1(sigma**2)), "lower": 0}


def graded_line(comm, inner, outer, cells):
    line = mesh.create_unit_interval(comm, cells)
    line.geometry.x[:, 0] = inner * (outer / inner) ** line.geometry.x[:, 0]
    return line


def korendijk(comm, std=0.05):
    line = graded_line(comm, 0.2, 5e4, 90)
    model = WeakForm(fem.functionspace(line, ("Lagrange", 2)))
    h, v, r = model.u, model.v, ufl.SpatialCoordinate(line)[0]
    T, S = model.parameter("T", **lognormal(200, 10)), model.parameter("S", **lognormal(1e-4, 10))
    model.equation(
        (S * model.u_t * v + T / DAY * h.dx(0) * v.dx(0)) * r * ufl.dx
        + ufl.conditional(r < 1, PUMPED / (2 * np.pi), 0) * v * ufl.ds
    )
    for name, distance in WELLS.items():
        model.sensor(name, at=[distance], std=std)
    return model


def theis(T, S, r, t):
    return -PUMPED * DAY / (4 * np.pi * T) * exp1(r**2 * S * DAY / (4 * T * t))
