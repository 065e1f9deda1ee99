"""The sparse Cholesky kernel and its interface between processes, against known solutions."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from toy_models import SPLITS, own_rows

from dlr_hpc.linalg import cholesky
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.options import PREFIX, default_options, kernels_allowed
from dlr_hpc.linalg.solver import Solver
from dlr_hpc.linalg.sparse import from_local_rows

pytestmark = pytest.mark.mpi


def distributed(comm, matrix, split="even"):
    size = matrix.shape[0]
    rows = own_rows(comm, size, split)
    layout = Layout(comm, {"x": rows.stop - rows.start}, np.arange(size)[rows])
    return layout, from_local_rows(comm, matrix.tocsr()[rows], layout.local_size), rows


def laplacian(side, middle=2.1):
    line = scipy.sparse.diags([-1.0, middle, -1.0], [-1, 0, 1], (side, side))
    return scipy.sparse.kronsum(line, line).tocsr()


def assert_solves(comm, matrix, width, split="even", by_kernel=True):
    layout, petsc, rows = distributed(comm, matrix, split)
    scale = abs(matrix.diagonal()[:, None]) ** 0.5
    x = np.random.default_rng(width).standard_normal((matrix.shape[0], width)) / scale
    solver, right = Solver(comm, petsc, 2, 1e-12, layout), (matrix @ x)[rows]
    assert (solver.ksp.getPC().getType() == "python") == (by_kernel and kernels_allowed())
    assert solver(right, out=right) is right
    np.testing.assert_allclose(scale[rows] * right, (scale * x)[rows], rtol=0, atol=1e-10)
    solver.destroy()
    petsc.destroy()


@given(st.integers(3, 90), st.floats(0, 0.3), st.integers(0, 19), st.sampled_from(SPLITS))
def test_any_pattern_in_any_units(comm, vector_width, size, density, width, split):
    rng = np.random.default_rng([size, width])
    lower = np.tril(rng.standard_normal((size, size)) * (rng.random((size, size)) < density))
    dense, units = lower + lower.T, 10 ** rng.uniform(-30, 30, size)
    dense += np.diag(0.1 + abs(dense).sum(axis=1) + 2 * abs(dense.diagonal()))
    assert_solves(comm, scipy.sparse.csr_matrix(units[:, None] * dense * units), width, split)


@pytest.mark.parametrize("split", SPLITS)
def test_a_mesh_with_large_fronts(comm, vector_width, split):
    assert_solves(comm, laplacian(60), 11, split)


def test_rounding_may_leave_an_entry_on_one_side_only(comm):
    rng, matrix = np.random.default_rng(0), laplacian(12).tolil()
    for i, j in rng.integers(144, size=(60, 2)):
        matrix[i, j] += 1e-18
    assert_solves(comm, matrix.tocsr(), 3)


def test_the_kernel_takes_only_what_it_can_solve(comm):
    skewed = laplacian(9) + 0.3 * scipy.sparse.eye(81, k=1)
    for matrix in skewed, laplacian(9, 1.87):
        assert_solves(comm, matrix, 2, by_kernel=False)


def test_only_an_option_of_the_preconditioner_replaces_it(comm):
    with default_options(PREFIX, {"pc_type": "lu"}):
        assert_solves(comm, laplacian(9), 2, by_kernel=False)
    with default_options(PREFIX, {"ksp_type": "cg"}):
        assert_solves(comm, laplacian(9), 2)


def test_petsc_shows_it(comm, shared_tmp):
    with default_options(PREFIX, {"ksp_view": f":{shared_tmp / 'view'}"}):
        assert_solves(comm, laplacian(9), 2)
    comm.barrier()
    assert ("multifrontal Cholesky" in (shared_tmp / "view").read_text()) == kernels_allowed()


def test_a_large_interface_is_left_to_petsc(comm, monkeypatch):
    for name in ("_ALWAYS_ON_INTERFACE", "_MOST_ON_INTERFACE"):
        monkeypatch.setattr(cholesky, name, 5)
    assert_solves(comm, laplacian(9), 2, by_kernel=comm.size == 1)
