"""A tall matrix whose runs of rows each have a low rank, up to rounding."""

import numpy as np

from dlr_hpc.linalg import small

_ROWS = 512
_TOLERANCE = 1e-14
_RANKS = (8, 16, 24, 32, 48, 64)


class Tiles:
    """Keeps each run in two thin factors, so that a product reads a fraction of the memory."""

    def __init__(self, matrix: np.ndarray) -> None:
        probes = np.random.default_rng(0).standard_normal((matrix.shape[1], _RANKS[-1]))
        runs = (slice(start, start + _ROWS) for start in range(0, len(matrix), _ROWS))
        self._tiles = [(rows, *_factors(matrix[rows], probes)) for rows in runs]

    def subtract_product(self, right: np.ndarray, out: np.ndarray) -> None:
        """``out -= matrix @ right``, for a column-major `out`."""
        for rows, left, inner in self._tiles:
            out[rows] -= ((right if inner is None else inner @ right).T @ left.T).T


def _factors(tile: np.ndarray, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """By a randomised range finder. None stands for the identity."""
    # Zeros keep variables of different sizes apart, and rounding would fill them.
    if tile[:, tile.any(axis=0)].all():
        samples, size = tile @ probes, np.linalg.norm(tile)
        for rank in (rank for rank in _RANKS if 2 * rank <= min(tile.shape)):
            basis = small.qr(samples[:, :rank])[0]
            inner = basis.T @ tile
            if np.linalg.norm(tile - basis @ inner) <= _TOLERANCE * size:
                return basis, inner
    return tile.copy("F"), None
