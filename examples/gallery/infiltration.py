"""Rain on a metre of soil above a water table: Richards' equation for Gardner's soil.

The water content is a function of the head h, and `model.rate` conserves it. Units: m and hours.
"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import numpy as np
import ufl
from dolfinx import fem, mesh

DRY, SATURATED, RAIN = 0.06, 0.40, 0.005


def build(request):
    column = mesh.create_unit_interval(request.comm, 16)
    model = WeakForm(fem.functionspace(column, ("Lagrange", 2)), names="head")
    h, v, z = model.u, model.v, ufl.SpatialCoordinate(column)[0]
    K = model.parameter("conductivity", median=0.02, factor=5, true=0.01, unit="m/h")
    alpha = model.parameter("alpha", median=2.0, factor=2, true=3.0, unit="1/m")

    wetness, dx = ufl.exp(alpha * h), ufl.dx(degree=5)
    water = DRY + (SATURATED - DRY) * wetness
    model.equation(
        (model.rate(water) * v + K * wetness * (h.dx(0) + 1) * v.dx(0)) * dx - RAIN * v * ufl.ds
    )
    model.initial(-z)
    model.dirichlet(0.0, on=lambda x: np.isclose(x[0], 0))

    for height in (0.5, 0.75):
        model.sensor(f"head_{height}", at=[height], std=0.005, unit="m")
    model.sensor("water", water * dx, std=0.002, unit="m")
    model.set_defaults(time={"end": 40.0}, observations={"interval": 2.0})
    return model


if __name__ == "__main__":
    print(estimate(build, out="runs/infiltration", overwrite=True))
