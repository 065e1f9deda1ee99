"""Fisher-KPP written directly in FEniCSx: the rivals' operators, and a loop over particles."""

import math

import numpy as np
import scipy.sparse

from comparisons.numpy_filter import GROWTH, NumpyFilter, PlainRun, Task
from comparisons.ours import OurFilter
from dlr_hpc.cases.fisher_kpp import diffusion_modes
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.mesh.mesh_files import read_mesh
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.resources import shipped
from dlr_hpc.run.problem import Problem

# isort: split
import ufl
from dolfinx import fem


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
            self.operators.append(compat.assemble_matrix(form))

    def diffusion(self, u: ufl.core.expr.Expr) -> ufl.Form:
        return self.nu * ufl.inner(ufl.grad(u), ufl.grad(self.test)) * ufl.dx

    def task(self, ours: OurFilter, steps: int) -> Task:
        """To go on for at most `steps` from where `ours` is."""
        problem, start = self.problem, ours.position
        data = [problem.data.observation(index) for index in range(start + steps)]
        means = [parameter.mean for parameter in problem.case.parameters.values()]
        return Task(
            dt=problem.grid.step,
            stiffness=scipy.sparse.vstack(self.operators, format="csr"),
            mass=self.mass,
            centre=np.array([] if problem.case.time.scheme == "explicit" else means),
            H=self.sensor_rows(),
            start=start,
            X=ours.dense(),
            theta=ours.theta,
            values=np.array([observation.values for observation in data]),
            std=1 / data[0].weights,
        )

    def plain_run(self) -> PlainRun:
        """At the true parameters."""
        problem = self.problem
        theta = np.array([[parameter.true for parameter in problem.case.parameters.values()]])
        start = problem.dynamics.equation.initial_state(0.0, theta, np.random.default_rng(0))
        return PlainRun(problem.grid.step, self.operators, self.mass, theta[0], start.whole()[:, 0])

    def sensor_rows(self) -> np.ndarray:
        count = len(self.problem.sensors.keys)
        if count == len(self.modes):
            return np.empty(0)
        return np.ascontiguousarray(self.problem.sensors.transposed(np.eye(count)).T)


class ParticleLoop(NumpyFilter):
    """Assembles each particle's explicit step, with the form made once."""

    def __init__(self, forms: Forms, task: Task) -> None:
        super().__init__(task)
        self.X = np.asfortranarray(self.X)
        self._forms = forms
        self._u = u = fem.Function(forms.space)
        dt = fem.Constant(forms.space.mesh, float(task.dt))
        reaction = GROWTH * u * (1 - u) * forms.test * forms.at_nodes
        self._residual = fem.form(dt * reaction - forms.diffusion(dt * u))
        self._load = np.zeros(len(self.X))

    def forecast(self) -> None:
        forms, load = self._forms, self._load
        for state, theta in zip(self.X.T, self.theta, strict=True):
            self._u.x.array[:] = state
            forms.nu.x.array[:] = forms.modes[:, 0] + forms.modes[:, 1:] @ theta
            load.fill(0.0)
            fem.assemble_vector(load, self._residual)
            state += load / self.task.mass[:, 0]
