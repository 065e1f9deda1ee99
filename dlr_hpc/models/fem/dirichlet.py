"""Dirichlet conditions as a part of the residual.

Their rows of W are a diagonal w, and their residual is ``w (g(t + dt) - X) / dt``, so that a step
lands on g. The other rows feel that move through ``-M``, and through ``-dt A`` in a semi-implicit
step. The part in X joins the assembled operators; this module holds the part in g.
"""

from collections.abc import Sequence

import numpy as np

from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.lazy import products, stored
from dlr_hpc.models.fem.assembly.nodal import NodalValues, joined
from dlr_hpc.models.fem.assembly.terms import OperatorTerm, uncertain_columns
from dlr_hpc.models.protocol import FactoredTerm, Modes


class DirichletTerm(FactoredTerm):
    """Operators applied to the boundary values that a step aims at."""

    def __init__(self, lift: OperatorTerm, values: NodalValues, step: float) -> None:
        self._lift, self._values, self._step = lift, values, step
        self._images = lift.operators(values.left(0.0)) if values.steady_in_space else None
        self._announced = (np.nan, step)

    def announce(self, t: float, dt: float) -> None:
        """The step from t has this length. Otherwise it is taken to be the configured one."""
        self._announced = (t, dt)

    def _target(self, t: float, theta: np.ndarray) -> Factors:
        values = self._values
        dt = self._announced[1] if t == self._announced[0] else self._step
        ahead = Factors(values.left(t + dt), values.table(t + dt, theta))
        if not values.timed or abs(dt - self._step) <= 1e-12 * dt:
            return ahead
        # A shorter step covers only its share of the way, so aim further along the same line.
        stretch = self._step / dt
        now = Factors(values.left(t), (1 - stretch) * values.table(t, theta))
        if self._images is not None:
            return Factors(ahead.left, now.right + stretch * np.asarray(ahead.right))
        return joined([now, Factors(stretch * ahead.left, ahead.right)])

    def _factors(self, t: float, theta: np.ndarray) -> Factors:
        target = self._target(t, theta)
        images = self._lift.operators(target.left) if self._images is None else self._images
        return Factors(
            images, stored(products(self._lift.table(t, theta), np.asarray(target.right)))
        )

    def factors(self, t: float, state: Modes, theta: np.ndarray) -> Sequence[Factors]:
        return [self._factors(t, theta)]

    def evaluate(self, t: float, X: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._factors(t, theta).rows(slice(None))

    def forcing(self, t: float, theta: np.ndarray) -> np.ndarray | None:
        return uncertain_columns(self._values.table, t + self._step, theta)
