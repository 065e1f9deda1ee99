"""Copies of the rows that other processes own, moved by a PETSc star forest."""

from functools import cache

import numpy as np

from dlr_hpc.models.arteries.grid import Grid
from dlr_hpc.stack import MPI, PETSc


class GhostExchange:
    """Fetches the areas and then the velocities of `Grid.ghosts`, for any number of columns."""

    def __init__(self, grid: Grid) -> None:
        """Collective."""
        comm = grid.comm
        self._alone = comm.size == 1
        self._nothing = np.empty((0, 0))
        # Only rows that someone wants are packed, so the state may have any memory order.
        shared = np.unique(np.concatenate(comm.allgather(grid.ghosts)))
        mine = shared[grid.owns(shared)] - grid.bounds[comm.rank]
        self._sent = np.concatenate([mine, len(grid.owned) + mine])
        owner = np.searchsorted(grid.bounds, grid.ghosts, side="right") - 1
        shared_before = np.searchsorted(shared, grid.bounds)
        position = np.searchsorted(shared, grid.ghosts) - shared_before[owner]
        velocity_position = position + np.diff(shared_before)[owner]
        remote = np.column_stack([np.tile(owner, 2), np.concatenate([position, velocity_position])])
        self._count = len(remote)
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(len(self._sent), None, remote.ravel().astype(PETSc.IntType))
        self._forest.setUp()

    def __call__(self, owned: np.ndarray) -> np.ndarray:
        """The ghost rows of a matrix of local rows, row-major. Collective."""
        if self._alone:
            return self._nothing
        sent = np.ascontiguousarray(owned[self._sent], dtype=float)
        ghosts = np.empty((self._count, owned.shape[1]))
        row = _row_type(owned.shape[1])
        self._forest.bcastBegin(row, sent, ghosts, MPI.REPLACE)
        self._forest.bcastEnd(row, sent, ghosts, MPI.REPLACE)
        return ghosts


@cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit()
