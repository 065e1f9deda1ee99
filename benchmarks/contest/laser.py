"""A laser crosses a steel sheet that radiates, and whose conductivity rises with temperature."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, exp, grad

import dlr_hpc
from contest.loops import Recipe, Transient

CELLS = {"full": 90, "coarse": 30, "tiny": 10}
PRIORS = {
    "conductivity": {"median": 20.0, "factor": 2},
    "slope": {"median": 0.5, "factor": 3},
    "emissivity": {"median": 0.4, "factor": 2},
    "absorbed": {"median": 0.5, "factor": 2},
}
TRUE = [15.0, 0.8, 0.6, 0.7]
PLACES = [(0.012, 0.01), (0.02, 0.01), (0.028, 0.01), (0.02, 0.014), (0.016, 0.006), (0.024, 0.016)]
TIMES, NOISE = 0.5 * np.arange(1, 21), {f"T{i}": 2.0 for i in range(len(PLACES))}
TARGET = 8, "runs"

SCHEMES = "BDF2", "trapezoid"
# The fewest steps that move a mean by under 0.1 std; BDF2 takes 112. A tolerance from 3 to 30 K
# changes neither that nor the time. MUMPS is slower.
PLAIN = Recipe("LU", "trapezoid", steps=58, tolerance=10.0)


def space(comm, cells):
    sheet = mesh.create_rectangle(comm, [[0, 0], [0.04, 0.02]], [2 * cells, cells])
    return fem.functionspace(sheet, ("Lagrange", 1))


def residual(T, rate, v, t, conductivity, slope, emissivity, absorbed):
    x, y = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    spot = exp(-((x - 0.01 - 0.002 * t) ** 2 + (y - 0.01) ** 2) / (2 * 0.002**2))
    beam = absorbed * 40 / (2 * np.pi * 0.002**2) * spot
    loss = 2 * emissivity * 5.67e-8 * (T**4 - 300.0**4)
    flux = conductivity * (1 + slope * (T - 300) / 1000) * grad(T)
    return (3.9e6 * rate * v + dot(flux, grad(v)) + (loss - beam) / 1e-3 * v) * ufl.dx(degree=2)


def model(comm, cells):
    model = dlr_hpc.WeakForm(space(comm, cells))
    parameters = [model.parameter(name, **prior) for name, prior in PRIORS.items()]
    model.equation(residual(model.u, model.u_t, model.v, model.t, *parameters))
    model.initial(300.0)
    for (name, std), place in zip(NOISE.items(), PLACES, strict=True):
        model.sensor(name, at=place, std=std)
    return model


def loop(comm, cells):
    return Transient(space(comm, cells), residual, len(PRIORS), TIMES, PLACES, start=300.0)
