"""A plain DOLFINx loop for one set of parameters, on one process.

It takes a model's form, boundary values, start and sensors, and does the rest itself: fixed steps
of BDF2, or of the midpoint rule for a wave, and Newton's method that keeps its factorisation for
as long as that serves.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from dlr_hpc.linalg.factors import Factors
from dlr_hpc.stack import PETSc

# isort: split
import ufl
from dolfinx import fem


def factorised(matrix):
    """By whichever is faster at this size: SuperLU or MUMPS."""
    if matrix.shape[0] < 5000:
        return scipy.sparse.linalg.splu(matrix.tocsc()).solve
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(operator := PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF))
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    solution, right = operator.createVecs()

    def solve(values):
        right.array[:] = values
        ksp.solve(right, solution)
        return solution.array.copy()

    return solve


class PlainLoop:
    """It gives the model's symbols values, so the model can serve nothing else afterwards."""

    def __init__(self, problem, tolerance=1e-5):
        self.problem, self.equation = problem, problem.dynamics.equation
        self.known, self.tolerance = problem.model._solved, tolerance
        symbols, self.order = self.known.symbols, self.known.unknowns.order
        self.u = u = symbols.state
        self.old = [fem.Function(u.function_space) for _ in range(2)]
        self.weights = w = fem.Constant(u.function_space.mesh, np.zeros(3))

        def rate(of):
            earlier = (ufl.replace(of, {u: old}) for old in self.old)
            return w[0] * of + sum(w[i] * value for i, value in enumerate(earlier, 1))

        swaps = {symbols.rate: rate(u)} | {c: rate(of) for c, of in symbols.stored.items()}
        swaps |= {u: (u + self.old[0]) / 2} if self.known.inertial else {}
        F = ufl.replace(self.known.form, swaps)
        J = ufl.algorithms.expand_derivatives(ufl.derivative(F, u))
        self.is_linear, self.F, self.J = u not in J.coefficients(), fem.form(F), fem.form(J)
        self.free = np.ones(len(self.order))
        if self.equation.boundary:
            self.free[self.order[self.equation.boundary.held]] = 0.0

    def _solve(self, t, theta):
        x, boundary = self.u.x.array, self.equation.boundary
        for constant, formula in self.known.symbols.scalars.items():
            constant.value = np.ravel(formula(t, theta))[0]
        if boundary:
            x[self.order[boundary.held]] = boundary.values(t, theta).whole()[boundary.held, 0]
        before = np.inf
        for _ in range(50):
            if self._inverse is None:
                J = scipy.sparse.diags(self.free) @ fem.assemble_matrix(self.J).to_scipy().tocsr()
                self._inverse = factorised((J + scipy.sparse.diags(1 - self.free)).tocsr())
            x -= (change := self._inverse(self.free * fem.assemble_vector(self.F).array))
            if self.is_linear or (size := abs(change).max()) <= self.tolerance * abs(x).max():
                return
            self._inverse, before = None if size > 0.3 * before else self._inverse, size
        raise RuntimeError("Newton's method does not converge")

    def state(self):
        """As the product holds one, with a floating pressure's mean taken out."""
        x = self.u.x.array[self.order]
        for variable, weights in self.equation.floating.items():
            own = x[self.equation.layout.blocks[variable]]
            own -= weights @ own
        return Factors(x[:, None])

    def __call__(self, theta, times, steps=1):
        """The readings at evenly spaced `times`, with so many `steps` from each to the next."""
        theta, readings, self._inverse = np.array(theta, ndmin=2), [], None
        for field in self.known.symbols.fields.values():
            field.function.x.array[:] = field.modes @ theta[0, field.columns]
        self.u.x.array[self.order] = self.equation.initial_state(0.0, theta, None).whole()[:, 0]
        dt = times[0] / steps
        for number in range(1, steps * len(times) + 1):
            if not self.equation.steady:
                first_order = number == 1 or self.known.inertial
                self.weights.value = np.array([1, -1, 0] if first_order else [1.5, -2, 0.5]) / dt
                self._inverse = None if number == 2 and not first_order else self._inverse
                self.old[1].x.array[:], self.old[0].x.array[:] = self.old[0].x.array, self.u.x.array
            self._solve(number * dt, theta)
            if number % steps == 0:
                state = self.state()
                readings.append(self.problem.sensors.read(state, theta, number * dt).whole()[:, 0])
        return np.array(readings)
