"""Moves rows from one partition to another, by their keys."""

import numpy as np

from dlr_hpc.draws import scramble
from dlr_hpc.stack import MPI

# Bounds the copies in flight, and keeps a message below MPI's limit of 2 GB.
_VALUES_AT_ONCE = 2**22


class Redistribution:
    """Rows meet those who want them on a process that the key picks, so none holds them all.

    Attributes:
        complete: whether every wanted key is held. The same on all processes.
    """

    def __init__(self, comm: MPI.Comm, held: np.ndarray, wanted: np.ndarray) -> None:
        """Collective. `held` and `wanted` are this process's keys before and after."""
        self._comm, self._count = comm, len(wanted)
        self._sent, self._asked = self._by_broker(held), self._by_broker(wanted)
        offers = np.concatenate(comm.alltoall([held[rows] for rows in self._sent]))
        requests = comm.alltoall([wanted[rows] for rows in self._asked])
        found = bool(np.isin(np.concatenate(requests), offers).all())
        self.complete = comm.allreduce(found, MPI.LAND)
        order = np.argsort(offers)
        if self.complete:
            self._answers = [
                order[np.searchsorted(offers, keys, sorter=order)] for keys in requests
            ]
        most = comm.allreduce(max(len(held), len(wanted), len(offers), 1), MPI.MAX)
        self._width = max(1, _VALUES_AT_ONCE // most)

    def _by_broker(self, keys: np.ndarray) -> list[np.ndarray]:
        broker = (scramble(keys) % np.uint64(self._comm.size)).astype(int)
        ends = np.cumsum(np.bincount(broker, minlength=self._comm.size))
        return np.split(np.argsort(broker, kind="stable"), ends[:-1])

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """The wanted rows, given the held ones. Collective."""
        comm, result = self._comm, np.empty((self._count, rows.shape[1]), rows.dtype)
        for start in range(0, rows.shape[1], self._width):
            columns = slice(start, start + self._width)
            offers = np.concatenate(comm.alltoall([rows[sent, columns] for sent in self._sent]))
            replies = comm.alltoall([offers[answer] for answer in self._answers])
            for asked, reply in zip(self._asked, replies, strict=True):
                result[asked, columns] = reply
        return result
