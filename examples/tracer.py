"""Flow and dispersion in a column of sand, from a tracer at three depths: python tracer.py FILE"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import sys

from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import SpatialCoordinate, conditional, ds, dx


def build(file):
    column = mesh.create_interval(MPI.COMM_WORLD, 80, [0, 40])
    model = WeakForm(fem.functionspace(column, ("Lagrange", 2)))
    c, w, x = model.u, model.v, SpatialCoordinate(column)[0]
    v = model.parameter("v", median=3, factor=3)
    D = model.parameter("D", median=0.3, factor=10)
    inflow = conditional(x < 1, v * (1 - c), 0) * w * ds
    model.equation(((model.u_t + v * c.dx(0)) * w + D * c.dx(0) * w.dx(0)) * dx - inflow)
    # The file has the depths, in cm, so the model needs no sensors.
    model.set_defaults(observations={"file": file, "std": 0.03})
    return model


if __name__ == "__main__":
    print(estimate(build(sys.argv[1]), out="runs/tracer", overwrite=True))
