"""An aquifer from the pumping test of Oude Korendijk: python pumping_test.py H30_FILE H90_FILE"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import sys

from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import SpatialCoordinate, conditional, ds, dx, pi


def build(near, far):
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 90)
    line.geometry.x[:, 0] = 0.2 * (5e4 / 0.2) ** line.geometry.x[:, 0]  # from the well to 50 km
    model = WeakForm(fem.functionspace(line, ("Lagrange", 2)))
    h, v, r = model.u, model.v, SpatialCoordinate(line)[0]
    T = model.parameter("T", median=200, factor=10, unit="m²/d")
    S = model.parameter("S", median=1e-4, factor=10)
    pumped = conditional(r < 1, 788, 0) * v * ds
    model.equation((S * model.u_t * v + T * h.dx(0) * v.dx(0)) * 2 * pi * r * dx + pumped)
    model.sensor("h30", at=[30], unit="m")  # With no std, the noise is estimated too.
    model.sensor("h90", at=[90], unit="m")
    files = [{"path": near, "sensor": "h30"}, {"path": far, "sensor": "h90"}]
    model.set_defaults(time={"unit": "d"}, observations={"file": files, "time_unit": "min"})
    return model


if __name__ == "__main__":
    print(estimate(build(*sys.argv[1:]), out="runs/pumping-test", overwrite=True))
