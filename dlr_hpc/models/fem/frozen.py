"""A reference for diffusion that is no fixed operator, such as k(u), exp(field) or k(x, t)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dlr_hpc.draws import scramble
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.operators import Sparse
from dlr_hpc.models.fem import matrices
from dlr_hpc.models.fem.assembly.elements import ElementLoop
from dlr_hpc.models.fem.reference import Margins, extremes, not_positive
from dlr_hpc.parallel import total

_SCREENED_ROWS = 24
_SURVEYED_PARTICLES = 3
# A coefficient such as k = u dips a little below zero ahead of a front, and does no harm.
_UNDERSHOOT = 0.05


@dataclass(frozen=True)
class VaryingDiffusion:
    """The second-order part J of the Jacobian, for the variables whose diffusion varies so.

    Attributes:
        diagonal: assembles the diagonal of J for particles.
        at_start: the symmetric part of J at the initial state, for one row of parameters.
        laplacian: the same operator with a coefficient of one.
    """

    diagonal: ElementLoop
    at_start: Callable[[np.ndarray], Sparse]
    laplacian: Sparse


class FrozenReference:
    """For each variable, a multiple of J at the start or of the Laplacian, whichever fits closer.

    The particles are screened on a few rows. Their mean and the stiffest of them are then
    surveyed everywhere, and the multiple covers those with room for the ones not seen.

    Attributes:
        weights: the two multiples for each variable, and then the parameters of J at the start.
    """

    def __init__(
        self, layout: Layout, varying: VaryingDiffusion, mass: np.ndarray, step: float | None
    ) -> None:
        """`mass` is the mass matrix's diagonal, and `step` is None if the step is explicit."""
        self._layout, self._varying = layout, varying
        self._bearable = 0.0 * mass if step is None else 0.1 * mass / step
        self._rows = _scattered_rows(layout)
        self.weights = np.empty(0)

    def survey(self, t: float, state: Factors, theta: np.ndarray) -> None:
        """Find how stiff the particles are, for `holds` and `fit` to use."""
        comm, loop = self._layout.comm, self._varying.diagonal
        probes, parameters = state.left, theta
        if len(theta) > 1:
            screened = np.vstack(comm.allgather(loop.at_rows(t, state, theta, self._rows)))
            typical = np.abs(screened).mean(axis=1, keepdims=True)
            stiffness = (screened / np.where(typical > 0, typical, 1.0)).max(axis=0, initial=0.0)
            # Rounded, so that ties fall the same way on any number of processes.
            worst = np.argsort(-stiffness.round(9), kind="stable")[:_SURVEYED_PARTICLES]
            mean = state.left.mean(1) if state.right is None else state.left @ state.right.mean(0)
            probes = np.column_stack([mean, state.columns(worst)])
            parameters = np.vstack([theta.mean(axis=0), theta[worst]])
        elif state.right is not None:
            probes = state.columns(slice(None))
        diagonals = loop.everywhere(t, loop.halo.extended(probes), parameters)
        # A particle that is not finite is for the filter to report.
        diagonals = np.nan_to_num(diagonals, posinf=0, neginf=0)
        for name, rows in zip(self._layout.names, self._layout.blocks, strict=True):
            low, high = extremes(comm, diagonals[rows])
            if low.min() < -_UNDERSHOOT * high.max():
                raise not_positive(f"{name} at t = {t:g}")
        self._excess = np.maximum(diagonals.max(axis=1) - self._bearable, 0.0)

    def _needed(self) -> np.ndarray:
        """The least multiple of each shape that covers each variable."""
        with np.errstate(all="ignore"):
            ratios = np.where(self._excess[:, None] > 0, self._excess[:, None] / self._shapes, 0.0)
        ratios[self._shapes < 0] = np.inf
        comm = self._layout.comm
        return np.array([extremes(comm, ratios[rows])[1] for rows in self._layout.blocks]).clip(0)

    def _multiples(self) -> np.ndarray:
        return self.weights[: 2 * len(self._layout.blocks)].reshape(-1, 2)

    def holds(self, t: float, theta: np.ndarray, margins: Margins) -> bool:
        multiples, needed = self._multiples(), self._needed()
        used = (np.arange(len(multiples)), multiples.argmax(axis=1))
        have, need = multiples[used], needed[used]
        if not margins.follow:
            return bool((need <= margins.limit * have).all())
        return bool(((need <= 1.4 * have) & (need >= 0.6 * have)).all())

    def fit(self, t: float, theta: np.ndarray, margins: Margins) -> None:
        blocks = self._layout.blocks
        self.restore(np.concatenate([np.zeros(2 * len(blocks)), theta.mean(axis=0)]))
        needed = self._needed()
        for multiples, need, rows in zip(self._multiples(), needed, blocks, strict=True):
            with np.errstate(all="ignore"):
                added = self._bearable[rows, None] + need * self._shapes[rows]
                damping = total(self._layout.comm, np.log(added[self._shapes[rows, 1] > 0]).sum(0))
            best = 0 if np.isfinite(need[0]) and damping[0] < damping[1] - 1e-6 else 1
            multiples[best] = need[best]

    def restore(self, weights: np.ndarray) -> None:
        self.weights = weights
        theta = weights[2 * len(self._layout.blocks) :]
        self._operators: Sequence[Sparse] = (self._varying.at_start(theta), self._varying.laplacian)
        self._shapes = np.column_stack(
            [matrices.diagonal(self._layout, a) for a in self._operators]
        )

    def matrix(self) -> Sparse:
        sizes = [rows.stop - rows.start for rows in self._layout.blocks]
        parts = zip(self._multiples().T, self._operators, strict=True)
        return matrices.summed(
            self._layout,
            (Sparse(a.multiply(np.repeat(c, sizes)[:, None])) for c, a in parts if c.any()),
        )


def _scattered_rows(layout: Layout) -> np.ndarray:
    """This process's share of a few rows of each variable, the same on any partition."""
    chosen = []
    for rows in layout.blocks:
        lots = scramble(layout.keys[rows])
        lowest = np.sort(np.concatenate(layout.comm.allgather(np.sort(lots)[:_SCREENED_ROWS])))
        chosen.append(rows.start + np.flatnonzero(lots <= lowest[:_SCREENED_ROWS][-1]))
    return np.concatenate(chosen)
