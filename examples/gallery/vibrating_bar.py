"""An aluminium bar, clamped at one end, rings along its length. Units: SI.

It starts in its first mode, with a push in its second. A sensor reads the velocity of its tip.
"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, pi, sin

DENSITY, STRETCH, PUSH = 2700.0, 1e-5, 0.02


def build(request):
    bar = mesh.create_unit_interval(request.comm, 8)
    model = WeakForm(fem.functionspace(bar, ("Lagrange", 3)), names="displacement")
    u, u_t, u_tt, v = model.u, model.u_t, model.u_tt, model.v
    E = model.parameter("modulus", median=6e10, factor=1.5, true=7e10, unit="Pa")
    c = model.parameter("damping", median=200.0, factor=10, true=500.0, unit="1/s")

    model.equation((DENSITY * (u_tt + c * u_t) * v + E * u.dx(0) * v.dx(0)) * dx)
    x = ufl.SpatialCoordinate(bar)[0]
    model.initial(STRETCH * sin(pi * x / 2), rate=PUSH * sin(3 * pi * x / 2))
    model.dirichlet(0.0, on=lambda x: np.isclose(x[0], 0))

    model.sensor("tip", u_t, at=[1.0], std=0.005, unit="m/s")
    model.set_defaults(time={"end": 3e-3}, observations={"interval": 5e-5})
    return model


if __name__ == "__main__":
    print(estimate(build, out="runs/vibrating-bar", overwrite=True))
