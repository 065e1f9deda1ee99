"""Where low rank pays. It counts work and reads no clock, so that a run repeats exactly.

The times are nanoseconds for one particle and step, fitted to ``benchmarks/implicit.py``. Only
their ratios matter.
"""

import numpy as np

from dlr_hpc.linalg.cur import AdaptiveCUR
from dlr_hpc.stepping.implicit.linear_part import LinearPart

# At full order, for each unknown, by dimension.
_WHOLE = {1: 150.0, 2: 700.0, 3: 1000.0}
# In a basis of k columns, for each of k².
_IN_BASIS = 3.0
# For each unknown, to add a column to a basis.
_OF_COLUMN = 250.0
# What updating the basis costs a step, whatever the particles.
_UPKEEP = 6e6
_MOST_IN_TENSOR = 150
_FEWEST_COLUMNS, _COLUMNS_OF_PARAMETER = 30, 10


def _whole(linear: LinearPart) -> float:
    return _WHOLE[linear.equation.dimension] * linear.layout.size


def most_columns(linear: LinearPart, particles: int) -> float:
    """The basis in which a step costs as much as at full order, where a remainder is dear."""
    spare = _whole(linear) * (4 if linear.remainder else 1) - _UPKEEP / particles
    return min(
        (max(spare, 0.0) / _IN_BASIS) ** 0.5, _MOST_IN_TENSOR if linear.has_tensors else np.inf
    )


def steps_worth_a_column(linear: LinearPart, columns: int, particles: int) -> float:
    """For so many steps, one more column costs as much to carry as to find again."""
    if linear.remainder or linear.products:
        return 0.0
    finding = _UPKEEP / 6 + _OF_COLUMN * linear.layout.size
    return finding / (2 * _IN_BASIS * particles * max(columns, 1))


def too_small_for_low_rank(linear: LinearPart, particles: int) -> bool:
    return most_columns(linear, particles) < _FEWEST_COLUMNS or particles * _whole(linear) < _UPKEEP


def too_many_parameters(linear: LinearPart, theta: np.ndarray) -> bool:
    """Whether a remainder would need too large a basis, or too large a sample, from the outset."""
    particles, parameters = theta.shape
    needed = _COLUMNS_OF_PARAMETER * parameters
    return (
        bool(linear.remainder)
        and not linear.has_tensors
        and needed > min(most_columns(linear, particles), max(particles, 30))
    )


def samples_too_many(cur: AdaptiveCUR, particles: int) -> bool:
    """Whether the CUR evaluates a large part of the particles, or misses its tolerance even so."""
    return len(cur.columns) > max(particles / 2, 12) or cur.error > 3 * cur.tolerance


def takes_more_memory(linear: LinearPart, columns: int, particles: int) -> bool:
    """Whether the particles' small inverses are large, and larger than the whole particles."""
    return columns**2 > 2 * linear.layout.size and 8 * particles * columns**2 > 1e9
