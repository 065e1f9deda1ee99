"""Assemble bilinear forms that hold no state for all particles, a few cells at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dlr_hpc.linalg.sparse import Rows
from dlr_hpc.models.fem.assembly.elements import ElementLoop, Integral
from dlr_hpc.models.terms import Patch


class _Share(NamedTuple):
    """An integral's entities in a patch, with their places among its rows and its entries."""

    entities: np.ndarray
    rows: np.ndarray
    targets: np.ndarray


class Patches:
    """Of about `size` rows each. A form is a list of its integrals. All is local."""

    def __init__(self, loop: ElementLoop, forms: Sequence[Sequence[Integral]], size: int) -> None:
        self.size, self._forms, self._global_rows = size, forms, loop.ghosts.global_rows
        integrals = [integral for form in forms for integral in form]
        ends = np.cumsum([len(integral.rows) for integral in integrals])
        reached = len(np.unique(np.concatenate([integral.rows.ravel() for integral in integrals])))
        positions = np.concatenate([integral.positions() for integral in integrals])
        self._patches = []
        for members in _clusters(positions, np.arange(ends[-1]), -(-reached // size)):
            parts = np.split(members, members.searchsorted(ends[:-1]))
            entities = [part - first for part, first in zip(parts, [0, *ends[:-1]], strict=True)]
            self._patches.append(_laid_out(integrals, entities))

    def __call__(self, theta: np.ndarray) -> Iterator[Patch]:
        for rows, pattern, shares in self._patches:
            none, each = np.zeros((len(rows), len(theta))), iter(shares)
            entries = [np.zeros((pattern.nnz, len(theta))) for _ in self._forms]
            for form, out in zip(self._forms, entries, strict=True):
                for integral, own in zip(form, each, strict=False):
                    integral.add(0.0, [none, none], theta, out, own.targets, own.entities, own.rows)
            yield Patch(self._global_rows[rows], pattern, entries)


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


def _laid_out(
    integrals: Sequence[Integral], entities: Sequence[np.ndarray]
) -> tuple[np.ndarray, Rows, list[_Share]]:
    touched = [integral.rows[some] for integral, some in zip(integrals, entities, strict=True)]
    rows = np.unique(np.concatenate([part.ravel() for part in touched]))
    inside, size = [rows.searchsorted(part) for part in touched], len(rows)
    ordinals = [
        (size * x[:, :, None] + x[:, None]).reshape(len(x), x.shape[1] ** 2) for x in inside
    ]
    places = np.unique(np.concatenate([part.ravel() for part in ordinals]))
    pattern = Rows((np.ones(len(places)), np.divmod(places, size)), (size, size))
    return (
        rows,
        pattern,
        [
            _Share(some, own.astype(np.int32), places.searchsorted(at).astype(np.int32))
            for some, own, at in zip(entities, inside, ordinals, strict=True)
        ],
    )
