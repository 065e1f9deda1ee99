"""The inclusion with a sharp edge. Its readings jump whenever that passes a quadrature point."""

from functools import partial

import ufl

from contest import inclusion
from contest.inclusion import CELLS, CHEAP, NOISE, PLAIN, PRIORS, TARGET, TIMES, TRUE  # noqa: F401

BUILT_ON = (inclusion,)
DRAWS = 2400


def sharp(depth):
    return ufl.conditional(depth > 0, 1.0, 0.0)


model, loop = partial(inclusion.model, edge=sharp), partial(inclusion.loop, edge=sharp)
