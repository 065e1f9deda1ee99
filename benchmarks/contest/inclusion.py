"""Heat crosses a square that holds a better conductor: a disc of unknown centre and radius."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import dlr_hpc
from contest.loops import Recipe, Solver, probes

CELLS = {"full": 128, "coarse": 48, "tiny": 12}
PRIORS = {
    "centre_x": {"mean": 0.5, "std": 0.1},
    "centre_y": {"mean": 0.5, "std": 0.1},
    "radius": {"median": 0.12, "factor": 2},
}
TRUE = [0.62, 0.39, 0.18]
PLACES = [(x, y) for x in np.linspace(0.2, 1, 5) for y in np.linspace(0, 1, 5)]
TIMES, NOISE = None, {f"u{i}": 0.005 for i in range(len(PLACES))}
TARGET = 2, "least squares"
CHEAP = True

# PETSc's own Cholesky takes a tenth longer, and its LU half as long again.
PLAIN = Recipe("MUMPS Cholesky")


def smooth(depth):
    return (1 + ufl.tanh(depth / 0.02)) / 2


def space(comm, cells):
    return fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1))


def left(x):
    return np.isclose(x[0], 0)


def sides(u, v, edge, centre_x, centre_y, radius):
    x, y = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    k = 1 + 9 * edge(radius - ufl.sqrt((x - centre_x) ** 2 + (y - centre_y) ** 2))
    inflow = ufl.conditional(x > 1 - 1e-9, 1.0, 0.0)
    return k * dot(grad(u), grad(v)) * ufl.dx(degree=2), inflow * v * ufl.ds(degree=2)


def model(comm, cells, edge=smooth):
    model = dlr_hpc.WeakForm(space(comm, cells))
    parameters = [model.parameter(name, **prior) for name, prior in PRIORS.items()]
    a, L = sides(model.u, model.v, edge, *parameters)
    model.equation(a - L)
    model.dirichlet(0.0, on=left)
    for (name, std), place in zip(NOISE.items(), PLACES, strict=True):
        model.sensor(name, at=place, std=std)
    return model


def loop(comm, cells, edge=smooth):
    V = space(comm, cells)
    numbers = fem.Constant(V.mesh, np.zeros(3))
    a, L = sides(ufl.TrialFunction(V), ufl.TestFunction(V), edge, *numbers)
    solve, H = Solver(a, fem.locate_dofs_geometrical(V, left)), probes(fem.Function(V), PLACES)
    load = fem.assemble_vector(fem.form(L)).array

    def run(theta, recipe):
        numbers.value[:] = theta
        solve.factorise(recipe.solver)
        return comm.allreduce(H @ solve(load))

    return run
