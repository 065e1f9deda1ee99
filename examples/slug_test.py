"""An aquifer from the slug test at Dawsonville: python slug_test.py FILE"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import sys

from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import SpatialCoordinate, conditional, ds, dx, pi


def build(file, radius=0.076, volume=0.01016):
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 200)
    line.geometry.x[:, 0] = radius * (500 / radius) ** line.geometry.x[:, 0]
    model = WeakForm(fem.functionspace(line, ("Lagrange", 1)))
    h, h_t, v, r = model.u, model.u_t, model.v, SpatialCoordinate(line)[0]
    T = model.parameter("T", median=20, factor=10, unit="m²/d")
    S = model.parameter("S", median=5e-4, factor=10)
    well = conditional(r < 1, pi * radius**2, 0) * h_t * v * ds  # The well stores water too.
    model.equation((S * h_t * v + T * h.dx(0) * v.dx(0)) * 2 * pi * r * dx + well)
    model.initial(lambda x: (x[0] < 1.001 * radius) * volume / (pi * radius**2))
    model.sensor("well", at=[radius], std=0.0045, unit="m")
    model.set_defaults(time={"unit": "d"}, observations={"file": {"path": file, "sensor": "well"}})
    return model


if __name__ == "__main__":
    print(estimate(build(sys.argv[1]), out="runs/slug-test", overwrite=True))
