"""How much a leak releases into a channel, and where, from five probes downstream.

The rate is a factor of the source, but the position is inside an exponential. That term is
sampled, while transport and mixing are assembled once.
"""

from dlr_hpc import WeakForm, estimate  # isort: skip  (it must come before DOLFINx)
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dot, grad


def build():
    channel = mesh.create_rectangle(
        MPI.COMM_WORLD, [[0, 0], [3, 1]], [36, 12], mesh.CellType.quadrilateral
    )
    model = WeakForm(fem.functionspace(channel, ("Lagrange", 1)), names=["concentration"])
    c, v = model.u, model.v
    x, y = ufl.SpatialCoordinate(channel)
    rate = model.parameter("rate", mean=1.0, std=0.3, lower=0, true=1.4)
    offset = model.parameter("offset", mean=0.5, std=0.07, true=0.42)

    flow = ufl.as_vector([4 * y * (1 - y), 0])
    leak = rate * ufl.exp(-((x - 0.5) ** 2 + (y - offset) ** 2) / 0.045) / (0.045 * np.pi)
    dx = ufl.dx(degree=3)
    model.equation(
        (model.u_t + dot(flow, grad(c)) - leak) * v * dx + 0.04 * dot(grad(c), grad(v)) * dx
    )
    model.dirichlet(0.0, on=lambda x: np.isclose(x[0], 0))

    for number, place in enumerate([(1.0, 0.25), (1.0, 0.75), (2.0, 0.25), (2.0, 0.75)], 1):
        model.sensor(f"probe{number}", at=place, std=0.15)
    model.sensor("outflow", ufl.conditional(x > 2.999, flow[0], 0) * c * ufl.ds, std=0.05)
    model.set_defaults(time={"step": 0.02, "end": 3.0}, observations={"interval": 0.04})
    return model


if __name__ == "__main__":
    print(estimate(build))
