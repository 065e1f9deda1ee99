"""Mandel's problem: a saturated slab between rigid plates is loaded at once, and drains sideways.

A quarter of it is modelled, with Biot's equations. The displacement has no equation in time, and
its rate stands under a divergence in the equation of the pressure.
"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner, sym

WIDTH, HEIGHT, LOAD, POISSON = 1.0, 0.1, 1e5, 0.2  # m, m, Pa


def build(request):
    slab = mesh.create_rectangle(request.comm, [[0, 0], [WIDTH, HEIGHT]], [20, 1])
    slab.geometry.x[:, 0] = WIDTH * np.sin(np.pi / 2 * slab.geometry.x[:, 0] / WIDTH)
    displacement = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    V = fem.functionspace(slab, basix.ufl.mixed_element([displacement, pressure]))
    model = WeakForm(V, names=["displacement", "pressure"])
    (u, p), (v, q), u_t = ufl.split(model.u), ufl.split(model.v), ufl.split(model.u_t)[0]
    k = model.parameter("permeability", median=3e-14, factor=10, true=1e-14, unit="m²")
    G = model.parameter("stiffness", median=5e6, factor=5, true=1e7, unit="Pa")

    strain = sym(grad(u))
    stress = 2 * G * (strain + POISSON / (1 - 2 * POISSON) * div(u) * ufl.Identity(2))
    top = ufl.conditional(ufl.FacetNormal(slab)[1] > 0.5, 1, 0)
    plate = 1e5 * G * WIDTH * u[1].dx(0) * v[1].dx(0)  # so stiff that it stays level
    model.equation(
        (inner(stress, grad(v)) - p * div(v)) * dx
        + (div(u_t) * q + k / 1e-3 * dot(grad(p), grad(q))) * dx
        + top * (plate + LOAD * v[1]) * ufl.ds
    )
    model.dirichlet(0.0, on=lambda x: np.isclose(x[0], 0), variable="displacement_x")
    model.dirichlet(0.0, on=lambda x: np.isclose(x[1], 0), variable="displacement_y")
    model.dirichlet(0.0, on=lambda x: np.isclose(x[0], WIDTH), variable="pressure")

    model.sensor("centre", at=[0, 0], quantity="pressure", std=1000.0, unit="Pa")
    model.sensor("settlement", at=[0, HEIGHT], quantity="displacement", direction=[0, -1], std=5e-6)
    model.set_defaults(time={"end": 4000.0}, observations={"interval": 100.0})
    return model


if __name__ == "__main__":
    print(estimate(build, out="runs/mandel", overwrite=True))
