"""The resistance and heat capacity of a wall, from three days of logging: python wall.py FILE"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import sys

from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import SpatialCoordinate, dx, pi, sin


def build(file):
    wall = mesh.create_unit_interval(MPI.COMM_WORLD, 16)  # from the inner face to the outer
    model = WeakForm(fem.functionspace(wall, ("Lagrange", 3)))
    T, v, x = model.u, model.v, SpatialCoordinate(wall)[0]
    R = model.parameter("R", median=0.5, factor=4, unit="m² K/W")
    C = model.parameter("C", median=2e5, factor=4, unit="J/(m² K)")
    bulge = model.parameter("a0", mean=0, std=1, unit="K")
    inside, outside = (model.signal(file=file, column=name) for name in ("T_int", "T_ext"))
    model.equation((C * model.u_t * v + T.dx(0) * v.dx(0) / R) * dx)
    model.dirichlet(inside + (outside - inside) * x)
    model.initial(inside + (outside - inside) * x + bulge * sin(pi * x))
    model.sensor("Q_in", -T.dx(0) / R, at=[0], std=1.3, unit="W/m²")
    model.sensor("Q_out", -T.dx(0) / R, at=[1], std=3.6, unit="W/m²")
    time = {"unit": "s", "step": 150, "adaptive": False}  # Two steps for each row are quicker.
    model.set_defaults(time=time, observations={"file": file})
    return model


if __name__ == "__main__":
    print(estimate(build(sys.argv[1]), out="runs/wall", overwrite=True))
