"""A plate that is heated at its centre, with nine unknown conductivities and two capacities."""

import numpy as np
import scipy.sparse.linalg

from dlr_hpc import WeakForm

# isort: split
import ufl
from dolfinx import fem, mesh

STEPS, DT, NOISE, PARAMETERS = 200, 0.002, 2e-3, 11
PLACES = [(a, b) for a in (0.15, 0.4, 0.6, 0.85) for b in (0.15, 0.4, 0.6, 0.85)]


def bump(V, centre, width):
    function = fem.Function(V)
    function.interpolate(
        lambda x: (
            np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width) / np.pi / width
        )
    )
    return function


def parts(comm, cells):
    """The space, and the indicator of each capacity's and each conductivity's zone."""
    square = mesh.create_unit_square(comm, cells, cells)
    zones = fem.functionspace(square, ("DG", 0))
    x, y = zones.tabulate_dof_coordinates().T[:2]
    marks = [
        y < 0.5,
        y > 0.5,
        *(3 * (3 * x).astype(int) + (3 * y).astype(int) == z for z in range(9)),
    ]
    indicators = [fem.Function(zones) for _ in marks]
    for indicator, marked in zip(indicators, marks, strict=True):
        indicator.x.array[:] = marked
    return fem.functionspace(square, ("Lagrange", 1)), indicators


def build(comm, cells):
    V, zones = parts(comm, cells)
    model = WeakForm(V)
    u, v = model.u, model.v
    g = [model.parameter(f"g{i}", median=1.0, factor=np.exp(2)) * z for i, z in enumerate(zones)]
    power = 1.5 * (1 + ufl.sin(40 * model.t)) * bump(V, (0.5, 0.5), 0.005)
    flux = sum(g[2:]) * ufl.dot(ufl.grad(u), ufl.grad(v))
    model.equation((sum(g[:2]) * model.u_t * v + flux - power * v) * ufl.dx)
    model.dirichlet(0.0, on=lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    for number, place in enumerate(PLACES):
        model.sensor(f"s{number}", bump(V, place, 0.002) * u * ufl.dx, std=NOISE)
    return model


class Plain:
    """The same in SciPy, by BDF2 with one factorisation. It takes the parameters' logarithms."""

    def __init__(self, comm, cells):
        V, zones = parts(comm, cells)
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()[:, 0]
        free = np.flatnonzero(~np.isclose(x * (1 - x), 0))
        forms = [u * v] * 2 + [ufl.dot(ufl.grad(u), ufl.grad(v))] * 9
        self.matrices = []
        for zone, form in zip(zones, forms, strict=True):
            matrix = fem.assemble_matrix(fem.form(zone * form * ufl.dx)).to_scipy().tocsr()
            self.matrices.append(matrix[free][:, free])
            self.matrices[-1].eliminate_zeros()
        shapes = [1.5 * bump(V, (0.5, 0.5), 0.005), *(bump(V, place, 0.002) for place in PLACES)]
        loads = [fem.assemble_vector(fem.form(f * v * ufl.dx)).array[free] for f in shapes]
        self.load, self.H = loads[0], np.array(loads[1:])
        self.H = scipy.sparse.csr_matrix(self.H * (1e-12 * self.H.max() < self.H))

    def __call__(self, logarithms, steps=1):
        """The readings, (STEPS, 16), with so many steps from each to the next."""
        terms, dt = (
            [g * A for g, A in zip(np.exp(logarithms), self.matrices, strict=True)],
            DT / steps,
        )
        M = sum(terms[:2])
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        W = (1.5 / dt * M + sum(terms[2:])).tocsc()
        solve = scipy.sparse.linalg.splu(W, diag_pivot_thresh=0, **options).solve
        # The source jumps at t = 0, which this term in the first step makes up for.
        old, now, readings = 0 * self.load, 0 * self.load, []
        for n in range(1, STEPS * steps + 1):
            power = 1 + np.sin(40 * n * dt) + 0.5 * (n == 1)
            old, now = now, solve(M @ (2 * now - 0.5 * old) / dt + power * self.load)
            readings += [self.H @ now] * (n % steps == 0)
        return np.array(readings)


def columns(readings):
    return {"time": DT * np.arange(1, STEPS + 1)} | {f"s{i}": y for i, y in enumerate(readings.T)}
