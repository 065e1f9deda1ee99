"""Readings that are rows of one matrix."""

import weakref
from collections.abc import Mapping

import numpy as np
import scipy.sparse

from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.protocol import Sensors
from dlr_hpc.parallel import total
from dlr_hpc.settings import SensorSettings
from dlr_hpc.stack import MPI

# Up to this many entries, a dense product costs less than the call of a sparse one.
_SMALL_MATRIX = 10_000


class Functionals(Sensors):
    """Readings that every process gets whole. Each holds its own columns of H."""

    def __init__(
        self, comm: MPI.Comm, sensors: Mapping[int, SensorSettings], H: scipy.sparse.csr_matrix
    ) -> None:
        self.comm = MPI.COMM_SELF
        self.entries = np.array(list(sensors), dtype=np.int64)
        self.keys = self.entries.astype(np.uint64)
        self._names = [sensor.name for sensor in sensors.values()]
        self._processes, self._size = comm, H.shape[1]
        self._support: np.ndarray | slice = slice(None)
        support = np.unique(H.indices)
        # Copying rows of the state pays only if it leaves most of them out.
        if np.prod(H.shape) > _SMALL_MATRIX and len(support) < H.shape[1] / 3:
            self._support, H = support, H[:, support]
        self._H = H.toarray() if np.prod(H.shape) <= max(_SMALL_MATRIX, 24 * H.nnz) else H
        self._kept: list[tuple[weakref.ref, np.ndarray]] = []

    def names(self) -> list[str]:
        return self._names

    def times(self, columns: np.ndarray) -> np.ndarray:
        """``H columns``. Collective. That of read-only columns, such as a basis, is kept."""
        for known, image in self._kept:
            if known() is columns:
                return image.copy()
        image = total(self._processes, self._H @ columns[self._support])
        if not columns.flags.writeable:
            alive = [entry for entry in self._kept if entry[0]() is not None]
            self._kept = [(weakref.ref(columns), image.copy()), *alive]
        return image

    def read(self, state: Factors, theta: np.ndarray, t: float = 0.0) -> Factors:
        return state.with_left(self.times(state.left))

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        rows = np.zeros((self._size, columns.shape[1]))
        rows[self._support] = self._H.T @ columns
        return rows
