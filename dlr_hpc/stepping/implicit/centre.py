"""What a kept basis must know of its central particle, found anew only when that has moved."""

from collections.abc import Mapping, Sequence

import numpy as np

from dlr_hpc.ensemble.kept import KeptEnsemble
from dlr_hpc.linalg.small import column_mean
from dlr_hpc.models.terms import Scalars
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.preconditioner import DRIFT_OF_SHIFT, Preconditioner
from dlr_hpc.stepping.implicit.step import Step

# The share by which a term's factor, or the mean of a variable, may change unnoticed.
_OF_FACTOR, _OF_STATE = 0.2, 0.1
# A new W costs as much as so many columns of a basis.
_COLUMNS_OF_FIT = 30
# Steps that adapt tend to grow, so W is made for longer ones. It serves far shorter ones too.
_LENGTHENING, _SHORTEST = 3.0, 50.0


class Centre:
    """Its growth rate, and W. Both take a look at all the unknowns. All is collective.

    Args:
        factors: those of the terms in the state; None if a term is sampled and has none.
        adapts: whether the steps do.

    Attributes:
        may_lag: whether a W that overstates errors is kept, until it has cost as many
            columns as a new one would. Only Galerkin's equations are free of W.
    """

    def __init__(
        self, linear: LinearPart, W: Preconditioner, factors: Sequence[Scalars] | None, adapts: bool
    ) -> None:
        self._linear, self._W, self._factors = linear, W, factors
        self._may_move = not linear.has_fixed_matrices or linear.timed
        self.may_lag = linear.parabolic and factors is not None
        self._lengthening = _LENGTHENING if self.may_lag and adapts else 1.0
        self._columns_since_fit = 0.0
        self.forget()

    def forget(self) -> None:
        """The basis has been rotated, or the particles replaced."""
        self._values, self._mean, self._theta = np.empty(0), np.empty(0), np.empty(0)
        self._rate = self._suits = np.nan

    def _follow(self, t: float, theta: np.ndarray, ensemble: KeptEnsemble) -> None:
        if self._factors is None:
            return self.forget()
        if theta is self._theta and not self._may_move:
            return None
        self._theta, g = theta, np.hstack([g(t, theta) for g in self._factors])
        values = column_mean(g)
        mean = np.empty(0) if self._linear.has_fixed_matrices else column_mean(ensemble.S.T)
        if len(values) == len(self._values):
            change, variables = mean.copy(), ensemble.basis.variables[: len(mean)]
            change[: len(self._mean)] -= self._mean
            changes, sizes = (np.bincount(variables, x**2) for x in (change, mean))
            steady = (abs(values - self._values) <= _OF_FACTOR * column_mean(abs(g))).all()
            if steady and (changes <= _OF_STATE**2 * sizes).all():
                return None
        self._values, self._mean, self._rate, self._suits = values, mean, np.nan, np.nan
        return None

    def growth_rate(self, t: float, theta: np.ndarray, ensemble: KeptEnsemble) -> float:
        """As `LinearPart.growth_rate`."""
        self._follow(t, theta, ensemble)
        if np.isnan(self._rate):
            self._rate = self._linear.growth_rate(t, theta, ensemble.mean)
        return self._rate

    def prepare(
        self, step: Step, theta: np.ndarray, ensemble: KeptEnsemble, columns: int = 0
    ) -> None:
        """See that W serves the step, after it has added so many `columns` to the basis."""
        self._follow(step.middle, theta, ensemble)
        shift, at = step.shift / self._lengthening, self._W.reference
        known = at.shift if at else np.inf
        most = _SHORTEST * known if at else np.inf
        if self._lengthening > 1 and known / DRIFT_OF_SHIFT < step.shift < most:
            shift = known
        ratio = shift / known if known else 1.0
        if not self._suits or ratio > DRIFT_OF_SHIFT:
            # A W for shorter steps would soon have to be made anew in its turn.
            self._columns_since_fit += columns / (
                self._lengthening if ratio > DRIFT_OF_SHIFT else 1
            )
        lagging = self.may_lag and self._columns_since_fit < _COLUMNS_OF_FIT
        is_unknown = np.isnan(self._suits) or ratio < 1 / DRIFT_OF_SHIFT or not at
        if is_unknown or (not lagging and (self._columns_since_fit or ratio > DRIFT_OF_SHIFT)):
            self._suits = self._W.follow(step.middle, shift, theta, ensemble.mean, lagging)
            self._columns_since_fit *= lagging and self._W.reference is at

    def state(self) -> dict[str, np.ndarray]:
        found = np.array([self._rate, self._suits, self._columns_since_fit], float)
        return {"values": self._values, "mean": self._mean, "found": found}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._values, self._mean = state["values"], state["mean"]
        self._rate, self._suits, self._columns_since_fit = state["found"].tolist()
