"""A distributed basis that grows and shrinks, and the norm in which it is orthonormal."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dlr_hpc.linalg import small, tall
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.qr import TSQR
from dlr_hpc.linalg.tall import TallMatrix
from dlr_hpc.parallel import total

# What is left of a column after its projection is rounding below this share of the column.
_ROUNDING = 1e-12
_ROWS_AT_ONCE = 8192
# Inner products of new columns with old ones up to this size are left as they are.
_ORTHOGONAL = 1e-13
_FIRST_ROOM = 128


def _taken(columns: np.ndarray, rows: np.ndarray, root: np.ndarray) -> np.ndarray:
    return root * columns.T.take(rows, axis=1).T


class Lineage:
    """Stands for a basis for as long as it only grows."""


class Columns(np.ndarray):
    """A basis's local rows. Those of one `lineage` begin alike, so their images can be kept."""

    lineage: Lineage | None = None

    def __array_wrap__(self, array: np.ndarray, context: Any = None, scalar: bool = False) -> Any:
        """What is computed from them is a plain array."""
        return array[()] if scalar else array.view(np.ndarray)


class Norm:
    """Each variable's root mean square over the domain, so that a graded mesh does not matter.

    A variable's rows form two parts: those that a boundary condition holds, and the rest. The
    weights of each part sum to one, as a boundary value acts on the whole domain.

    Attributes:
        parts: for each local row, twice its variable's number, plus one if it is held.
    """

    def __init__(self, layout: Layout, volumes: np.ndarray, held: np.ndarray) -> None:
        """Collective."""
        self.layout, count = layout, len(layout.blocks)
        sizes = [rows.stop - rows.start for rows in layout.blocks]
        self.parts = 2 * np.repeat(np.arange(count), sizes) + held
        sums = total(layout.comm, np.bincount(self.parts, volumes, 2 * count).astype(float))
        self.weights, self.present = volumes / sums[self.parts], np.flatnonzero(sums).tolist()

    def inner(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of each pair of columns, (variables, columns). Collective."""
        products = first * second
        sums = [self.weights[rows] @ products[rows] for rows in self.layout.blocks]
        return total(self.layout.comm, np.array(sums))


class Basis:
    """B, (local rows, k), orthonormal in a `Norm`. Every method is collective.

    Each column lies within one part of the rows, so the variables' units never meet.

    Attributes:
        matrix: B as a PETSc dense matrix.
        parts: the part of each column.
    """

    def __init__(self, norm: Norm, admit: Callable[[np.ndarray], np.ndarray] | None = None) -> None:
        """`admit` removes from columns, in place, the directions that B must never gain."""
        self.norm, self._comm = norm, norm.layout.comm
        self._admit, self._admits_all = admit or np.asarray, admit is None
        self._rows = {part: np.flatnonzero(norm.parts == part) for part in norm.present}
        self._tsqr = {p: TSQR(self._comm, len(r)) for p, r in self._rows.items()}
        self._memory = np.empty((len(norm.parts), 0), order="F")
        self.parts = np.empty(0, int)
        self.matrix = TallMatrix(self._comm, self._memory)
        self._lineage, self._state = Lineage(), self.matrix.mat.stateGet()

    def __len__(self) -> int:
        return len(self.parts)

    @property
    def variables(self) -> np.ndarray:
        """The variable of each column."""
        return self.parts // 2

    @property
    def columns(self) -> np.ndarray:
        """The local rows, read-only."""
        if (state := self.matrix.mat.stateGet()) != self._state:  # changed through PETSc
            self._lineage, self._state = Lineage(), state
        view = self.matrix.local.view(Columns)
        view.setflags(write=False)
        view.lineage = self._lineage
        return view

    def coordinates(self, columns: np.ndarray) -> np.ndarray:
        """Of the columns' projection, (k, columns)."""
        return tall.inner(self._comm, self.matrix, self.norm.weights[:, None] * columns)

    def extend(self, columns: np.ndarray, negligible: np.ndarray | float = 0.0) -> None:
        """Add what the columns have beyond the span, unless its norm is `negligible`.

        Args:
            negligible: (variables, columns).
        """
        sizes = np.sqrt(self.norm.inner(columns, columns))
        small.require_finite(floor := np.maximum(_ROUNDING * sizes, negligible))
        if not sizes.any():
            return
        floor[floor == 0] = np.inf
        columns = self._beyond(self._admit(columns.copy("F")))
        for part, rows in self._rows.items():
            root = np.sqrt(self.norm.weights[rows, None])
            q, r = self._tsqr[part](_taken(columns, rows, root) / floor[part // 2])
            left, sigma, _ = small.svd(r)
            if count := np.count_nonzero(sigma > 1):
                q = tall.times(q, left[:, :count])
                new = self._admit(self._spread(q / root, rows))
                # Scaling up a small remainder has scaled up its rounding too.
                along = self.coordinates(new)
                if abs(along).max(initial=0) > _ORTHOGONAL or not self._admits_all:
                    new -= tall.times(self.matrix, along)
                    new = self._spread(self._tsqr[part](_taken(new, rows, root))[0] / root, rows)
                self._resize(np.r_[self.parts, np.full(count, part)])[:, -count:] = new

    def _spread(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        columns = np.zeros((values.shape[1], len(self.norm.parts)))
        for column, own in zip(columns, values.T, strict=True):
            column[rows] = own
        return columns.T

    def _beyond(self, columns: np.ndarray) -> np.ndarray:
        return columns - tall.times(self.matrix, self.coordinates(columns))

    def rotate(self, rotation: np.ndarray, parts: np.ndarray) -> None:
        """B becomes ``B @ rotation``, which has no more columns, in these `parts`."""
        B, self._lineage = self.matrix.local, Lineage()
        for start in range(0, len(B), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            B[rows, : len(parts)] = tall.times(B[rows], rotation)
        self._resize(parts)

    def assign(self, columns: np.ndarray, parts: np.ndarray) -> None:
        """Take columns that are such a basis already."""
        self._lineage = Lineage()
        self._resize(parts)[...] = columns

    def destroy(self) -> None:
        self.matrix.destroy()
        for tsqr in self._tsqr.values():
            tsqr.destroy()

    def _resize(self, parts: np.ndarray) -> np.ndarray:
        if len(parts) > self._memory.shape[1]:
            # Pages that are not written yet take no memory.
            self._memory = np.empty(
                (len(self._memory), max(2 * len(parts), _FIRST_ROOM)), order="F"
            )
            self._memory[:, : len(self)] = self.matrix.local
        self.matrix.destroy()
        self.parts, self.matrix = parts, TallMatrix(self._comm, self._memory[:, : len(parts)])
        self._state = self.matrix.mat.stateGet()
        return self.matrix.local
