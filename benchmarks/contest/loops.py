"""What the plain loops share: DOLFINx's assembly, a kept KSP, Newton's method and equal steps."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, geometry, la
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from scipy.interpolate import CubicSpline


@dataclass(frozen=True)
class Recipe:
    """Newton stops at a change below `tolerance`, and keeps its Jacobian for as long as each
    change is below `contraction` times the one before."""

    solver: str
    scheme: str = ""
    steps: int = 0
    tolerance: float = 0.0
    contraction: float = 0.3

    def tight(self):
        """Its readings are smooth in the parameters."""
        return replace(self, tolerance=self.tolerance / 30)

    def converged(self):
        """With a sixteenth of the steps' error."""
        return replace(self.tight(), steps=4 * self.steps)


def _direct(kind, package, **more):
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package, **more}


SOLVERS = {
    "Cholesky": _direct("cholesky", "petsc", pc_factor_mat_ordering_type="nd"),
    "LU": _direct("lu", "petsc", pc_factor_mat_ordering_type="nd"),
    "MUMPS Cholesky": _direct("cholesky", "mumps"),
    "MUMPS LU": _direct("lu", "mumps"),
    "multigrid": {"ksp_type": "gmres", "ksp_rtol": 0.03, "pc_type": "gamg"},
    "ILU": {"ksp_type": "gmres", "ksp_rtol": 0.03, "pc_type": "bjacobi"},
}


class Solver:
    """For a bilinear form, with the unknowns `held` at zero. It orders the unknowns only once."""

    def __init__(self, form, held=()):
        self.form, self.held = fem.form(form), np.array(held, PETSc.IntType)
        self.matrix, self.solvers = petsc.create_matrix(self.form), {}
        space = form.arguments()[0].ufl_function_space()
        self.right, self.solution = fem.Function(space).x, fem.Function(space).x
        self.comm, self.vectors = space.mesh.comm, (self.right.petsc_vec, self.solution.petsc_vec)

    def factorise(self, name):
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.form)
        self.matrix.assemble()
        self.matrix.zeroRowsColumnsLocal(self.held)
        if name not in self.solvers:
            self.solvers[name] = self._make(SOLVERS[name])
        self.ksp = self.solvers[name]

    def _make(self, settings):
        if self.comm.size > 1 and "pc_factor_mat_solver_type" in settings:
            settings = _direct(settings["pc_type"], "mumps")  # PETSc's own are serial
        ksp, options = PETSc.KSP().create(self.comm), PETSc.Options("plain_")
        ksp.setOptionsPrefix("plain_")
        ksp.setOperators(self.matrix)
        for key, value in settings.items():
            options[key] = value
        ksp.setFromOptions()
        ksp.setUp()
        for key in settings:
            del options[key]
        return ksp

    def __call__(self, right):
        """Takes a process's own part of an assembled vector. The result is overwritten later."""
        self.right.array[:] = right
        self.right.scatter_reverse(la.InsertMode.add)
        self.right.array[self.held] = 0
        self.ksp.solve(*self.vectors)
        self.solution.scatter_forward()
        return self.solution.array


class Newton:
    def __init__(self, F, u, held=()):
        self.F, self.x = fem.form(F), u.x.array
        self.solver, self.stale = Solver(ufl.derivative(F, u), held), True
        self.defect = np.zeros_like(self.x)

    def __call__(self, recipe, known=0.0):
        """Solves F = known, from the present state."""
        before = np.inf
        for _ in range(40):
            self.defect[:] = -known
            fem.assemble_vector(self.defect, self.F)
            if not np.isfinite(self.solver.comm.allreduce(self.defect.sum())):
                break
            change, size = self._change(recipe)
            if not size < before:  # a kept Jacobian may lead away
                self.stale = True
                change, size = self._change(recipe)
            self.x -= change
            self.stale, before = size > recipe.contraction * before, size
            if size < recipe.tolerance:
                return
        raise ArithmeticError("Newton's method does not converge")

    def _change(self, recipe):
        if self.stale:
            self.solver.factorise(recipe.solver)
        change = self.solver(self.defect)
        return change, self.solver.comm.allreduce(abs(change).max(), MPI.MAX)


