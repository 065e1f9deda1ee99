"""Meshes, and ways to run a model without the filter, for the tests of weak forms."""

import numpy as np

import dlr_hpc.stack  # noqa: F401

# isort: split
from dolfinx import fem, mesh

from dlr_hpc.draws import normal_by_key
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.mesh.domain import Domain
from dlr_hpc.models.terms import Modes
from dlr_hpc.settings import FilterSettings, TimeSettings
from dlr_hpc.stepping.choice import particle_stepper
from dlr_hpc.stepping.grid import TimeGrid
from dlr_hpc.stepping.stepper import Dynamics


def unit_domain(comm, cell, n):
    """The unit interval, square or cube, with the faces x = 0 and x = 1 named left and right."""
    kind, ghosts = getattr(mesh.CellType, cell), mesh.GhostMode.shared_facet
    if cell == "interval":
        grid = mesh.create_unit_interval(comm, n, ghost_mode=ghosts)
    elif cell in ("triangle", "quadrilateral"):
        grid = mesh.create_unit_square(comm, n, n, kind, ghost_mode=ghosts)
    else:
        grid = mesh.create_unit_cube(comm, n, n, n, kind, ghost_mode=ghosts)
    dim = grid.topology.dim - 1
    left, right = (
        mesh.locate_entities(grid, dim, lambda x, end=end: np.isclose(x[0], end)) for end in (0, 1)
    )
    facets = np.concatenate([left, right])
    order = np.argsort(facets)
    values = np.repeat([1, 2], [len(left), len(right)]).astype(np.int32)
    tags = mesh.meshtags(grid, dim, facets[order], values[order])
    return Domain(grid, facet_tags=tags, facet_names={"left": 1, "right": 2})


def space(domain, degree=1, shape=()):
    return fem.functionspace(domain.mesh, ("Lagrange", degree, shape))


def random_modes(layout, rank, particles):
    """A low-rank state around 1 that is the same on any partition."""
    V = np.zeros((layout.local_size, 1 + rank * len(layout.blocks)), order="F")
    V[:, 0] = 1 + 0.1 * normal_by_key(layout.keys, 0, "mean")
    columns = tuple(np.r_[0, 1 + v * rank : 1 + (v + 1) * rank] for v in range(len(layout.blocks)))
    for rows, own in zip(layout.blocks, columns, strict=True):
        for j in own[1:]:
            V[rows, j] = normal_by_key(layout.keys[rows], 0, "mode", int(j))
    Z = np.asfortranarray(0.05 * np.random.default_rng(1).standard_normal((particles, V.shape[1])))
    Z[:, 0] = 1.0
    return Modes(V, Z, columns)


def started(model, theta, step, scheme="semi-implicit", rank="full", **time):
    """A stepper at t = 0 that expects no data, for a (P, n) `theta`."""
    equation = model.discretise()
    dynamics = Dynamics(equation, TimeSettings(step=step, scheme=scheme, **time))
    settings = FilterSettings(particles=len(theta), rank=rank)
    stepper = particle_stepper(dynamics, settings, model.sensors([]))
    stepper.start(0.0, equation.initial_state(0.0, theta, np.random.default_rng(0)), theta)
    return stepper


def march(model, theta, steps, step, scheme="semi-implicit", rank="full", **time):
    """The particles after stops the given lengths apart, or that many of length `step`."""
    theta = np.array(theta, dtype=float, ndmin=2)
    stepper, t = started(model, theta, step, scheme, rank, **time), 0.0
    stops = np.cumsum([step] * steps if isinstance(steps, int) else steps)
    for stop in TimeGrid.of(stepper.dynamics.time).snap(stops).tolist():
        while t < stop:
            t = stepper.step(t, stop, theta)
    return np.array(stepper.ensemble.state.whole(), order="C")


def l2_error(model, state, exact):
    """Against a Python function of x, on a unit domain whose cells have one size."""
    found = model.output.function(state, "u")
    V, grid = found.function_space, found.function_space.mesh
    points, weights = compat.quadrature(compat.cell_name(grid), 8)
    owned = compat.owned_cells(grid)
    basis, shape = (
        element.tabulate(0, points)[0, :, :, 0]
        for element in (compat.scalar_element(V), compat.geometry_element(grid))
    )
    x = np.einsum("qn,cnd->dcq", shape, grid.geometry.x[compat.cell_nodes(grid)[:owned]])
    errors = found.x.array[compat.cell_dofs(V)[:owned]] @ basis.T - exact(x)
    squares = grid.comm.allreduce((errors**2 @ weights).sum() / weights.sum())
    return np.sqrt(squares / grid.comm.allreduce(owned))


def largest(comm, values):
    return max(comm.allgather(np.abs(values).max(initial=0.0)))
