"""Assemble bilinear forms that hold no state for all particles, a few cells at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from dlr_hpc.linalg.sparse import Rows
from dlr_hpc.models.fem.assembly.elements import Integral


class CellPatch:
    """A `Patch` of some entities of each integral."""

    def __init__(
        self, integrals: Sequence[Integral], entities: Sequence[np.ndarray], global_rows: np.ndarray
    ) -> None:
        touched = [integral.rows[some] for integral, some in zip(integrals, entities, strict=True)]
        rows = np.unique(np.concatenate([part.ravel() for part in touched]))
        inside, size = [rows.searchsorted(part) for part in touched], len(rows)
        ordinals = [
            (size * x[:, :, None] + x[:, None]).reshape(len(x), x.shape[1] ** 2) for x in inside
        ]
        places = np.unique(np.concatenate([part.ravel() for part in ordinals]))
        self.rows = global_rows[rows]
        self.pattern = Rows((np.ones(len(places)), np.divmod(places, size)), (size, size))
        self._parts = [
            (integral, some, own.astype(np.int32), places.searchsorted(at).astype(np.int32))
            for integral, some, own, at in zip(integrals, entities, inside, ordinals, strict=True)
        ]

    def entries(self, theta: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        places = np.arange(self.pattern.nnz) if places is None else places
        out = np.zeros((len(places) + 1, len(theta)))  # the last row takes what is not wanted
        number = np.full(self.pattern.nnz, len(places), np.int32)
        number[places], unread = np.arange(len(places)), np.zeros((len(self.rows), len(theta)))
        for integral, entities, rows, targets in self._parts:
            some = ((targets := number[targets]) < len(places)).any(axis=1)
            integral.add(0.0, [unread] * 2, theta, out, targets[some], entities[some], rows[some])
        return out[:-1]


def in_patches(form: Sequence[Integral], global_rows: np.ndarray, size: int) -> Iterator[CellPatch]:
    """A form's integrals on this process, in patches of about `size` rows."""
    if not form:
        return
    starts = np.cumsum([0, *(len(integral.rows) for integral in form)])
    reached = np.count_nonzero(np.bincount(np.concatenate([part.rows.ravel() for part in form])))
    positions = np.concatenate([integral.positions() for integral in form])
    for members in _clusters(positions, np.arange(starts[-1]), -(-int(reached) // size)):
        parts = np.split(members, members.searchsorted(starts[1:-1]))
        yield CellPatch(
            form, [x - first for x, first in zip(parts, starts, strict=False)], global_rows
        )


def _clusters(positions: np.ndarray, members: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """So many of equal size, each in order, by cutting across the longest side."""
    if count <= 1 or len(members) <= 1:
        yield from [np.sort(members)] * bool(len(members))
        return
    own = positions[members]
    order = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    cut = len(members) * (count // 2) // count
    yield from _clusters(positions, order[:cut], count // 2)
    yield from _clusters(positions, order[cut:], count - count // 2)
