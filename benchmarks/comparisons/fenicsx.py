"""Fisher-KPP written directly in FEniCSx: the rivals' operators, and a loop over particles."""

import math

import numpy as np
import scipy.sparse

from comparisons.numpy_filter import GROWTH, NumpyFilter, Task
from comparisons.ours import OurFilter
from dlr_hpc.cases.fisher_kpp import diffusion_modes
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.sparse import local_rows
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.mesh.mesh_files import read_mesh
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.models.protocol import Metric
from dlr_hpc.resources import shipped
from dlr_hpc.run.problem import Problem
from dlr_hpc.stack import PETSc

# isort: split
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix


class Forms:
    """Shares only the mesh, the Karhunen-Loève modes and the sensors with the product's model.

    Attributes:
        modes: the nodal values of the diffusivity are ``modes @ (1, θ)``.
        nu: the diffusivity in `diffusion`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.space = V = problem.model.u.function_space
        coarse = read_mesh(shipped("meshes/quarter_annulus.geo"), problem.comm)
        varying = diffusion_modes(Unknowns(V), coarse)
        self.modes = np.column_stack([np.full(len(varying), math.sqrt(2)), varying])
        self.nu, self.trial, self.test = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
        self.at_nodes = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        self.mass = fem.assemble_vector(fem.form(self.test * self.at_nodes)).array[:, None].copy()
        form, self.operators = fem.form(self.diffusion(self.trial)), []
        for mode in self.modes.T:
            self.nu.x.array[:] = mode
            self.operators.append(local_rows(compat.assemble_matrix(form)))

    def diffusion(self, u: ufl.core.expr.Expr) -> ufl.Form:
        return self.nu * ufl.inner(ufl.grad(u), ufl.grad(self.test)) * ufl.dx

    def task(self, ours: OurFilter, steps: int) -> Task:
        """To go on for at most `steps` from where `ours` is."""
        problem, start = self.problem, ours.position
        data = [problem.data.observation(index) for index in range(start + steps)]
        return Task(
            dt=problem.grid.step,
            stiffness=scipy.sparse.vstack(self.operators, format="csr"),
            mass=self.mass,
            references=self._references(len(ours.theta), start + steps),
            H=self._sensor_rows(),
            start=start,
            X=ours.dense(),
            theta=ours.theta,
            values=np.array([observation.values for observation in data]),
            std=1 / data[0].weights,
        )

    def _references(self, particles: int, steps: int) -> np.ndarray:
        """Those that our filter chooses. With others, a rival would solve other equations."""
        if self.problem.case.time.scheme == "explicit":
            return np.empty(0)
        scout, known, references = OurFilter(self.problem, particles=particles), {}, []
        for _ in range(steps):
            if scout.factorisations not in known:
                known[scout.factorisations] = self._reference_of(scout.run.cycle.metric)
            references.append(known[scout.factorisations])
            scout.step()
        return np.array(references)

    def _reference_of(self, metric: Metric) -> np.ndarray:
        probe = np.random.default_rng(0).normal(size=(len(self.modes), 1))
        stiff = (metric.apply(probe) - self.mass * probe) / self.problem.grid.step
        images = np.hstack([A @ probe for A in self.operators])
        return np.linalg.lstsq(images, stiff[:, 0], rcond=None)[0]

    def _sensor_rows(self, chunk: int = 256) -> np.ndarray:
        sensors, size = self.problem.sensors, len(self.modes)
        if len(sensors.keys) == size:
            return np.empty(0)
        units = (np.eye(size, min(chunk, size - at), -at) for at in range(0, size, chunk))
        return np.hstack([sensors.read(Factors(unit), np.empty(0)).whole() for unit in units])


class ParticleLoop(NumpyFilter):
    """Assembles and solves for each particle, with forms and solver made once.

    A user would put each particle's own diffusivity into its matrix. The reference one costs the
    same, and keeps the equations those of the other filters.
    """

    def __init__(self, forms: Forms, task: Task) -> None:
        super().__init__(task)
        self.X = np.asfortranarray(self.X)
        self._forms = forms
        self._u = u = fem.Function(forms.space)
        dt = fem.Constant(forms.space.mesh, float(task.dt))
        reaction = GROWTH * u * (1 - u) * forms.test * forms.at_nodes
        self._residual = fem.form(dt * reaction - forms.diffusion(dt * u))
        self._load = np.zeros(len(self.X))
        if self.implicit:
            stiff = forms.diffusion(dt * forms.trial)
            self._bilinear = fem.form(forms.trial * forms.test * forms.at_nodes + stiff)
            self._matrix = compat.assemble_matrix(self._bilinear)
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._right, self._change = self._matrix.createVecs()
            self._solver = PETSc.KSP().create(forms.space.mesh.comm)
            self._solver.setOperators(self._matrix)
            self._solver.setType("preonly")
            self._solver.getPC().setType("cholesky")
            self._solver.getPC().setFactorSolverType("mumps")

    def prepare(self) -> None:
        """Nothing is factorised ahead."""

    def forecast(self) -> None:
        forms, load = self._forms, self._load
        for state, theta in zip(self.X.T, self.theta, strict=True):
            self._u.x.array[:] = state
            forms.nu.x.array[:] = forms.modes[:, 0] + forms.modes[:, 1:] @ theta
            load.fill(0.0)
            fem.assemble_vector(load, self._residual)
            state += self._solve(load) if self.implicit else load / self.task.mass[:, 0]

    def _solve(self, load: np.ndarray) -> np.ndarray:
        self._forms.nu.x.array[:] = self._forms.modes @ self.task.references[self.position]
        self._matrix.zeroEntries()
        assemble_matrix(self._matrix, self._bilinear)
        self._matrix.assemble()
        self._right.array[:] = load
        self._solver.solve(self._right, self._change)
        return self._change.array_r
