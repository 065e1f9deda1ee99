"""The ground around a borehole heat exchanger in Linz: python thermal_response_test.py FILE"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import sys

from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import SpatialCoordinate, conditional, ds, dx, pi


def build(file, q=7191.38 / 150):  # the mean power for each metre of the borehole
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 90)
    line.geometry.x[:, 0] = 5e-4 * (30 / 5e-4) ** line.geometry.x[:, 0]  # from the axis to 30 m
    model = WeakForm(fem.functionspace(line, ("Lagrange", 2)))
    T, v, r = model.u, model.v, SpatialCoordinate(line)[0]
    k = model.parameter("k", median=2, factor=3, unit="W/(m K)")
    Rb = model.parameter("Rb", median=0.1, factor=3, unit="m K/W")
    heating = conditional(r < 1, q, 0) * v * ds
    model.equation((2.3e6 * model.u_t * v + k * T.dx(0) * v.dx(0)) * 2 * pi * r * dx - heating)
    model.initial(11.7)
    model.sensor("Tf", T + q * Rb, at=[0.0665], std=0.05, unit="°C")  # the fluid, behind the wall
    model.set_defaults(time={"unit": "s"}, observations={"file": file})
    return model


if __name__ == "__main__":
    print(estimate(build(sys.argv[1]), out="runs/thermal-response-test", overwrite=True))
