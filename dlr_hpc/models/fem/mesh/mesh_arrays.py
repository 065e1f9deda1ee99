"""A mesh as it comes from a file, before it is partitioned."""

from dataclasses import dataclass, field, replace

import numpy as np

LARGEST_TEXT = 2_000_000_000


@dataclass
class MeshArrays:
    """One process's share of a mesh. Nodes are numbered from 0, through all processes' `x`.

    Attributes:
        cells: each cell's nodes, in DOLFINx's order.
        tags: for cells and then for facets, the tagged entities' vertices and their tags.
        names: for cells and then for facets, the number of each named group.
        overlaps: as in `Domain`.
    """

    cell: str
    degree: int
    x: np.ndarray
    cells: np.ndarray
    tags: list[tuple[np.ndarray, np.ndarray] | None] = field(default_factory=lambda: [None, None])
    names: list[dict[str, int]] = field(default_factory=lambda: [{}, {}])
    overlaps: dict[int, tuple[int, ...]] = field(default_factory=dict)

    def without_entities(self) -> "MeshArrays":
        """The share of a process that has read nothing."""
        tags = [None if t is None else (t[0][:0], t[1][:0]) for t in self.tags]
        return replace(self, x=self.x[:0], cells=self.cells[:0], tags=tags)
