"""Steady flow past a cylinder at a Reynolds number of 20 (Schäfer and Turek 1996).

The drag, the lift and the drop in pressure across the cylinder give the viscosity and the inflow.
"""

from dlr_hpc import WeakForm, estimate, read_mesh  # isort: skip  (it must come before DOLFINx)
from pathlib import Path

import basix.ufl
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner


def build(request):
    geometry = Path(__file__).with_name("cylinder.geo")
    domain = read_mesh(geometry, request.comm, refine=request.case.model.refine)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    V = fem.functionspace(domain.mesh, basix.ufl.mixed_element([velocity, pressure]))
    model = WeakForm(V, domain, names=["velocity", "pressure"])
    (u, p), (v, q) = ufl.split(model.u), ufl.split(model.v)
    nu = model.parameter("viscosity", median=2e-3, factor=3, true=1e-3, unit="m²/s")
    peak = model.parameter("inflow", median=0.2, factor=2, true=0.3, unit="m/s")

    model.equation(
        (nu * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - div(u) * q)
        * ufl.dx(degree=4)
    )
    x, y = ufl.SpatialCoordinate(domain.mesh)
    model.dirichlet([4 * peak * y * (0.41 - y) / 0.41**2, 0.0], on="inlet", variable="velocity")
    model.dirichlet(0.0, on=["walls", "cylinder"], variable="velocity")

    # Forces over ρ Ū² D / 2 at the benchmark's own inflow, so that there they are its coefficients.
    n = ufl.FacetNormal(domain.mesh)
    force = (p * n - nu * grad(u) * n) / 0.002
    model.sensor("drag", force[0], boundary="cylinder", std=0.05)
    model.sensor("lift", force[1], boundary="cylinder", std=0.002)
    # Two taps of 2 mm, at the front and at the back.
    ends = ufl.exp(-(((y - 0.2) / 0.002) ** 2)) / (0.002 * ufl.pi**0.5) * ufl.sign(0.2 - x)
    model.sensor("drop", p * ends * domain.ds("cylinder", quadrature_degree=12), std=0.001)
    return model


if __name__ == "__main__":
    print(estimate(build, out="runs/cylinder", overwrite=True))
