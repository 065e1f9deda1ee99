"""A mesh with its physical groups."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dlr_hpc.errors import InputError
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.compat import MeshTags

Group = str | int


@dataclass(frozen=True, eq=False)
class Domain:
    """A DOLFINx mesh and its groups of cells and facets. Making one is collective.

    `read_mesh` returns one. For a mesh of your own, pass the attributes below in their order.
    A group is given by its name, in any letter case, or by its number. None is everything.

    Attributes:
        mesh: the DOLFINx mesh.
        cell_tags: the group number of each tagged cell.
        facet_tags: the group number of each tagged facet.
        cell_names: the number of each named group of cells, as in ``{"steel": 1}``.
        facet_names: the same for groups of facets.
        overlaps: an entity has one tag, so those in several groups get a tag of their own. This
            gives the groups that each such tag stands for.
    """

    mesh: Mesh
    cell_tags: MeshTags | None = None
    facet_tags: MeshTags | None = None
    cell_names: Mapping[str, int] = field(default_factory=dict)
    facet_names: Mapping[str, int] = field(default_factory=dict)
    overlaps: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    _used: dict[str, set[int]] = field(init=False, repr=False, default_factory=dict)

    def __post_init__(self) -> None:
        # Gathered now, so that looking up a group is local and fails on all processes alike.
        nothing = np.empty(0, dtype=np.int32)
        local = {"region": nothing, "boundary": nothing, "outside": nothing}
        if self.cell_tags is not None:
            local["region"] = self.cell_tags.values
        if self.facet_tags is not None:
            local["boundary"] = self.facet_tags.values
            outside = np.isin(self.facet_tags.indices, compat.boundary_facets(self.mesh))
            local["outside"] = self.facet_tags.values[outside]
        for kind, values in local.items():
            self._used[kind] = set().union(*self.mesh.comm.allgather(np.unique(values).tolist()))

    def dx(self, name: Group | None = None, **metadata: Any) -> ufl.Measure:
        """The UFL measure of a group of cells. `metadata` is such as ``quadrature_degree=2``."""
        tags = None if name is None else self._tags("region", name)
        return self._measure("dx", self.cell_tags, tags, metadata)

    def ds(self, name: Group | None = None, **metadata: Any) -> ufl.Measure:
        """The UFL measure of a part of the boundary. A group inside the mesh is refused."""
        tags = None if name is None else self._tags("boundary", name)
        if tags is not None and self._used["outside"].isdisjoint(tags):
            raise InputError(
                f"the group {name!r} lies inside the mesh, so a boundary integral over it would "
                "be zero. Name a group on the boundary."
            )
        return self._measure("ds", self.facet_tags, tags, metadata)

    def facets(self, name: Group | None = None) -> np.ndarray:
        """The local indices of a group's facets, or of the whole boundary's. Collective."""
        boundary = compat.boundary_facets(self.mesh)
        if name is None:
            return boundary
        tags = self._tags("boundary", name)
        assert self.facet_tags is not None
        return self.facet_tags.indices[np.isin(self.facet_tags.values, tags)]

    def _measure(
        self, kind: str, data: MeshTags | None, tags: tuple[int, ...] | None, metadata: dict
    ) -> ufl.Measure:
        where = "everywhere" if tags is None else tags[0] if len(tags) == 1 else tags
        return ufl.Measure(
            kind, self.mesh, subdomain_id=where, subdomain_data=data, metadata=metadata or None
        )

    def _groups(self, kind: str) -> dict[int, list[int]]:
        """For each group that has entities, the tags that they carry."""
        groups: dict[int, list[int]] = {}
        for tag in sorted(self._used[kind]):
            for number in self.overlaps.get(tag, (tag,)):
                groups.setdefault(number, []).append(tag)
        return groups

    def _tags(self, kind: str, name: Group) -> tuple[int, ...]:
        groups = self._groups(kind)
        names = self.cell_names if kind == "region" else self.facet_names
        numbers = _numbers_called(name, names)
        if len(numbers) > 1:
            raise InputError(
                f"{name!r} fits several groups of the mesh that differ only in letter case. "
                "Write it as the mesh file does, or give its number."
            )
        if numbers and numbers[0] in groups:
            return tuple(groups[numbers[0]])
        labels = {number: f"{label!r} ({number})" for label, number in names.items()}
        known = ", ".join(labels.get(number, str(number)) for number in sorted(groups))
        raise InputError(
            f"the mesh has no {kind} {name!r}. "
            + (f"It has {known}." if known else "It has none: add physical groups to it.")
        )


def _numbers_called(name: Group, names: Mapping[str, int]) -> list[int]:
    if not isinstance(name, str):
        return [int(name)]
    if name in names:
        return [names[name]]
    wanted = name.strip().casefold()
    numbers = {number for label, number in names.items() if label.strip().casefold() == wanted}
    return sorted(numbers) or ([int(wanted)] if wanted.isdecimal() else [])
