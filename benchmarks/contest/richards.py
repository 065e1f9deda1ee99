"""Water soaks from a furrow into a metre of loam: Richards' equation with van Genuchten's curves.

Lengths are in metres and times in hours. Tensiometers read the head.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import dlr_hpc
from contest.loops import Newton, Recipe, march, probes

CELLS = {"full": 122, "coarse": 32, "tiny": 10}
PRIORS = {
    "conductivity": {"median": 0.02, "factor": 4},
    "alpha": {"median": 2.5, "factor": 2},
    "n_less_1": {"median": 0.6, "factor": 2},
}
TRUE = [0.045, 1.7, 0.9]
PLACES = [(0.1, 0.9), (0.1, 0.75), (0.1, 0.55), (0.35, 0.9), (0.35, 0.7), (0.55, 0.85)]
TIMES, NOISE = 0.5 * np.arange(1, 25), {f"h{i}": 0.01 for i in range(len(PLACES))}
TARGET = 0.5, "least squares"

SCHEMES = "BDF2", "trapezoid"
# These move a mean by 0.1 std; BDF2 takes 95 steps. A tolerance of 0.01 is no faster, and its noise
# costs least squares more runs.
PLAIN = Recipe("LU", "trapezoid", steps=72, tolerance=0.003)

dx = ufl.dx(degree=2)


def space(comm, cells):
    return fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1))


def furrow(x):
    return np.isclose(x[1], 1) & (x[0] < 0.248)


def at_rest(x):
    return -0.2 - x[1]


def wetting(t, exp):
    return -0.15 - 1.05 * exp(-t)


def soil(h, v, conductivity, alpha, n_less_1):
    """The water that can drain, and the flux's term."""
    n = 1 + n_less_1
    suction = alpha * ufl.max_value(-h, 1e-6)
    power = suction**n
    saturation = (1 + power) ** (-n_less_1 / n)
    K = conductivity * ufl.sqrt(saturation) * (1 - power / suction * saturation) ** 2
    return 0.35 * saturation, K * dot(grad(h) + ufl.as_vector([0, 1]), grad(v))


def model(comm, cells):
    model = dlr_hpc.WeakForm(space(comm, cells))
    parameters = [model.parameter(name, **prior) for name, prior in PRIORS.items()]
    water, flux = soil(model.u, model.v, *parameters)
    model.equation((model.rate(water) * model.v + flux) * dx)
    model.initial(at_rest)
    model.dirichlet(wetting(model.t, ufl.exp), on=furrow)
    for (name, std), place in zip(NOISE.items(), PLACES, strict=True):
        model.sensor(name, at=place, std=std)
    return model


def loop(comm, cells):
    V = space(comm, cells)
    h, v, numbers = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, np.zeros(4))
    rate, *parameters = numbers
    (water, flux), held = soil(h, v, *parameters), fem.locate_dofs_geometrical(V, furrow)
    newton, content = Newton((rate * water * v + flux) * dx, h, held), fem.form(water * v * dx)
    H, start = probes(h, PLACES), at_rest(V.tabulate_dof_coordinates().T)

    def stored(state):
        h.x.array[:] = state
        return fem.assemble_vector(content).array

    def run(theta, recipe):
        def solve(t, shift, past, guess):
            newton.stale |= shift != numbers.value[0]
            numbers.value[0], h.x.array[:] = shift, guess
            h.x.array[held] = wetting(t, np.exp)
            newton(recipe, shift * past)
            return h.x.array.copy()

        numbers.value[:] = 0, *theta
        return comm.allreduce(march(recipe, TIMES, start, solve, H.dot, stored))

    return run
