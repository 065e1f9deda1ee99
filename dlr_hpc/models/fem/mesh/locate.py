"""Find the cells that hold points.

DOLFINx's own searches accept points outside the mesh or miss those in a curved cell's bulge, and
work point by point. These work on arrays, and on a process's owned cells only.
"""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import cKDTree

from dlr_hpc.models.fem import compat
from dlr_hpc.stack import MPI

# A polygon with eight sides to a circle misses it by a tenth of a side.
NEAR_MISS = 0.1
# Neighbouring facets that meet at up to this angle stand for a curve, and beyond it for a corner.
_SHARPEST_BEND = np.radians(46)
# A straight boundary is where it should be, but a point on it may be typed with few digits.
_SLIP = 0.01
# Distances below this part of a cell's size are rounding errors.
_ROUNDING = 1e-8
_CHUNK = 50_000


class Cells:
    """This process's cells as maps from the reference cell. Local."""

    def __init__(self, mesh: Mesh) -> None:
        self.name = compat.cell_name(mesh)
        self.element = compat.geometry_element(mesh)
        self._vertices, self._topology = compat.reference_cell(self.name)
        self.dim = self._vertices.shape[1]
        self._is_simplex = len(self._vertices) == self.dim + 1
        self.is_affine = self._is_simplex and self.element.degree == 1
        self.x = mesh.geometry.x
        self.nodes = compat.cell_nodes(mesh)[: compat.owned_cells(mesh)]
        self.centres = sum(self.x[column] for column in self.nodes.T) / self.element.dim
        self.radii = np.zeros(len(self.nodes))
        for column in self.nodes.T:
            self.radii = np.maximum(self.radii, _length(self.x[column] - self.centres))

    def near(self, points: np.ndarray, stretch: float) -> tuple[np.ndarray, np.ndarray]:
        """The pairs (point, cell) whose distance is at most `stretch` times the cell's radius."""
        tree = cKDTree(points)
        radii = stretch * self.radii
        nearest = tree.query(self.centres, distance_upper_bound=radii.max(initial=0))[0]
        cells = np.flatnonzero(nearest <= radii)
        found = tree.query_ball_point(self.centres[cells], radii[cells])
        counts = np.fromiter(map(len, found), dtype=np.int64)
        return np.fromiter(chain.from_iterable(found), dtype=np.int64), cells.repeat(counts)

    def map(self, cells: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions (n, q, 3) and tangents (n, q, dim, 3) at reference points (n, q, dim)."""
        table = self.element.tabulate(1, np.ascontiguousarray(X.reshape(-1, self.dim)))
        table = table.reshape(self.dim + 1, *X.shape[:2], self.element.dim)
        values = table @ self.x[self.nodes[cells]]
        return values[0], np.moveaxis(values[1:], 0, 2)

    def volumes(self) -> np.ndarray:
        """Each cell's length, area or volume, by the midpoint rule."""
        points, weights = compat.quadrature(self.name, 1)
        slopes = self.element.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)
        parts = np.array_split(self.nodes, 1 + len(self.nodes) // _CHUNK)
        return np.concatenate([spanned(slopes @ self.x[part[:, None]]) @ weights for part in parts])

    def nearest(
        self, cells: np.ndarray, points: np.ndarray, *, on_border: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each pair a reference point, and its distance from the point.

        Without `on_border` it is the nearest only if the cell holds the point.
        """
        best, distance = np.zeros((len(cells), self.dim)), np.full(len(cells), np.inf)
        entities = list(chain(*self._topology[:-1])) if on_border else self._topology[-1]
        for start in range(0, len(cells), _CHUNK):
            part = slice(start, start + _CHUNK)
            for entity in entities:
                X, gap = self._project(cells[part], points[part], self._vertices[entity])
                closer = gap < distance[part]
                best[part][closer], distance[part][closer] = X[closer], gap[closer]
        return best, distance

    def _project(
        self, cells: np.ndarray, points: np.ndarray, corners: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gauss-Newton within the entity of the reference cell that has these corners."""
        axes = corners[1:] - corners[0]
        if not self._is_simplex:
            axes = axes[np.abs(axes).sum(axis=1) == 1]
        s = np.full((len(cells), len(axes)), 1 / (len(axes) + 1))
        for _ in range(0 if not len(axes) else 1 if self.is_affine else 12):
            x, tangents = self.map(cells, (corners[0] + s @ axes)[:, None])
            along = axes @ tangents[:, 0]
            gram = along @ along.transpose(0, 2, 1)
            # Keeps a collapsed corner from making the system singular.
            gram += (1e-15 * self.radii[cells, None, None] ** 2 + 1e-300) * np.eye(len(axes))
            step = np.linalg.solve(gram, along @ (points - x[:, 0])[:, :, None])[:, :, 0]
            s, before = np.clip(s + step, -0.25, 1.25), s
            if np.abs(s - before).max() < 1e-12:
                break
        s = np.clip(s, 0, 1)
        if self._is_simplex:
            s /= np.maximum(1, s.sum(axis=1, keepdims=True))
        X = corners[0] + s @ axes
        return X, _length(self.map(cells, X[:, None])[0][:, 0] - points)


@dataclass(frozen=True)
class Hits:
    """Local pairs of a point and a cell that holds it; a point on a facet is in several.

    Attributes:
        X: the reference coordinates of each pair.
        exact: for each point, whether it lies in the mesh, and not just near it.
        found: for each point, whether any process has a pair for it.
    """

    points: np.ndarray
    cells: np.ndarray
    X: np.ndarray
    exact: np.ndarray
    found: np.ndarray


def locate(mesh: Mesh, cells: Cells, points: np.ndarray) -> Hits:
    """Place points, (n, 3) and the same on every process. Collective."""
    point, cell = cells.near(points, stretch=1.1 + 2 * NEAR_MISS)
    size = 2 * cells.radii[cell]
    noise = _ROUNDING * size + 16 * np.spacing(np.abs(points).max())

    def least(distance: np.ndarray) -> np.ndarray:
        result = np.full(len(points), np.inf)
        np.minimum.at(result, point, distance)
        mesh.comm.Allreduce(MPI.IN_PLACE, result, MPI.MIN)
        return result

    X, distance = cells.nearest(cell, points[point], on_border=False)
    distance[distance <= noise] = 0
    exact = least(distance) == 0

    again = np.flatnonzero(~exact[point])
    border, gap = cells.nearest(cell[again], points[point[again]], on_border=True)
    closer = gap < distance[again]
    X[again[closer]], distance[again[closer]] = border[closer], gap[closer]
    distance[distance > NEAR_MISS * size] = np.inf
    if mesh.geometry.dim == cells.dim:
        doubtful = ~np.isfinite(least(np.where(distance > _SLIP * size, np.inf, 0)))
        doubtful &= np.isfinite(least(distance))
        if doubtful.any():
            doubtful[doubtful] = ~_bends_near(mesh, cells, points[doubtful])
            distance[doubtful[point]] = np.inf
    shortest = least(distance)
    kept = np.isfinite(distance) & (distance == shortest[point])
    return Hits(point[kept], cell[kept], X[kept], exact, np.isfinite(shortest))


def _bends_near(mesh: Mesh, cells: Cells, points: np.ndarray) -> np.ndarray:
    """For each point, whether the boundary beside it stands for a curved one. Collective."""
    if cells.dim == 1:
        return np.zeros(len(points), dtype=bool)
    facets = compat.cell_facets(mesh)
    point, cell = cells.near(points, stretch=4)
    pair, side = np.nonzero(np.isin(facets[cell], compat.boundary_facets(mesh)))
    sides = np.array(compat.reference_cell(cells.name)[1][-2])
    corners = cells.x[cells.nodes[cell[pair, None], sides[side]]]
    second = corners[:, 2] - corners[:, 0] if cells.dim == 3 else np.array([0, 0, 1])
    normals = np.cross(corners[:, 1] - corners[:, 0], second)
    shares = mesh.comm.allgather((point[pair], normals / _length(normals)[:, None]))
    point, normals = map(np.concatenate, zip(*shares, strict=True))
    ends = np.cumsum(np.bincount(point, minlength=len(points)))
    bends = []
    for around in np.split(normals[np.argsort(point)], ends[:-1]):
        cosines = np.abs(around @ around.T)
        bends.append(np.any((cosines > np.cos(_SHARPEST_BEND)) & (cosines < 1 - 1e-8)))
    return np.array(bends)


def spanned(tangents: np.ndarray) -> np.ndarray:
    """The length, area or volume that each set of tangents (..., dim, 3) spans."""
    first, *others = np.moveaxis(tangents, -2, 0)
    if not others:
        return _length(first)
    normal = np.cross(first, others[0])
    return (
        _length(normal) if len(others) == 1 else np.abs(np.einsum("...i,...i", normal, others[1]))
    )


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))
