"""The states within a step, so that it need not land on each time of the data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


class Interpolation(NamedTuple):
    """At the share s of a step, ``(1 − s) start + s end − s (1 − s) Σⱼ (aⱼ + s bⱼ) bendⱼ``.

    Attributes:
        weights: of the start and the stages in each bend. The first bend bounds the error.
        factors: a and b, (2, bends).
        order: the power of the step with which that bend goes.
    """

    weights: np.ndarray
    factors: np.ndarray
    order: int

    def bends(self, states: Sequence[np.ndarray]) -> np.ndarray:
        """Given the start and the stages."""
        return np.tensordot(self.weights[:, 1:], [X - states[0] for X in states[1:]], 1)


def parabola(gamma: float) -> Interpolation:
    """Through two stages, the first at the share `gamma`. It is off by an eighth of its bend.

    That is the unfiltered estimate of the step's error. Its exact factor would be 2.41 where the
    equation is not stiff, and 1.41 where the state follows its inputs at once.
    """
    return Interpolation(np.array([[1 / gamma - 1, -1 / gamma, 1]]), np.array([[1.91], [0]]), 2)


def cubic(rows: Sequence[Sequence[float]]) -> Interpolation:
    """Through the five stages of a Butcher table, of third order where the equation is not stiff.

    Where the state follows its inputs at once it is of second, and off by a third of the bend.
    """
    A = np.array([[0.0, *row, *[0.0] * (5 - len(row))] for row in ([], *rows)])
    c = A.sum(axis=1)
    # Each condition on the stages' weights, and the cubic in s that it must equal.
    conditions = np.array([c**0, c, A @ c, c**2, A @ c**2, A @ A @ c])
    wanted = np.eye(4)[[0, 1, 2, 2, 3, 3]] / np.array([[1], [1], [2], [1], [3], [6]])
    _, _, squared, cubed = weights = np.linalg.solve(conditions, wanted).T
    # This combination is blind to all that the cubic gets right where the equation is not stiff.
    blind = np.linalg.solve(conditions, np.eye(6)[5])
    s = np.linspace(0, 1, 21)
    missed = abs(np.vander(s, 4, increasing=True) @ weights @ c**3 - s**3).max()
    bend = 3 * missed * blind / abs(blind @ c**3)
    return Interpolation(np.array([bend, squared + cubed, cubed]), np.eye(2, 3, 1), 3)


class Curve(NamedTuple):
    """States, or linear readings of them, over a step. `bends` is empty unless it strides."""

    start: np.ndarray
    end: np.ndarray
    bends: Sequence[np.ndarray] | np.ndarray = ()

    def mapped(self, affine: Callable[[np.ndarray], np.ndarray]) -> "Curve":
        """A bend is a difference of states, so it takes no offset."""
        end = affine(self.end)
        return Curve(affine(self.start), end, [affine(self.end + X) - end for X in self.bends])

    def at(self, shares: np.ndarray, how: Interpolation) -> np.ndarray:
        """At these shares of the step, along a new first axis."""
        s = shares[:, None]
        bend = np.tensordot(s * (how.factors[0] + s * how.factors[1]), self.bends, 1)
        return self.end - (1 - s[:, None]) * (self.end - self.start + bend)
