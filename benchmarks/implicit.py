"""Where an implicit step pays at low rank: twin runs of the filter, at each kind of rank.

./dev python benchmarks/implicit.py [NAME...]
"""

import sys
import warnings
from functools import partial

import numpy as np

import dlr_hpc
from dlr_hpc.stack import MPI

# isort: split
import ufl
from dolfinx import fem, mesh

PARTICLES = 100
MESHES = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}


def heated(dimension, cells, kind="zones"):
    """A body that is heated in a cycle at one side, with three uncertain parameters or a field."""
    grid = MESHES[dimension](MPI.COMM_WORLD, *[cells] * dimension)
    model = dlr_hpc.WeakForm(fem.functionspace(grid, ("Lagrange", 1)))
    u, v, x = model.u, model.v, ufl.SpatialCoordinate(grid)
    if kind == "field":
        k, loss = ufl.exp(model.random_field("log_k", std=0.5, length=0.3, modes=20)), 0
    else:
        near, far, loss = (model.parameter(name, mean=1, std=0.4, lower=0) for name in "abc")
        k = ufl.conditional(x[0] + x[dimension - 1] / 2 < 0.6, near, far)
        k *= ufl.exp(u) if kind == "nonlinear" else 1
    flux = k * ufl.dot(ufl.grad(u), ufl.grad(v))
    model.equation(((model.u_t + loss * u) * v + flux) * ufl.dx(degree=2))
    model.dirichlet(ufl.sin(12 * model.t), on=lambda x: x[0] == 0)
    for number, at in enumerate(np.random.default_rng(0).uniform(0.1, 0.9, (6, dimension))):
        model.sensor(f"s{number}", at=at.tolist(), std=0.02)
    model.set_defaults(time={"step": 0.01, "end": 0.2})
    return model


PROBLEMS = {
    "line": partial(heated, 1, 200),
    "long-line": partial(heated, 1, 2000),
    "square": partial(heated, 2, 22),
    "large-square": partial(heated, 2, 50),
    "cube": partial(heated, 3, 12),
    "nonlinear": partial(heated, 2, 40, "nonlinear"),
    "field": partial(heated, 2, 16, "field"),
}


def run(model, rank):
    return dlr_hpc.estimate(
        model, filter={"method": "filter", "particles": PARTICLES, "rank": rank}
    )


def main():
    warnings.simplefilter("ignore")
    print("| problem | unknowns | auto took | full over auto | low over auto | "
          "means apart, sd | columns |")  # fmt: skip
    for name in sys.argv[1:] or PROBLEMS:
        model = PROBLEMS[name]()
        auto, full = run(model, "auto"), run(model, "full")
        # A field of many modes is not of low rank, and forcing it there takes very long.
        low = None if name == "field" else run(model, PARTICLES)
        seconds = {r: r.summary["seconds"]["filter"] if r else np.nan for r in (auto, full, low)}
        columns = len(low._run.cycle.ensemble.basis) if low else np.nan
        gap = max(
            abs((low or auto).parameters[p].mean - found.mean) / found.std
            for p, found in full.parameters.items()
        )
        print(
            f"| {name} | {model.layout.size:,} | {'full' if auto.summary['notes'] else 'low'} | "
            f"{seconds[full] / seconds[auto]:.2g} | {seconds[low] / seconds[auto]:.2g} | "
            f"{gap:.0e} | {columns} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
