"""Predators spread from a corner into their prey, and feed at a rate that saturates."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import dlr_hpc
from contest.loops import Recipe, Transient

CELLS = {"full": 64, "coarse": 24, "tiny": 6}
PRIORS = {
    "diffusivity": {"median": 0.005, "factor": 4},
    "growth": {"median": 1.0, "factor": 3},
    "attack": {"median": 2.0, "factor": 2},
    "death": {"median": 0.5, "factor": 3},
}
TRUE = [0.011, 0.55, 2.9, 0.9]
PLACES = [(0.1, 0.15), (0.45, 0.2), (0.3, 0.55), (0.7, 0.6), (0.9, 0.15)]
SPECIES = "prey", "predators"
TIMES = 0.25 * np.arange(1, 25)
NOISE = {f"{species}{i}": 0.02 for i in range(len(PLACES)) for species in SPECIES}
TARGET = 0.6, "least squares"

SCHEMES = "BDF2", "trapezoid"
# The fewest steps that move a mean by under 0.1 std; BDF2 takes over 120. A tolerance from
# 0.01 to 0.1 changes neither that nor the time. MUMPS is slower.
PLAIN = Recipe("LU", "trapezoid", steps=74, tolerance=0.03)


def space(comm, cells):
    return fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1, (2,)))


def prey_at_first(x):
    return 0.8 + 0.15 * np.cos(np.pi * x[0]) * np.cos(2 * np.pi * x[1])


def predators_at_first(x):
    return 0.4 * np.exp(-(x[0] ** 2 + x[1] ** 2) / 0.1)


def residual(u, rate, v, t, diffusivity, growth, attack, death):
    prey, predators = u[0], u[1]
    eaten = attack * prey * predators / (0.5 + prey)
    gains = ufl.as_vector([growth * prey * (1 - prey) - eaten, eaten - death * predators])
    spread = 0.004 * dot(grad(prey), grad(v[0])) + diffusivity * dot(grad(predators), grad(v[1]))
    return (dot(rate - gains, v) + spread) * ufl.dx(degree=2)


def model(comm, cells):
    model = dlr_hpc.WeakForm(space(comm, cells), names=list(SPECIES))
    parameters = [model.parameter(name, **prior) for name, prior in PRIORS.items()]
    model.equation(residual(model.u, model.u_t, model.v, model.t, *parameters))
    model.initial([prey_at_first, predators_at_first])
    for i, place in enumerate(PLACES):
        for species in SPECIES:
            model.sensor(f"{species}{i}", at=place, quantity=species, std=NOISE[f"{species}{i}"])
    return model


def loop(comm, cells):
    V = space(comm, cells)
    x = V.tabulate_dof_coordinates().T
    start = np.column_stack([prey_at_first(x), predators_at_first(x)]).ravel()
    return Transient(V, residual, len(PRIORS), TIMES, PLACES, start)
