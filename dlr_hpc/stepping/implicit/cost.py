"""Where low rank pays. It counts work and reads no clock, so that a run repeats exactly.

The times are nanoseconds for one particle and step, fitted to ``benchmarks/implicit.py``. Only
their ratios matter.
"""

import numpy as np

from dlr_hpc.settings import FilterSettings
from dlr_hpc.stepping.implicit.full_order import is_small
from dlr_hpc.stepping.implicit.interpolated import Interpolated
from dlr_hpc.stepping.implicit.linear_part import LinearPart

# At full order, for each unknown, by dimension.
_WHOLE = {1: 150.0, 2: 700.0, 3: 1000.0}
# In a basis of k columns, for each of k²; and what updates cost a step, whatever the particles.
_IN_BASIS, _UPKEEP = 8.0, 3e6
# The same for a nonlinear equation, whose particles iterate and whose basis soon ages.
_NONLINEAR = 50.0, 6e6
# To add a column to a basis: at least, and for each unknown.
_OF_UPDATE, _OF_COLUMN = 1e6, 250.0
_MOST_IN_TENSOR, _MOST_ROWS = 150, 0.25
_FEWEST_COLUMNS, _FEWEST_FOR_A_PASS, _COLUMNS_OF_PARAMETER = 30, 50, 10


def _whole(linear: LinearPart) -> float:
    return _WHOLE[linear.equation.dimension] * linear.layout.size


def takes_own_matrices(linear: LinearPart, settings: FilterSettings) -> bool:
    """Whether each particle's remainder is projected once. The parameters must last a pass."""
    is_suited = linear.has_fixed_matrices and linear.parabolic and not linear.equation.steady
    return bool(linear.remainder) and is_suited and settings.method == "smoother"


def _in_basis(linear: LinearPart) -> tuple[float, float]:
    return (_IN_BASIS, _UPKEEP) if linear.is_assembled else _NONLINEAR


def most_columns(linear: LinearPart, particles: int) -> float:
    """The basis in which a step costs as much as at full order, where a remainder is dear."""
    each, upkeep = _in_basis(linear)
    # On a large mesh, whole particles assemble a coefficient field in each of many iterations.
    is_field = linear.has_fixed_matrices and not is_small(linear)
    dearer = (25 if is_field else 4) if linear.remainder else 1
    spare = dearer * _whole(linear) - upkeep / particles
    return min((max(spare, 0.0) / each) ** 0.5, _MOST_IN_TENSOR if linear.has_tensors else np.inf)


def steps_worth_a_column(linear: LinearPart, columns: int, particles: int, own: bool) -> float:
    """For so many steps, one more column costs as much to carry as to find again."""
    if not linear.is_assembled:
        return np.inf if own else 0.0
    finding = _OF_UPDATE + _OF_COLUMN * linear.layout.size
    return finding / (_IN_BASIS * particles * max(columns, 1))


def too_small_for_low_rank(linear: LinearPart, particles: int) -> bool:
    is_cheap = particles * _whole(linear) < _in_basis(linear)[1]
    fewest = _FEWEST_FOR_A_PASS if linear.is_assembled else _FEWEST_COLUMNS
    return is_cheap or most_columns(linear, particles) < fewest


def too_many_parameters(linear: LinearPart, theta: np.ndarray) -> bool:
    """Whether a remainder would need too large a basis, or too large a sample, from the outset."""
    particles, parameters = theta.shape
    needed = _COLUMNS_OF_PARAMETER * parameters
    return (
        bool(linear.remainder)
        and not linear.has_tensors
        and needed > min(most_columns(linear, particles), max(particles, 30))
    )


def samples_too_many(linear: LinearPart, sample: Interpolated, particles: int) -> bool:
    """Whether it takes many of the particles or the rows, or misses its tolerance even so."""
    has_most_rows = sample.deim is not None and sample.deim.count > _MOST_ROWS * linear.layout.size
    is_wide = len(sample.columns) > max(particles / 2, 12)
    return has_most_rows or is_wide or sample.error > 3 * sample.tolerance


def takes_more_memory(linear: LinearPart, columns: int, particles: int) -> bool:
    """Whether the particles' small factors are large, and larger than the whole particles."""
    return columns**2 > 2 * linear.layout.size and 8 * particles * columns**2 > 1e9
