"""Explicit Runge-Kutta schemes."""

from typing import NamedTuple


class Stage(NamedTuple):
    """After the slope at time ``t + c dt``: the weights of all slopes so far in the next state."""

    c: float
    weights: tuple[float, ...]


# By order: Euler's, Heun's and the classical scheme. The last stage's state is the result.
SCHEMES = {
    1: (Stage(0, (1,)),),
    2: (Stage(0, (1,)), Stage(1, (1 / 2, 1 / 2))),
    4: (
        Stage(0, (1 / 2,)),
        Stage(1 / 2, (0, 1 / 2)),
        Stage(1 / 2, (0, 0, 1)),
        Stage(1, (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
    ),
}
