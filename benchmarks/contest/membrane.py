"""A damped square membrane is tapped off its centre, and rings for about two periods."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad

import dlr_hpc
from contest.loops import Recipe, Solver, at_times, own_matrix, probes

CELLS = {"full": 90, "coarse": 30, "tiny": 8}
PRIORS = {
    "tension": {"median": 1.0, "factor": 2},
    "damping": {"median": 0.5, "factor": 5},
    "force": {"median": 100.0, "factor": 4},
}
TRUE = [1.45, 1.3, 220.0]
PLACES = [(0.3, 0.4), (0.7, 0.25), (0.55, 0.75), (0.15, 0.8)]
TIMES, NOISE = 0.05 * np.arange(1, 51), {f"u{i}": 0.02 for i in range(len(PLACES))}
TARGET = 0.6, "least squares"

# The fewest steps that move a mean by under 0.1 std. LU and MUMPS are slower.
PLAIN = Recipe("Cholesky", "Newmark", steps=650)


def space(comm, cells):
    return fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1))


def rim(x):
    return np.isclose(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0)


def tap(t, exp):
    return exp(-(((t - 0.45) / 0.15) ** 2))


def finger(v):
    x, y = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    return ufl.exp(-((x - 0.35) ** 2 + (y - 0.4) ** 2) / 0.02) * v * dx(degree=2)


def model(comm, cells):
    model = dlr_hpc.WeakForm(space(comm, cells))
    u, v = model.u, model.v
    tension, damping, force = (model.parameter(name, **prior) for name, prior in PRIORS.items())
    inner = (model.u_tt + damping * model.u_t) * v + tension * dot(grad(u), grad(v))
    model.equation(inner * dx - force * tap(model.t, ufl.exp) * finger(v))
    model.dirichlet(0.0, on=rim)
    for (name, std), place in zip(NOISE.items(), PLACES, strict=True):
        model.sensor(name, at=place, quantity="u", std=std)
    return model


def loop(comm, cells):
    """Newmark's average acceleration, in three levels."""
    V = space(comm, cells)
    u, v, numbers = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, np.zeros(2))
    a = (numbers[0] * u * v + numbers[1] * dot(grad(u), grad(v))) * dx
    solve, H = Solver(a, fem.locate_dofs_geometrical(V, rim)), probes(fem.Function(V), PLACES)
    M = own_matrix(u * v * dx)
    load = fem.assemble_vector(fem.form(finger(v))).array

    def run(theta, recipe):
        (tension, damping, force), dt = theta, TIMES[-1] / recipe.steps
        numbers.value[:] = 1 + damping * dt / 2, tension * dt**2 / 4
        solve.factorise(recipe.solver)
        old = now = 0 * load
        readings = [H @ now]
        for n in range(recipe.steps):
            # For next + 2 now + old, which saves the product with the stiffness.
            inertia = M @ (4 * now + damping * dt * (now + old))
            total = solve(inertia + dt**2 * force * tap(n * dt, np.exp) * load)
            old, now = now, total - 2 * now - old
            readings.append(H @ now)
        return comm.allreduce(at_times(TIMES, readings))

    return run