def own_matrix(form):
    """Of a process's own cells, so that its products are what `Solver` takes."""
    matrix = fem.assemble_matrix(fem.form(form)).to_scipy(ghosted=True).tocsr()
    return matrix[:, : matrix.shape[0]].copy()  # further columns are for other processes' cells


def probes(function, points):
    """The matrix that reads each component at each point. The processes' products add up."""
    space, x = function.function_space, function.x.array
    mesh, size = space.mesh, space.dofmap.bs
    points = np.pad(np.array(points, float), [(0, 0), (0, 3 - len(points[0]))])
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim), points)
    cells = geometry.compute_colliding_cells(mesh, near, points)
    found = np.diff(cells.offsets) > 0
    shares, width = mesh.comm.allreduce(found.astype(int)), int(np.prod(function.ufl_shape))
    matrix = scipy.sparse.lil_matrix((len(points) * width, len(x)))
    x[:] = 0
    for i in np.flatnonzero(found):
        cell = cells.links(i)[:1]
        for dof in (size * space.dofmap.cell_dofs(cell[0])[:, None] + np.arange(size)).ravel():
            x[dof] = 1 / shares[i]
            matrix[i * width : (i + 1) * width, dof] = function.eval(points[i], cell).reshape(-1, 1)
            x[dof] = 0
    return matrix.tocsr()


def extrapolated(states):
    """The next of equally spaced states, from up to three, the newest first."""
    weights = [[1], [2, -1], [3, -3, 1]][len(states) - 1]
    return sum(w * state for w, state in zip(weights, states, strict=True))


def march(recipe, times, start, solve, read, stored=None):
    """The readings at `times`, by BDF2 or the trapezoidal rule.

    `solve(t, shift, past, guess)` gives the state whose rate is `shift * (stored(state) - past)`.
    """
    dt, stored = times[-1] / recipe.steps, stored or (lambda state: state)
    states, readings, now = [start], [read(start)], stored(start)
    # Half a step of backward Euler starts both, and damps what the trapezoidal rule would not.
    half = solve(dt / 2, 2 / dt, now, start)
    shift, past = 2 / dt, stored(half)
    for n in range(1, recipe.steps + 1):
        state = solve(n * dt, shift, past, extrapolated(states) if n > 1 else 2 * half - start)
        states, before, now = [state, *states[:2]], now, stored(state)
        if recipe.scheme == "BDF2":
            shift, past = 1.5 / dt, (4 * now - before) / 3
        else:
            past = 2 * now - past
        readings.append(read(state))
    return at_times(times, readings)


def at_times(times, readings):
    """The steps need not land on the times of the data."""
    return CubicSpline(np.linspace(0, times[-1], len(readings)), readings)(times)


class Transient:
    """A loop for `residual(u, rate, v, t, *parameters)` = 0, with sensors at points."""

    def __init__(self, V, residual, count, times, places, start, held=()):
        self.comm, self.times, self.start = V.mesh.comm, times, start
        self.u, self.past = fem.Function(V), fem.Function(V)
        self.numbers = fem.Constant(V.mesh, np.zeros(2 + count))
        shift, *others = self.numbers
        F = residual(self.u, shift * (self.u - self.past), ufl.TestFunction(V), *others)
        self.newton, self.H = Newton(F, self.u, held), probes(self.u, places)

    def __call__(self, theta, recipe):
        def solve(t, shift, past, guess):
            self.newton.stale |= shift != self.numbers.value[0]
            self.numbers.value[:] = shift, t, *theta
            self.u.x.array[:], self.past.x.array[:] = guess, past
            self.newton(recipe)
            return self.u.x.array.copy()

        self.newton.stale, start = True, self.start + np.zeros_like(self.u.x.array)
        return self.comm.allreduce(march(recipe, self.times, start, solve, self.H.dot))
