"""The cells of a network, and their split over processes."""

from typing import NamedTuple

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.models.arteries.network import End, Network
from dlr_hpc.stack import MPI

CELL_SIZE = 2e-3
MOST_CELLS = 10_000_000
_SLOPE_CELLS = 3  # a slope at a vessel's end takes this many, so no vessel has fewer
_REACH = 2  # a cell's residual depends on this many to either side
_END_LOAD = 4  # the work at a vessel's end, in cells


class Stretch(NamedTuple):
    """Consecutive cells of one vessel: `begin` and `end` index `Grid.local`."""

    vessel: int
    begin: int
    end: int


class Grid:
    """Cells are numbered vessel by vessel, and each process owns a run of equal load.

    A process's rows are its cells' areas, their velocities, and the states of its outlets. Those
    are scaled to velocities and belong to the variable "velocity".

    Attributes:
        counts, sizes: each vessel's number of cells, and their length.
        starts: each vessel's first cell, and then the number of cells.
        bounds: each process's first cell, and then the number of cells.
        nodes: those that touch an owned cell. Each process that touches a junction solves it.
        local: the owned cells and those that they depend on, in order.
        stateful: the vessels whose outlet has a state and whose last cell is owned.
    """

    def __init__(self, comm: MPI.Comm, network: Network, cell_size: float | None) -> None:
        """Collective."""
        self.comm, self.network = comm, network
        self.counts = _counts(network, cell_size)
        self.sizes = np.array([vessel.length for vessel in network.vessels]) / self.counts
        self.starts = np.concatenate([[0], np.cumsum(self.counts)])
        self.cells = int(self.starts[-1])
        self.bounds = self._split(comm.size)
        self.owned = np.arange(*self.bounds[comm.rank : comm.rank + 2])
        self.nodes = [
            node
            for node, ends in network.nodes.items()
            if any(self.owns(self.cell_at(end)) for end in ends)
        ]
        self.local = self._stencil()
        self.first_owned = int(np.searchsorted(self.local, self.bounds[comm.rank]))
        self.ghosts = np.setdiff1d(self.local, self.owned)
        self.stretches = self._stretches()
        lone = [network.nodes[node][0] for node in self.nodes if len(network.nodes[node]) == 1]
        self.stateful = [
            end.vessel
            for end in lone
            if end.distal
            and (outlet := network.vessels[end.vessel].outlet)
            and outlet.kind != "reflection"
        ]
        outlet_keys = 2 * self.cells + np.array(self.stateful, dtype=int)
        self.layout = Layout(
            comm,
            {"area": len(self.owned), "velocity": len(self.owned) + len(self.stateful)},
            np.concatenate([self.owned, self.cells + self.owned, outlet_keys]),
        )

    def owns(self, cells: np.ndarray | int) -> np.ndarray:
        return (self.bounds[self.comm.rank] <= cells) & (cells < self.bounds[self.comm.rank + 1])

    def cell_at(self, end: End) -> int:
        return int(self.starts[end.vessel + 1] - 1 if end.distal else self.starts[end.vessel])

    def vessel_of(self, cells: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, cells, side="right") - 1

    def wall(self, cells: np.ndarray, within: float = 0.5) -> tuple[np.ndarray, np.ndarray]:
        """√A₀ and β in some cells, which are in order, at a fraction of their length."""
        root, beta = np.empty((2, len(cells)))
        edges = np.searchsorted(cells, self.starts)
        for index in np.flatnonzero(np.diff(edges)).tolist():
            part = slice(edges[index], edges[index + 1])
            at = (cells[part] - self.starts[index] + within) / self.counts[index]
            root[part], beta[part] = self.network.vessels[index].wall(at)
        return root, beta

    def _split(self, processes: int) -> np.ndarray:
        load_before = self.starts + 2 * _END_LOAD * np.arange(len(self.starts))
        shares = np.linspace(0, load_before[-1], processes + 1)
        return np.rint(np.interp(shares, load_before, self.starts)).astype(int)

    def _stencil(self) -> np.ndarray:
        parts = [self.owned]
        if len(self.owned):
            low, high = self.owned[0], self.owned[-1] + 1
            first, last = self.vessel_of(self.owned[[0, -1]])
            parts.append(np.arange(max(low - _REACH, self.starts[first]), low))
            parts.append(np.arange(high, min(high + _REACH, self.starts[last + 1])))
        for node in self.nodes:
            for end in self.network.nodes[node]:
                inward = -1 if end.distal else 1
                parts.append(self.cell_at(end) + inward * np.arange(_SLOPE_CELLS))
        return np.unique(np.concatenate(parts))

    def _stretches(self) -> list[Stretch]:
        vessels = self.vessel_of(self.local)
        begins = np.flatnonzero(
            (np.diff(vessels, prepend=-1) != 0) | (np.diff(self.local, prepend=-1) != 1)
        ).tolist()
        ends = [*begins[1:], len(self.local)]
        return [Stretch(int(vessels[a]), a, b) for a, b in zip(begins, ends, strict=False)]


def _counts(network: Network, cell_size: float | None) -> np.ndarray:
    """The user's cell size comes before the file's M, and that before the default."""
    wanted = [
        v.cells if v.cells and cell_size is None else v.length / (cell_size or CELL_SIZE)
        for v in network.vessels
    ]
    if sum(wanted) > MOST_CELLS:
        raise InputError(
            f"the network would have {sum(wanted):.3g} cells, and the limit is {MOST_CELLS:,}. "
            "Give a larger model.cell_size, in metres.",
            "model.cell_size",
        )
    # A length that is a whole number of cells must not gain one by rounding.
    return np.maximum(np.ceil(np.array(wanted) - 1e-6).astype(int), _SLOPE_CELLS)
