"""A clamped neo-Hookean sheet with a stiffer patch is stretched by half, in five loads.

A camera follows 320 points, and a load cell reads the force.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dlr_hpc
from contest.loops import Newton, Recipe, extrapolated, probes

CELLS = {"full": 90, "coarse": 24, "tiny": 5}
PRIORS = {
    "shear": {"median": 1.0, "factor": 5},
    "lame": {"median": 2.0, "factor": 5},
    "patch": {"median": 1.0, "factor": 4},
}
TRUE = [0.4, 5.0, 2.5]
PLACES = [(x, y) for x in np.linspace(0.06, 0.94, 20) for y in np.linspace(0.04, 0.96, 16)]
TIMES, STRETCH = np.arange(1.0, 6.0), 0.1
NOISE = {f"{axis}{i}": 0.002 for i in range(len(PLACES)) for axis in "xy"} | {"force": 0.005}
TARGET = 10, "runs"

# This tolerance moves a mean by 0.04 std, and twice as much by 0.2. PETSc's own factors are slower.
PLAIN = Recipe("MUMPS Cholesky", tolerance=1e-3)

dx = ufl.dx(degree=2)


def space(comm, cells):
    return fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1, (2,)))


def clamped(x):
    return np.isclose(x[0] * (1 - x[0]), 0)


def stress(u, shear, lame, patch):
    x, y = ufl.SpatialCoordinate(u.function_space.mesh)
    mu = shear * (1 + patch * ufl.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / 0.03))
    F = ufl.Identity(2) + grad(u)
    return mu * F + (lame * ufl.ln(ufl.det(F)) - mu) * ufl.inv(F).T


def model(comm, cells):
    V = space(comm, cells)
    model = dlr_hpc.WeakForm(V, names=["u"])
    P = stress(model.u, *(model.parameter(name, **prior) for name, prior in PRIORS.items()))
    model.equation(inner(P, grad(model.v)) * dx)
    model.dirichlet([STRETCH * model.t * ufl.SpatialCoordinate(V.mesh)[0], 0.0], on=clamped)
    for i, place in enumerate(PLACES):
        for axis in "xy":
            model.sensor(f"{axis}{i}", at=place, quantity=f"u_{axis}", std=NOISE[f"{axis}{i}"])
    # In equilibrium each cross-section carries the clamp's force, and the length is 1.
    model.sensor("force", P[0, 0] * dx, std=NOISE["force"])
    return model


def loop(comm, cells):
    V = space(comm, cells)
    u, numbers, x = fem.Function(V), fem.Constant(V.mesh, np.zeros(3)), V.tabulate_dof_coordinates()
    P, held = stress(u, *numbers), np.flatnonzero(np.repeat(clamped(x.T), 2))
    newton = Newton(inner(P, grad(ufl.TestFunction(V))) * dx, u, held)
    H, force, uniform = probes(u, PLACES), fem.form(P[0, 0] * dx), (x[:, :2] * [STRETCH, 0]).ravel()

    def run(theta, recipe):
        numbers.value[:], newton.stale, states, readings = theta, True, [0 * uniform], []
        for load in TIMES:
            # Either guess has the clamps in their new place.
            u.x.array[:] = extrapolated(states) if load > 1 else uniform
            newton(recipe)
            states = [u.x.array.copy(), *states[:2]]
            readings.append(np.r_[H @ states[0], fem.assemble_scalar(force)])
        return comm.allreduce(np.array(readings))

    return run
