"""Steady Navier-Stokes flow past a porous plug in a channel, with Taylor-Hood elements."""

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner

import dlr_hpc
from contest.loops import Newton, Recipe, probes

CELLS = {"full": 20, "coarse": 10, "tiny": 4}
PRIORS = {
    "viscosity": {"median": 0.02, "factor": 4},
    "speed": {"median": 0.7, "factor": 2},
    "drag": {"median": 10.0, "factor": 5},
}
TRUE = [0.009, 1.05, 28.0]
PLACES = [(x, y) for x in (0.5, 1.2, 1.7, 2.4) for y in (0.2, 0.45, 0.75)]
TAPS = [(0.2, 0.0), (0.9, 1.0), (1.5, 0.0)]
VELOCITIES = {f"{axis}{i}": (axis, at) for i, at in enumerate(PLACES) for axis in "xy"}
PRESSURES = {f"p{i}": at for i, at in enumerate(TAPS)}
TIMES, NOISE = None, dict.fromkeys([*VELOCITIES, *PRESSURES], 0.01)
TARGET = 0.6, "least squares"

# This tolerance moves a mean by 0.03 std, and 0.1 saves no iteration. PETSc's own LU cannot pivot.
PLAIN = Recipe("MUMPS LU", tolerance=0.03)


def space(comm, cells):
    channel = mesh.create_rectangle(comm, [[0, 0], [3, 1]], [3 * cells, cells])
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    return fem.functionspace(channel, basix.ufl.mixed_element([velocity, pressure]))


def all_but_outlet(x):
    return np.isclose(x[0] * x[1] * (1 - x[1]), 0)


def profile(x):
    return 4 * x[1] * (1 - x[1])


def residual(state, test, viscosity, drag):
    (u, p), (v, q) = ufl.split(state), ufl.split(test)
    x, y = ufl.SpatialCoordinate(state.function_space.mesh)
    plug = drag * ufl.exp(-((x - 0.9) ** 2 + (y - 0.4) ** 2) / 0.03)
    momentum = dot(grad(u) * u + plug * u, v) + viscosity * inner(grad(u), grad(v))
    return (momentum - p * div(v) - q * div(u)) * ufl.dx(degree=4)


def model(comm, cells):
    W = space(comm, cells)
    model = dlr_hpc.WeakForm(W, names=["velocity", "pressure"])
    viscosity, speed, drag = (model.parameter(name, **prior) for name, prior in PRIORS.items())
    model.equation(residual(model.u, model.v, viscosity, drag))
    undisturbed = [speed * profile(ufl.SpatialCoordinate(W.mesh)), 0.0]
    model.initial(undisturbed, variable="velocity")
    model.dirichlet(undisturbed, on=all_but_outlet, variable="velocity")
    for name, (axis, place) in VELOCITIES.items():
        model.sensor(name, at=place, quantity=f"velocity_{axis}", std=NOISE[name])
    for name, place in PRESSURES.items():
        model.sensor(name, at=place, quantity="pressure", std=NOISE[name])
    return model


def loop(comm, cells):
    W = space(comm, cells)
    w, numbers, V = fem.Function(W), fem.Constant(W.mesh, np.zeros(2)), W.sub(0).collapse()[0]
    held = fem.locate_dofs_geometrical((W.sub(0), V), all_but_outlet)[0]
    newton = Newton(residual(w, ufl.TestFunction(W), *numbers), w, held)
    H = scipy.sparse.vstack([probes(w.sub(0), PLACES), probes(w.sub(1), TAPS)])
    w.sub(0).interpolate(lambda x: np.array([profile(x), 0 * x[0]]))
    undisturbed = w.x.array.copy()

    def run(theta, recipe):
        viscosity, speed, drag = theta
        numbers.value[:], w.x.array[:], newton.stale = (viscosity, drag), speed * undisturbed, True
        newton(recipe)
        return comm.allreduce(H @ w.x.array)

    return run
