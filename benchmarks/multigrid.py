"""Multigrid's time for a block of columns, beside PETSc's for the same columns one by one.

./dev python benchmarks/multigrid.py [CELLS]
"""

import sys
import time

import numpy as np

from dlr_hpc.linalg.solver import Solver
from dlr_hpc.linalg.sparse import from_local_rows
from dlr_hpc.linalg.tall import as_mat
from dlr_hpc.stack import MPI

# isort: split
import ufl
from dolfinx import fem, mesh

ROUNDS = 5


def seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def ratios(slow, fast, columns):
    found = [seconds(slow, columns) / seconds(fast, columns) for _ in range(ROUNDS)]
    return f"{np.median(found):.2f} ({min(found):.2f} to {max(found):.2f})"


def one_by_one(columns):
    for j in range(columns.shape[1]):
        solve(columns[:, j : j + 1])


def pc_apply(columns):
    solution, right = matrix.createVecs()
    for column in columns.T:
        right.array_w[:] = column
        solve.ksp.getPC().apply(right, solution)


def pc_mat_apply(columns):
    with as_mat(comm, columns) as B, as_mat(comm, np.empty_like(columns)) as X:
        solve.ksp.getPC().matApply(B, X)


comm, cells = MPI.COMM_SELF, int(sys.argv[1]) if sys.argv[1:] else 48
V = fem.functionspace(mesh.create_unit_cube(comm, cells, cells, cells), ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
form = fem.form((10 * u * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx)
rows = fem.assemble_matrix(form).to_scipy()
matrix = from_local_rows(comm, rows, rows.shape[0])
solve = Solver(comm, matrix, dimension=3, rtol=1e-7)
if solve.ksp.getPC().getType() != "gamg":
    sys.exit(f"{rows.shape[0]:,} unknowns are too few for multigrid")
right = np.random.default_rng(0).standard_normal((32, rows.shape[0])).T
first, second, single = (seconds(solve, right[:, :width]) for width in (2, 2, 1))
print(f"{rows.shape[0]:,} unknowns. Preparing blocks takes {(first - second) / single:.1f} solves.")
for width in 2, 4, 8, 32:
    print(
        f"{width} columns, one by one over in blocks:", ratios(one_by_one, solve, right[:, :width])
    )
print("32 columns, PCApply over PCMatApply:", ratios(pc_apply, pc_mat_apply, right))
