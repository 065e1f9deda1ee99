"""A bar of 0.3 m that is heated at one end, and loses heat to a room at 20 °C."""

from dlr_hpc import WeakForm  # isort: skip  (it must come before DOLFINx)
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dot, dx, grad


def build():
    bar = mesh.create_interval(MPI.COMM_WORLD, 20, [0, 0.3])
    model = WeakForm(fem.functionspace(bar, ("Lagrange", 2)))
    T, v = model.u, model.v
    a, loss = model.parameter("diffusivity"), model.parameter("loss")
    model.equation((model.u_t * v + a * dot(grad(T), grad(v)) + loss * (T - 20) * v) * dx)
    model.dirichlet(model.signal(file="logger.dat", column="heater"), on=lambda x: x[0] < 1e-9)
    model.initial(20.0)
    return model
