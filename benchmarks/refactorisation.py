"""The time of a new W, beside DOLFINx's assembly with a numerical refactorisation by PETSc.

./dev python benchmarks/refactorisation.py [NAME ...]
"""

import sys
import time

import numpy as np

from dlr_hpc import WeakForm
from dlr_hpc.stack import MPI, PETSc
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.preconditioner import Preconditioner, Reference

# isort: split
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix

ROUNDS, SHIFT = 5, 50.0
FACTORS = {"PETSc": "petsc", "MUMPS": "mumps"}
# The cells along each side, and the conductivity and the loss as functions of u.
PROBLEMS = {
    "linear": ((270, 270), lambda u: 1, lambda u: u),
    "radiating": ((127, 127), lambda u: 1, lambda u: u**4),
    "conductivity": ((127, 127), ufl.exp, lambda u: u),
    "cube": ((47, 47, 47), ufl.exp, lambda u: u),
}


def seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def rival(form, held, kind, package=None):
    matrix, ksp = assemble_matrix(form, held), PETSc.KSP().create(MPI.COMM_WORLD)
    matrix.assemble()
    PETSc.Options()["rival_pc_gamg_reuse_interpolation"] = "true"
    ksp.setOptionsPrefix("rival_")
    ksp.getPC().setType(kind)
    if package:
        ksp.getPC().setFactorSolverType(package)
    ksp.setFromOptions()
    if kind == "cholesky":
        ksp.getPC().setFactorOrdering("nd")

    def refactorise():
        matrix.zeroEntries()
        assemble_matrix(matrix, form, held)
        matrix.assemble()
        ksp.setOperators(matrix)
        ksp.setUp()

    return refactorise


def compare(name, cells, conductivity, loss):
    make = mesh.create_unit_square if len(cells) == 2 else mesh.create_unit_cube
    V = fem.functionspace(make(MPI.COMM_WORLD, *cells), ("Lagrange", 1))

    def residual(a, u, u_t, v):
        flux = a * conductivity(u) * ufl.dot(ufl.grad(u), ufl.grad(v))
        return ((u_t + loss(u)) * v + flux) * ufl.dx(degree=2)

    model, u = WeakForm(V), fem.Function(V)
    model.equation(residual(model.parameter("a"), model.u, model.u_t, model.v))
    model.dirichlet(0.0, on=lambda x: x[0] == 0)
    W = Preconditioner(LinearPart(model.discretise()))
    u.x.array[:] = np.random.default_rng(0).random(len(u.x.array))
    at = Reference(0.0, SHIFT, np.ones((1, 1)), u.x.array[: model.layout.local_size, None].copy())
    form = fem.form(ufl.derivative(residual(1.0, u, SHIFT * u, ufl.TestFunction(V)), u))
    held = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)]
    kind = "lu" if conductivity is ufl.exp else "cholesky"
    rivals = (
        {"GAMG": rival(form, held, "gamg")}
        if len(cells) == 3
        else {label: rival(form, held, kind, package) for label, package in FACTORS.items()}
    )
    runs = {"ours": lambda: W.fit(at)} | rivals
    first, *later = ([seconds(run) for run in runs.values()] for _ in range(1 + ROUNDS))
    found = zip(runs, first, np.median(later, axis=0), strict=True)
    times = ", ".join(
        f"{who} {1e3 * then:.0f} (first {1e3 * once:.0f})" for who, once, then in found
    )
    print(f"{name}, {model.layout.size:,} unknowns, ms: {times}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or PROBLEMS:
        compare(name, *PROBLEMS[name])
