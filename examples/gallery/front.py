"""A front that is carried along a pipe, at a cell Péclet number of 50.

`build` stabilises continuous elements by SUPG, which puts u_t against the test function's slope.
`build_dg` has discontinuous elements, with upwind fluxes and an interior penalty.
"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, dS, ds, dx, jump

CELLS = 50
H, DIFFUSIVITY = 1 / CELLS, 1 / CELLS / 100


def pipe(request, family):
    line = mesh.create_unit_interval(request.comm, CELLS)
    model = WeakForm(fem.functionspace(line, (family, 1)), names="c")
    model.initial(lambda x: 0.5 - 0.5 * np.tanh((x[0] - 0.15) / 0.03))
    for x in (0.31, 0.51, 0.71):
        model.sensor(f"at_{x}", at=[x], std=0.05)
    model.set_defaults(time={"end": 0.7}, observations={"interval": 0.02})
    return model, model.parameter("speed", median=0.8, factor=2, true=1.0), ufl.FacetNormal(line)[0]


def build(request):
    model, speed, _ = pipe(request, "Lagrange")
    c, v = model.u, model.v
    transport = (model.u_t + speed * c.dx(0)) * (v + H / 2 * v.dx(0))
    model.equation((transport + DIFFUSIVITY * c.dx(0) * v.dx(0)) * dx)
    model.dirichlet(1.0, on=lambda x: np.isclose(x[0], 0))
    return model


def build_dg(request):
    model, speed, n = pipe(request, "DG")
    c, v = model.u, model.v
    upwind = speed * (avg(c) * n("+") + jump(c) / 2) * jump(v)
    slopes = (avg(c.dx(0)) * jump(v) + jump(c) * avg(v.dx(0))) * n("+")
    model.equation(
        (model.u_t * v + (DIFFUSIVITY * c.dx(0) - speed * c) * v.dx(0)) * dx
        + (upwind + DIFFUSIVITY * (10 / H * jump(c) * jump(v) - slopes)) * dS
        + speed * ufl.conditional(n > 0, c, -1.0) * v * ds
    )
    return model


if __name__ == "__main__":
    print(estimate(build, out="runs/front", overwrite=True))
