"""Smith's aluminium rod, heated at one end until its temperature is steady. Units: cm, W, °C.

The argument is a file with the columns x and T. It has no times, and the model has no sensors.
"""

from dlr_hpc import Domain, WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import sys

import ufl
from dolfinx import fem, mesh
from ufl import dx

CONDUCTIVITY, SIDE, LENGTH, ROOM = 2.37, 0.95, 70.0, 21.29


def build(request):
    rod = mesh.create_interval(request.comm, 70, [0, LENGTH])
    model = WeakForm(fem.functionspace(rod, ("Lagrange", 2)), names="T")
    T, v, ds = model.u, model.v, Domain(rod).ds()
    flux = model.parameter("flux", median=10.0, factor=10, unit="W/cm²")
    h = model.parameter("h", median=1e-3, factor=10, unit="W/(cm² K)")

    heated = ufl.SpatialCoordinate(rod)[0] < 1.0
    model.equation(
        (CONDUCTIVITY * T.dx(0) * v.dx(0) + 4 * h / SIDE * (T - ROOM) * v) * dx
        + ufl.conditional(heated, -flux, h * (T - ROOM)) * v * ds
    )
    model.set_defaults(observations={"columns": {"value": "T"}, "std": 0.25})
    return model


if __name__ == "__main__":
    print(estimate(build, observations={"file": sys.argv[1]}, out="runs/rod", overwrite=True))
