"""A spill at an unknown place drifts down a meandering stream, past a row of samplers."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import dlr_hpc
from contest.loops import Recipe, Solver, march, own_matrix, probes

CELLS = {"full": 70, "coarse": 28, "tiny": 8}
PRIORS = {
    "source_x": {"mean": 0.45, "std": 0.1},
    "source_y": {"mean": 0.5, "std": 0.1},
    "strength": {"median": 100.0, "factor": 5},
    "diffusivity": {"median": 0.03, "factor": 3},
}
TRUE = [0.33, 0.38, 250.0, 0.016]
PLACES = [(x, y) for x in (0.9, 1.5) for y in (0.2, 0.4, 0.6, 0.8)]
TIMES, NOISE = 0.05 * np.arange(1, 41), {f"c{i}": 0.05 for i in range(len(PLACES))}
TARGET = 0.6, "least squares"

SCHEMES = "BDF2", "trapezoid"
# The fewest steps that move a mean by under 0.1 std; BDF2 takes over 570. MUMPS is slower.
PLAIN = Recipe("LU", "trapezoid", steps=420)

dx = ufl.dx(degree=2)


def space(comm, cells):
    reach = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [2 * cells, cells])
    return fem.functionspace(reach, ("Lagrange", 1))


def upstream(x):
    return np.isclose(x[0], 0)


def spill(t, exp):
    return exp(-(((t - 0.3) / 0.1) ** 2))


def terms(c, v, source_x, source_y, strength, diffusivity):
    """The transport, and the source at its peak."""
    x, y = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    stream = y + 0.1 * ufl.sin(np.pi * y) * ufl.sin(np.pi * x)
    velocity = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    source = strength * ufl.exp(-((x - source_x) ** 2 + (y - source_y) ** 2) / 0.005)
    return dot(velocity, grad(c)) * v + diffusivity * dot(grad(c), grad(v)), source * v


def model(comm, cells):
    model = dlr_hpc.WeakForm(space(comm, cells))
    parameters = [model.parameter(name, **prior) for name, prior in PRIORS.items()]
    transport, source = terms(model.u, model.v, *parameters)
    model.equation((model.u_t * model.v + transport - spill(model.t, ufl.exp) * source) * dx)
    model.dirichlet(0.0, on=upstream)
    for (name, std), place in zip(NOISE.items(), PLACES, strict=True):
        model.sensor(name, at=place, std=std)
    return model


def loop(comm, cells):
    V = space(comm, cells)
    c, v, numbers = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, np.zeros(5))
    rate, *parameters = numbers
    transport, source = terms(c, v, *parameters)
    solver = Solver((rate * c * v + transport) * dx, fem.locate_dofs_geometrical(V, upstream))
    M = own_matrix(c * v * dx)
    source, H = fem.form(source * dx), probes(fem.Function(V), PLACES)

    def run(theta, recipe):
        def solve(t, shift, past, _):
            if shift != numbers.value[0]:
                numbers.value[0] = shift
                solver.factorise(recipe.solver)
            return solver(shift * (M @ past) + spill(t, np.exp) * load).copy()

        numbers.value[:] = 0, *theta
        load = fem.assemble_vector(source).array
        return comm.allreduce(march(recipe, TIMES, 0 * load, solve, H.dot))

    return run
