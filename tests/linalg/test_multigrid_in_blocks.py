"""Multigrid on blocks of columns takes PETSc's own steps, and leaves to PETSc what it cannot do."""

import numpy as np
import pytest
import scipy.sparse
from toy_models import SPLITS, own_rows

from dlr_hpc.errors import SolveFailed
from dlr_hpc.linalg import sparse
from dlr_hpc.linalg.options import PREFIX, default_options
from dlr_hpc.linalg.small import NotFinite
from dlr_hpc.linalg.solver import Solver
from dlr_hpc.stack import PETSc

pytestmark = [pytest.mark.mpi, pytest.mark.timeout(60)]
SIDE = 14


class Counting:
    """Stands in for a solver's KSP, and counts the columns that reach it."""

    def __init__(self, ksp):
        self.ksp, self.columns = ksp, 0

    def __getattr__(self, name):
        self.columns += name in ("solve", "solveTranspose")
        return getattr(self.ksp, name)


def cube(comm, split="even", rtol=1e-10, drift=0.0, size=1.0, **options):
    """A solver for a cube of uneven conductivity, and this process's rows of the matrix."""
    line = scipy.sparse.diags([-1.0 - drift, 2.01 + drift, -1.0], [-1, 0, 1], (SIDE, SIDE))
    scales = scipy.sparse.diags(np.linspace(1, 5, SIDE**3))
    matrix = size * scales @ scipy.sparse.kronsum(line, scipy.sparse.kronsum(line, line)) @ scales
    own = matrix.tocsr()[own_rows(comm, SIDE**3, split)]
    with default_options(PREFIX, {"pc_type": "gamg"} | options):
        solve = Solver(comm, sparse.from_local_rows(comm, own, own.shape[0]), 3, rtol)
    solve.ksp = Counting(solve.ksp)
    return solve, own


def draws(width):
    return np.random.default_rng(0).standard_normal((SIDE**3, width))


def one_by_one(solve, right):
    return np.hstack([solve(right[:, [j]]) for j in range(right.shape[1])])


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize(("order", "size"), [("C", 1.0), ("F", 1e-20)])
def test_blocks_solve_in_place_without_the_ksp(order, size, split, comm):
    solve, own = cube(comm, split, size=size)
    x = draws(11) * np.r_[0, 1e-12, 1e12, np.ones(8)]
    columns = np.array(own @ x, order=order)
    assert solve(columns, out=columns) is columns
    assert solve.ksp.columns == 0
    assert (abs(columns - x[own_rows(comm, len(x), split)]) <= 1e-8 * abs(x).max(axis=0)).all()
    solve.destroy()


@pytest.mark.parametrize("options", [{"ksp_rtol": "1e-3"}, {"ksp_atol": "1e-2"}])
def test_each_column_stops_where_petsc_would(options, comm):
    solve, own = cube(comm, **options)
    x = draws(4) * [1, 1e-2, 1e2, 0] + [0, 0, 0, 1]
    found, rows = solve(own @ x), own_rows(comm, len(x))
    assert solve.ksp.columns == 0
    assert comm.allreduce(abs(found - x[rows]).sum()) > 1e-4
    np.testing.assert_allclose(found, one_by_one(solve, own @ x), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_mg_cycle_type": "w", "pc_gamg_coarse_eq_limit": "5"},
        {"pc_mg_type": "additive"},
        {"mg_levels_pc_type": "sor"},
        {"ksp_norm_type": "unpreconditioned"},
        {"ksp_type": "gmres"},
        {"drift": 0.3},
    ],
    ids=lambda options: next(iter(options)),
)
def test_other_cycles_and_iterations_are_left_to_petsc(options, comm):
    solve, own = cube(comm, **options)
    x = draws(3)
    np.testing.assert_allclose(solve(own @ x), x[own_rows(comm, len(x))], atol=1e-7)
    assert solve.ksp.columns == 3


@pytest.mark.parametrize("split", SPLITS)
def test_a_column_that_does_not_converge_gets_petscs_reason(split, comm):
    solve, own = cube(comm, split, ksp_max_it="2")
    right = own @ draws(10) * (np.arange(10) == 8)
    with pytest.raises(SolveFailed, match=f"reason {PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT}"):
        solve(right, out=right)
    assert solve.ksp.columns == 1


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_value_that_is_not_finite_on_one_process_stops_all(value, comm):
    solve, own = cube(comm)
    right = own @ draws(3)
    if comm.rank == comm.size - 1:
        right[-1, -1] = value
    with pytest.raises(NotFinite):
        solve(right)
    assert solve.ksp.columns == 1
