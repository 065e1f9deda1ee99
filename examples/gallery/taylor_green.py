"""A Taylor-Green vortex that decays in a box with slippery walls.

The pressure has no time derivative, and no boundary fixes its level.
"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import cos, div, dot, grad, inner, pi, sin


def build(request, cells=16):
    box = mesh.create_unit_square(request.comm, cells, cells)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    V = fem.functionspace(box, basix.ufl.mixed_element([velocity, pressure]))
    model = WeakForm(V, names=["velocity", "pressure"])
    (u, p), (v, q), u_t = ufl.split(model.u), ufl.split(model.v), ufl.split(model.u_t)[0]
    nu = model.parameter("viscosity", median=0.1, factor=5, true=0.05)

    model.equation(
        (dot(u_t + grad(u) * u, v) + nu * inner(grad(u), grad(v)) - p * div(v) - div(u) * q)
        * ufl.dx(degree=4)
    )
    x, y = pi * ufl.SpatialCoordinate(box)
    model.initial([sin(x) * cos(y), -cos(x) * sin(y)], variable="velocity")
    model.dirichlet(0.0, on=lambda x: np.isclose(x[0] * (1 - x[0]), 0), variable="velocity_x")
    model.dirichlet(0.0, on=lambda x: np.isclose(x[1] * (1 - x[1]), 0), variable="velocity_y")

    model.sensor("probe", at=[0.25, 0.25], quantity="velocity", direction=[1, -1], std=0.01)
    model.sensor("gauge", at=[0.5, 0.5], quantity="pressure", std=0.02)
    model.set_defaults(time={"end": 1.0}, observations={"interval": 0.05})
    return model


if __name__ == "__main__":
    print(estimate(build, out="runs/taylor-green", overwrite=True))
