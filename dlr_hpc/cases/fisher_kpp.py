"""The Fisher-KPP experiment of Nobile, Riffaud and Trigo Trindade (arXiv 2602.06614).

``u_t = div(ν ∇u) + 75 u (1 - u)`` on a quarter annulus with no flux through its boundary, where
``ν = √2 + Σ θᵢ √λᵢ ξᵢ`` has six unknown weights.
"""

import itertools
import math

import numpy as np

from dlr_hpc.cases.request import Request
from dlr_hpc.cases.shared import case_domain
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.mesh.domain import Domain
from dlr_hpc.models.fem.mesh.locate import Cells
from dlr_hpc.models.fem.mesh.mesh_files import read_mesh
from dlr_hpc.models.fem.random_fields.karhunen_loeve import exponential_kernel, karhunen_loeve
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.models.fem.weak_form import WeakForm
from dlr_hpc.resources import shipped

# isort: split
import ufl
from dolfinx import fem

TRUTH = (0.271, 0.266, 0.504, -0.111, -0.014, -0.086)
_GEOMETRY = "meshes/quarter_annulus.geo"
_PAPER_MESH_SIZE = 0.05
_INTENSITY = 1e-8
_SENSOR_WIDTH = 0.05


def build(request: Request) -> WeakForm:
    domain, used = case_domain(request, _GEOMETRY, _PAPER_MESH_SIZE)
    V = compat.lagrange_space(domain.mesh, 1)
    model = WeakForm(V, domain)
    u, v, dx = model.u, model.v, domain.dx()
    at_nodes = domain.dx(quadrature_rule="vertex", quadrature_degree=1)

    is_papers = used == {"mesh_size": _PAPER_MESH_SIZE} and not request.case.model.refine
    unknowns = Unknowns(V)
    coarse = domain if is_papers else read_mesh(shipped(_GEOMETRY), request.comm)
    nu = math.sqrt(2) + sum(
        model.parameter(f"theta_{i + 1}", true=TRUTH[i], std=0.05) * unknowns.function(mode, "xi")
        for i, mode in enumerate(diffusion_modes(unknowns, coarse).T)
    )
    model.show("nu", nu)
    model.equation(
        (model.u_t - 75 * u * (1 - u)) * v * at_nodes
        + nu * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    )
    model.initial(lambda x: np.exp(-((x[0] - 1.5) ** 2) - 50 * x[1] ** 2))
    _add_weighted_integrals(model, domain)
    every_node = {"name": "u", "field": True, "intensity": _INTENSITY}
    model.set_defaults(
        model=used,
        time={"step": 4.4e-5, "end": 0.154, "scheme": "explicit"},
        observations={"sensors": [every_node]},
        filter={"variant": "denkf", "rank": 7, "particles": 200},
    )
    return model


def diffusion_modes(unknowns: Unknowns, coarse: Domain) -> np.ndarray:
    """The √λᵢ ξᵢ. They come from the nodes of the paper's mesh, so θ means the same on any."""
    local = Unknowns(compat.lagrange_space(coarse.mesh, 1)).coordinates[:, :2]
    nodes = np.vstack(unknowns.comm.allgather(local))
    sample = nodes[np.lexsort(nodes.round(9).T)]
    kernel = exponential_kernel(length=2.0)
    return karhunen_loeve(
        unknowns, kernel, len(TRUTH), nugget=0.1, sample=sample, positive_at=(1.5, 0.0)
    )[1]


def _add_weighted_integrals(model: WeakForm, domain: Domain) -> None:
    """The paper's sensors, s1 to s8, for a case to list by name."""
    radius = max(domain.mesh.comm.allgather(Cells(domain.mesh).radii.max(initial=0.0)))
    # The rule must resolve the weight within a cell, which takes more points on a coarse mesh.
    dx = domain.dx(quadrature_degree=min(30, 4 + 2 * round(4 * radius / _SENSOR_WIDTH)))
    x = ufl.SpatialCoordinate(domain.mesh)
    places = itertools.product((1.0, 1.5), (math.pi / n for n in (2, 3, 4, 6)))
    for number, (r, angle) in enumerate(places, 1):
        place = (r * math.cos(angle), r * math.sin(angle))
        centre = fem.Constant(domain.mesh, np.array(place))
        squared = (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2
        weight = 30 / (_SENSOR_WIDTH * math.pi) * ufl.exp(-squared / (2 * _SENSOR_WIDTH**2))
        model.sensor(f"s{number}", weight * model.u * dx, shown_at=place)
