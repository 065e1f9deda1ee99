import numpy as np
import pytest

from dlr_hpc.linalg.tiles import Tiles

DISTANCE = np.linspace(0.01, 3, 3000)[:, None]
SMOOTH = 1 / (DISTANCE**2 + np.linspace(0, 1, 130) ** 2) * np.exp(-20 * DISTANCE)


def product(matrix, right):
    out = np.zeros((len(matrix), right.shape[1]), order="F")
    Tiles(matrix).subtract_product(-right, out)
    return out


@pytest.mark.parametrize("matrix", [SMOOTH, np.random.default_rng(0).random((700, 130))])
def test_every_run_of_rows_is_right_relative_to_its_own_size(matrix):
    right = np.random.default_rng(1).random((130, 3))
    exact = matrix @ right
    for rows in np.split(np.arange(len(matrix)), range(512, len(matrix), 512)):
        assert abs(product(matrix, right) - exact)[rows].max() < 1e-13 * exact[rows].max()


def test_a_smooth_matrix_takes_a_fraction_of_its_memory():
    assert sum(left.size for _, left, _ in Tiles(SMOOTH)._tiles) < SMOOTH.size / 4


def test_a_huge_variable_does_not_leak_into_a_small_one():
    matrix = np.zeros((600, 260))
    matrix[:300, :130], matrix[300:, 130:] = SMOOTH[-300:], SMOOTH[-300:]
    right = np.repeat([1e20, 1.0], 130)[:, None]
    np.testing.assert_allclose(product(matrix, right), matrix @ right, rtol=1e-12)
