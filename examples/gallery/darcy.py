"""Steady flow from left to right through an aquifer whose conductivity is an unknown field.

`build` solves for the head alone. `build_mixed` solves for the flux too, with Raviart-Thomas
elements, which conserve the water in each cell.
"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, exp, grad

WELLS = [(x + 0.013, y + 0.031) for x in np.linspace(0.1, 0.9, 5) for y in np.linspace(0.1, 0.9, 5)]


def aquifer(V, names):
    model = WeakForm(V, names=names)
    for number, place in enumerate(WELLS, 1):
        model.sensor(f"well{number}", at=place, quantity="head", std=0.02)
    return model, exp(model.random_field("log_k", std=1.0, length=0.2, modes=30))


def build(request):
    square = mesh.create_unit_square(request.comm, 12, 12)
    model, k = aquifer(fem.functionspace(square, ("Lagrange", 1)), ["head"])
    model.equation(k * dot(grad(model.u), grad(model.v)) * ufl.dx(degree=1))
    model.dirichlet(lambda x: 1 - x[0], on=lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    return model


def build_mixed(request):
    square = mesh.create_unit_square(request.comm, 8, 8)
    elements = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    V = fem.functionspace(square, basix.ufl.mixed_element(elements))
    model, k = aquifer(V, ["flux", "head"])
    (q, h), (w, v) = ufl.split(model.u), ufl.split(model.v)
    x, n = ufl.SpatialCoordinate(square), ufl.FacetNormal(square)
    model.equation(
        (dot(q, w) / k - h * div(w) - div(q) * v) * ufl.dx(degree=2)
        + (1 - x[0]) * dot(w, n) * ufl.ds
    )
    model.dirichlet(0.0, on=lambda x: np.isclose(x[1] * (1 - x[1]), 0), variable="flux")
    return model


if __name__ == "__main__":
    print(estimate(build_mixed, out="runs/darcy", overwrite=True))
