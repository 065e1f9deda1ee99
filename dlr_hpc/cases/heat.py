"""Heat that evens out in an insulated body of any shape: ``u_t = diffusivity Δu``.

The start, the sensors and the times follow from the mesh, so any mesh makes a twin experiment.
"""

import numpy as np

from dlr_hpc.cases.request import Request
from dlr_hpc.cases.shared import case_domain
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.models.fem.weak_form import WeakForm
from dlr_hpc.settings import ParameterSettings

# isort: split
import ufl

_SENSORS = 8
_STEPS = 25


def build(request: Request) -> WeakForm:
    domain, used = case_domain(request, "meshes/quarter_annulus.geo", 0.05)
    V = compat.lagrange_space(domain.mesh, 1)
    model = WeakForm(V, domain)
    u, v = model.u, model.v
    given = request.case.parameters.get("diffusivity", ParameterSettings())
    typical = abs(given.mean or given.median or given.fixed or given.true or 1.0)
    k = model.parameter("diffusivity", mean=typical, std=0.3 * typical, true=1.3 * typical, lower=0)
    model.equation((model.u_t * v + k * ufl.inner(ufl.grad(u), ufl.grad(v))) * domain.dx())

    # Half a cosine along the longest side of the bounding box, which fades at a known rate.
    unknowns = Unknowns(V)
    low, high = unknowns.box
    axis = int(np.argmax(high - low))
    length = float((high - low)[axis])
    model.initial(lambda x: np.cos(np.pi * (x[axis] - low[axis]) / length))

    for number, point in enumerate(_far_apart(unknowns, _SENSORS), 1):
        model.sensor(f"s{number}", at=point[: domain.mesh.geometry.dim].tolist())
    end = float(f"{0.05 * length**2 / typical:.2g}")
    model.set_defaults(
        model=used, time={"step": end / _STEPS, "end": end}, observations={"std": 0.04}
    )
    return model


def _far_apart(unknowns: Unknowns, count: int) -> list[np.ndarray]:
    """Nodes, each as far as can be from those before it. Their keys break ties."""
    points, keys = unknowns.coordinates, unknowns.layout.keys
    low, high = unknowns.box
    distances = np.linalg.norm(points - (low + high) / 2, axis=1)
    chosen: list[np.ndarray] = []
    for _ in range(min(count, unknowns.layout.size)):
        merit = (distances / (high - low).max()).round(6)
        best = np.lexsort((keys, merit))[-1:]
        offers = [(merit[i], keys[i], tuple(points[i])) for i in best]
        chosen.append(np.array(max(unknowns.comm.allreduce(offers))[2]))
        to_last = np.linalg.norm(points - chosen[-1], axis=1)
        distances = to_last if len(chosen) == 1 else np.minimum(distances, to_last)
    return chosen
