"""DEIM row selection across processes. Only the chosen rows travel."""

from dataclasses import dataclass

import numpy as np

from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI

# Scores this close to the best count as tied, and the least key wins. Rounding, which differs
# between partitions, then cannot decide.
_TIE = 1e-5


@dataclass(frozen=True)
class Selection:
    """Chosen rows, in the order of choice.

    Attributes:
        keys: of all of them, the same on every process.
        places: which of them this process owns, as indices into `keys`.
        rows: the local rows of those.
    """

    keys: np.ndarray
    places: np.ndarray
    rows: np.ndarray

    @classmethod
    def of_keys(cls, chosen: np.ndarray, local_keys: np.ndarray) -> "Selection":
        rows = np.flatnonzero(np.isin(local_keys, chosen))
        places = (local_keys[rows, None] == chosen).argmax(axis=1) if len(rows) else rows
        order = places.argsort()
        return cls(chosen, places[order], rows[order])

    def gather(self, comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
        """All chosen rows on every process, from the `values` of the local ones. Collective."""
        if comm.size == 1:
            return values
        gathered = np.zeros((len(self.keys), values.shape[1]))
        gathered[self.places] = values
        return total(comm, gathered)


def select_rows(
    comm: MPI.Comm,
    basis: np.ndarray,
    keys: np.ndarray,
    extra: int = 0,
    excluded: np.ndarray | None = None,
) -> Selection:
    """A row for each column of an orthonormal `basis` by DEIM, then `extra` more. Collective.

    The first part is the paper's Algorithm 1. Each extra row is the one that the rows so far
    predict worst, which most increases the volume of the sampled basis. If the rows run out, fewer
    are returned.

    Args:
        basis: (local rows, m).
        keys: (local rows,). Of rows that tie, the one with the least key is taken.
        excluded: local rows that are never chosen.
    """
    width = basis.shape[1]
    free = np.ones(len(basis))
    if excluded is not None:
        free[excluded] = 0.0
    chosen: list[int] = []
    sampled = np.zeros((width + extra, width))

    def choose(scores: np.ndarray) -> bool:
        scores *= free
        best = comm.allreduce(float(scores.max(initial=0.0)), MPI.MAX)
        if not best > 0:
            return False
        tied = np.flatnonzero(scores >= best * (1 - _TIE))
        offer: tuple = (2**64,)
        if len(tied):
            row = tied[keys[tied].argmin()]
            offer = (int(keys[row]), basis[row])
        key, sampled[len(chosen)] = comm.allreduce(offer, min)
        if offer[0] == key:
            free[row] = 0.0
        chosen.append(key)
        return True

    eliminate = np.eye(width)
    for j in range(width):
        # The error of interpolating column j by the earlier ones, at the rows chosen so far.
        if not choose(abs(basis[:, : j + 1] @ eliminate[: j + 1, j])):
            break
        left = sampled[j] @ eliminate[:, j:]
        eliminate[:, j + 1 :] -= eliminate[:, j, None] * (left[1:] / left[0])

    if extra and len(chosen) == width > 0:
        root = np.linalg.inv(sampled[:width])
        inverse_gram, spread = root @ root.T, basis @ root
        leverage = np.einsum("ij,ij->i", spread, spread)
        while len(chosen) < width + extra and choose(leverage):
            # Sherman and Morrison's update for one more row.
            latest = sampled[len(chosen) - 1]
            direction = inverse_gram @ latest
            direction /= np.sqrt(1 + latest @ direction)
            inverse_gram -= np.outer(direction, direction)
            leverage -= (basis @ direction) ** 2
    return Selection.of_keys(np.array(chosen, dtype=np.uint64), keys)


def select_columns(
    basis: np.ndarray, extra: int = 0, excluded: np.ndarray | None = None
) -> np.ndarray:
    """`select_rows` for a basis of the particles, which every process holds whole."""
    keys = np.arange(len(basis), dtype=np.uint64)
    return select_rows(MPI.COMM_SELF, basis, keys, extra, excluded).keys.astype(np.intp)
