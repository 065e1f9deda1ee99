"""What the finite-element cases have in common."""

from typing import Any

from dlr_hpc.cases.request import Request
from dlr_hpc.models.fem.mesh.domain import Domain
from dlr_hpc.models.fem.mesh.mesh_files import read_mesh
from dlr_hpc.resources import shipped


def case_domain(request: Request, geometry: str, size: float) -> tuple[Domain, dict[str, Any]]:
    """The user's mesh or else a shipped geometry, and the defaults of `model` that this took."""
    given = request.case.model
    if given.mesh is not None:
        return read_mesh(given.mesh, request.comm, size=given.mesh_size, refine=given.refine), {}
    size = given.mesh_size or size
    domain = read_mesh(shipped(geometry), request.comm, size=size, refine=given.refine)
    return domain, {"mesh_size": size}
