"""A pulse heats a spot on top of a cube, whose conductivity rises with temperature."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, exp, grad

import dlr_hpc
from contest.loops import Recipe, Transient

CELLS = {"full": 46, "coarse": 14, "tiny": 4}
PRIORS = {
    "conductivity": {"median": 0.1, "factor": 4},
    "slope": {"median": 0.5, "factor": 4},
    "capacity": {"median": 1.0, "factor": 3},
}
TRUE = [0.22, 1.1, 0.55]
PLACES = [(x, y, z) for x, y in [(0.4, 0.45), (0.7, 0.5), (0.2, 0.85)] for z in (1.0, 0.8, 0.5)]
TIMES, NOISE = 0.05 * np.arange(1, 21), {f"T{i}": 0.02 for i in range(len(PLACES))}
TARGET = 0.5, "least squares"
CHECKS = 2

SCHEMES = "BDF2", "trapezoid"
# These move a mean by under 0.1 std. Fewer steps save no solve and add a Jacobian, three times the
# tolerance moves a mean by 0.2, and BDF2 takes 39 steps. Multigrid takes a third longer than ILU.
PLAIN = Recipe("ILU", "trapezoid", steps=18, tolerance=0.009)


def space(comm, cells):
    return fem.functionspace(mesh.create_unit_cube(comm, cells, cells, cells), ("Lagrange", 1))


def bottom(x):
    return np.isclose(x[2], 0)


def residual(T, rate, v, t, conductivity, slope, capacity):
    x, y, z = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    spot = exp(-((x - 0.4) ** 2 + (y - 0.45) ** 2 + (z - 1) ** 2) / 0.05)
    heating = 4 * (t / 0.5) ** 2 * exp(2 - t / 0.25) * spot
    flux = conductivity * (1 + slope * T) * grad(T)
    inside = capacity * rate * v + dot(flux, grad(v))
    return inside * ufl.dx(degree=2) - heating * v * ufl.ds(degree=2)


def model(comm, cells):
    model = dlr_hpc.WeakForm(space(comm, cells))
    parameters = [model.parameter(name, **prior) for name, prior in PRIORS.items()]
    model.equation(residual(model.u, model.u_t, model.v, model.t, *parameters))
    model.dirichlet(0.0, on=bottom)
    for (name, std), place in zip(NOISE.items(), PLACES, strict=True):
        model.sensor(name, at=place, std=std)
    return model


def loop(comm, cells):
    V = space(comm, cells)
    held = fem.locate_dofs_geometrical(V, bottom)
    return Transient(V, residual, len(PRIORS), TIMES, PLACES, start=0.0, held=held)
