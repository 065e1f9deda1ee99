"""A mixture separates into two phases along a line, by the Cahn-Hilliard equation.

The chemical potential μ has no time derivative. Its start follows from that of the mixture.
"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import numpy as np
import ufl
from dolfinx import fem, mesh

EPSILON = 0.05


def free_energy(c):
    return ((c**2 - 1) ** 2 / 4 + EPSILON**2 / 2 * c.dx(0) ** 2) * ufl.dx(degree=4)


def build(request):
    line = mesh.create_unit_interval(request.comm, 64)
    model = WeakForm(fem.functionspace(line, ("Lagrange", 1, (2,))), names=["c", "mu"])
    (c, mu), (v, w), c_t = model.u, model.v, model.u_t[0]
    M = model.parameter("mobility", median=2.0, factor=5, true=1.0)

    model.equation(
        (c_t * v + M * mu.dx(0) * v.dx(0)) * ufl.dx(degree=4)
        + ((mu - c**3 + c) * w - EPSILON**2 * c.dx(0) * w.dx(0)) * ufl.dx(degree=4)
    )
    model.initial(lambda x: 0.1 + 0.2 * np.cos(3 * np.pi * x[0]), variable="c")

    for x in (0.0, 0.3):
        model.sensor(f"at_{x}", at=[x], quantity="c", std=0.05)
    model.sensor("energy", free_energy(c), std=0.005)
    model.set_defaults(time={"end": 0.06}, observations={"interval": 0.003})
    return model


if __name__ == "__main__":
    print(estimate(build, out="runs/cahn-hilliard", overwrite=True))
