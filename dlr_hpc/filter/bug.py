"""The augmented basis-update and Galerkin (BUG) step.

The paper also projects the step onto an augmented basis of the particles. Here that side is kept
whole: it is only (2R+2) × P, so the projection would cost a QR and add an error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlr_hpc.filter.analysis import column_mean
from dlr_hpc.filter.residual import Residual
from dlr_hpc.linalg import small
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.qr import TSQR
from dlr_hpc.models.protocol import Metric, Modes
from dlr_hpc.parallel import total


@dataclass(frozen=True)
class Augmented:
    """One variable after a step, before truncation: ``basis @ (mean 1ᵀ + anomalies)``."""

    basis: np.ndarray
    mean: np.ndarray
    anomalies: np.ndarray


class BUG:
    """Steps each variable in a basis of its own, so that their sizes never meet."""

    def __init__(self, layout: Layout) -> None:
        """Collective."""
        self.layout = layout
        self.tsqr = [TSQR(layout.comm, rows.stop - rows.start) for rows in layout.blocks]

    def step(
        self,
        state: Modes,
        r: Sequence[Residual],
        Z0: Sequence[np.ndarray],
        dt: float,
        metric: Metric,
    ) -> list[Augmented]:
        """``X + dt W⁻¹ r`` in the basis ``Ū = orth[V, W⁻¹ r Z₀]``. Collective."""
        blocks, comm = self.layout.blocks, self.layout.comm

        # Basis update. One solve serves all variables, since W does not couple them.
        K = metric.solve(self._stacked([r_v.times(Z) for r_v, Z in zip(r, Z0, strict=True)]))
        factored = [
            tsqr.span(state.V[rows, :1], state.V[rows, _modes(own)], K[rows, : Z.shape[1]])
            for tsqr, rows, own, Z in zip(self.tsqr, blocks, state.columns, Z0, strict=True)
        ]
        weighted = None
        if not metric.is_identity:
            weighted = metric.apply(self._stacked([basis for basis, _ in factored]))

        # Galerkin step.
        stepped = []
        for (basis, coordinates), r_v, rows, own in zip(
            factored, r, blocks, state.columns, strict=True
        ):
            change = r_v.project(basis)
            if weighted is None:
                change *= dt
            else:
                gram = total(comm, basis.T @ weighted[rows, : basis.shape[1]])
                change = small.solve_positive(gram, dt * np.eye(len(gram))) @ change
            drift = column_mean(change.T)
            change -= drift[:, None]
            change += coordinates[:, 1 : len(own)] @ state.Z[:, _modes(own)].T
            stepped.append(Augmented(basis, coordinates[:, 0] + drift, change))
        return stepped

    def _stacked(self, by_variable: Sequence[np.ndarray]) -> np.ndarray:
        """The variables' blocks one above the other, padded with zero columns."""
        if len(by_variable) == 1:
            return by_variable[0]
        width = max(block.shape[1] for block in by_variable)
        stacked = np.zeros((self.layout.local_size, width), order="F")
        for rows, block in zip(self.layout.blocks, by_variable, strict=True):
            stacked[rows, : block.shape[1]] = block
        return stacked


def _modes(columns: np.ndarray) -> slice:
    """A variable's columns of V without the mean's; a slice, so that indexing does not copy."""
    return slice(columns[-1] + 2 - len(columns), columns[-1] + 1)
