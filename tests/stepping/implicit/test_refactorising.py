"""A new W keeps its solver's analysis, and solves as a fresh one does."""

import numpy as np
import pytest

from dlr_hpc import WeakForm
from dlr_hpc.draws import normal_by_key
from dlr_hpc.linalg.options import PREFIX, default_options
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.preconditioner import Preconditioner, Reference

# isort: split
import ufl
from dolfinx import fem, mesh

pytestmark = pytest.mark.mpi
SOLVERS = {"default": {}, "lu": {"pc_type": "lu"}, "gamg": {"pc_type": "gamg"}}


@pytest.fixture(params=["symmetric", "skew"])
def linear(comm, request):
    model = WeakForm(fem.functionspace(mesh.create_unit_square(comm, 16, 16), ("Lagrange", 1)))
    u, v, a = model.u, model.v, model.parameter("a")
    k, loss = (a, ufl.exp(u)) if request.param == "symmetric" else (a * ufl.exp(u), u)
    flux = k * ufl.dot(ufl.grad(u), ufl.grad(v))
    model.equation(((model.u_t + loss) * v + flux) * ufl.dx(degree=2))
    model.dirichlet(1.0, on=lambda x: x[0] == 0)
    return LinearPart(model.discretise())


def draws(linear, name):
    return normal_by_key(linear.layout.keys, 0, name)[:, None]


def point(linear, number):
    x = 0.1 * draws(linear, f"state {number}")
    return Reference(0.0, 3.0 + number, np.array([[1 + number / 2]]), x)


def assert_inverts(linear, W, atol):
    """The Jacobian's product is taken by central differences of the defect."""
    (t, shift, theta, x), change, h = W.reference, draws(linear, "change"), 1e-5
    down, up = (linear.defect(t, x + s * change, s * shift * change, theta) for s in (-h, h))
    image = (down - up) / (2 * h)
    np.testing.assert_allclose(W.solve(np.tile(image, 3)), np.tile(change, 3), atol=atol)
    np.testing.assert_allclose(W.solve(image.copy()), change, atol=atol)
    sums = W.solve_transposed(x.copy()).T @ image - x.T @ change
    assert abs(linear.layout.comm.allreduce(sums.item())) < 10 * atol


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_solver_serves_new_values_and_resumes(comm, linear, solver):
    W, resumed, made = Preconditioner(linear, rtol=1e-10), Preconditioner(linear, 1e-10), []
    with default_options(PREFIX, SOLVERS[solver]):
        for number in range(3):
            W.fit(point(linear, number))
            made.append(W.solver)
            assert_inverts(linear, W, 1e-6)
        assert made[0] is made[2]
        resumed.restore(*W.snapshot())
        for _ in range(2):
            first, second = (some.solve(np.tile(draws(linear, "b"), 2)) for some in (W, resumed))
            np.testing.assert_allclose(first, second, rtol=0, atol=1e-10 * (comm.size > 1))
            for some in (W, resumed):
                some.fit(point(linear, 4))
    for some in (W, resumed):
        some.destroy()


def test_a_matrix_that_loses_its_symmetry_or_changes_much_is_still_solved(linear):
    W, at = Preconditioner(linear), point(linear, 0)
    for other in (
        at._replace(x=0 * at.x),
        at,
        at._replace(shift=1e6),
        at._replace(shift=-40.0),
        at,
    ):
        W.fit(other)
        assert_inverts(linear, W, 1e-6)
    W.destroy()


def test_the_tolerance_of_an_iteration_may_be_loose(linear):
    steps = []
    with default_options(PREFIX, SOLVERS["gamg"]):
        for W in (Preconditioner(linear), Preconditioner(linear, rtol=1e-2)):
            W.fit(point(linear, 0))
            W.solve(draws(linear, "b"))
            steps.append(W.solver.ksp.getIterationNumber())
            W.destroy()
    assert 0 < 2 * steps[1] <= steps[0]
