"""Where low rank pays, by the sizes of a problem. It reads no clock, so a run repeats exactly."""

import numpy as np

from dlr_hpc.settings import FilterSettings
from dlr_hpc.stepping.implicit.full_order import is_small
from dlr_hpc.stepping.implicit.interpolated import Interpolated
from dlr_hpc.stepping.implicit.linear_part import LinearPart

_FEW_PARTICLES = 30
# By dimension: a basis would be a large part of fewer unknowns.
_FEWEST_UNKNOWNS = {1: 300, 2: 100, 3: 100}
# Unknowns times particles, below which a nonlinear equation's basis costs more than it saves.
_FEWEST_ENTRIES = 10_000
# The most columns, over the root of the unknowns. A nonlinear equation refactorises in each step.
# Whole particles would assemble a coefficient field in each iteration.
_OF_LINEAR, _OF_NONLINEAR, _OF_FIELD = 10.0, 6.0, 20.0
_ALWAYS_FOR_ASSEMBLED, _MOST_IN_TENSOR = 500, 150
_COLUMNS_OF_PARAMETER, _MOST_ROWS = 10, 0.25
# Finding a column takes as long as a step takes with so many coordinates for each unknown.
_COORDINATES_OF_COLUMN, _LEAST_UNKNOWNS_OF_COLUMN = 30, 5000


def takes_own_matrices(linear: LinearPart, settings: FilterSettings) -> bool:
    """Whether each particle's remainder is projected once. The parameters must last a pass."""
    is_suited = linear.has_fixed_matrices and linear.parabolic and not linear.equation.steady
    return bool(linear.remainder) and is_suited and settings.method == "smoother"


def most_columns(linear: LinearPart) -> float:
    """A particle's step costs about the square of the columns, or else the unknowns."""
    root = linear.layout.size**0.5
    if linear.is_assembled:
        return max(_OF_LINEAR * root, 0 if is_small(linear) else _ALWAYS_FOR_ASSEMBLED)
    if linear.has_fixed_matrices and not is_small(linear):
        return _OF_FIELD * root
    return min(_OF_NONLINEAR * root, _MOST_IN_TENSOR if linear.has_tensors else np.inf)


def steps_worth_a_column(linear: LinearPart, columns: int, particles: int, own: bool) -> float:
    """For so many steps, one more column costs as much to carry as to find again."""
    if not linear.is_assembled:
        return np.inf if own else 0.0
    unknowns = max(linear.layout.size, _LEAST_UNKNOWNS_OF_COLUMN)
    return _COORDINATES_OF_COLUMN * unknowns / (particles * max(columns, 1))


def too_small_for_low_rank(linear: LinearPart, particles: int) -> bool:
    unknowns, fewest = linear.layout.size, _FEWEST_UNKNOWNS[linear.equation.dimension]
    if is_small(linear) and (particles <= _FEW_PARTICLES or unknowns < fewest):
        return True
    return not linear.is_assembled and particles * unknowns < _FEWEST_ENTRIES


def too_many_parameters(linear: LinearPart, settings: FilterSettings, theta: np.ndarray) -> bool:
    """Whether a remainder would need too large a basis, or too large a sample, from the outset."""
    if not linear.remainder or linear.has_tensors:
        return False
    if takes_own_matrices(linear, settings) and not is_small(linear):
        return False
    particles, parameters = theta.shape
    most = min(most_columns(linear), max(particles, _FEW_PARTICLES))
    return _COLUMNS_OF_PARAMETER * parameters > most


def samples_too_many(linear: LinearPart, sample: Interpolated, particles: int) -> bool:
    """Whether it takes many of the particles or the rows, or misses its tolerance even so."""
    has_most_rows = sample.deim is not None and sample.deim.count > _MOST_ROWS * linear.layout.size
    is_wide = len(sample.columns) > max(particles / 2, 12)
    return has_most_rows or is_wide or sample.error > 3 * sample.tolerance


def takes_more_memory(linear: LinearPart, columns: int, particles: int) -> bool:
    """Whether the particles' small factors are large, and larger than the whole particles."""
    return columns**2 > 2 * linear.layout.size and 8 * particles * columns**2 > 1e9
