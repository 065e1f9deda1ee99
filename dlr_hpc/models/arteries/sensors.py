"""Sensors of area, velocity, pressure and flow, at a point along a vessel."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from dlr_hpc.errors import InputError, ParticleError
from dlr_hpc.io.text import suggest
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.arteries.grid import Grid
from dlr_hpc.models.arteries.operators import local_operator
from dlr_hpc.models.arteries.parameters import Parameters
from dlr_hpc.models.protocol import Sensors
from dlr_hpc.parallel import total
from dlr_hpc.settings import SensorSettings
from dlr_hpc.stack import MPI

QUANTITIES = ("area", "velocity", "pressure", "flow")


class VesselSensors(Sensors):
    """Interpolates linearly between the two nearest cells. Every process holds all readings."""

    def __init__(
        self, grid: Grid, parameters: Parameters, settings: Sequence[SensorSettings]
    ) -> None:
        count = len(settings)
        self.comm = MPI.COMM_SELF
        self.keys, self.entries = np.arange(count, dtype=np.uint64), np.arange(count)
        self._grid, self._names = grid, [sensor.name for sensor in settings]
        places = [_place(grid, sensor, number) for number, sensor in enumerate(settings)]
        self._vessels = [vessel for vessel, _, _ in places]
        cells = np.array([[cell, cell + 1] for _, cell, _ in places], dtype=int).ravel()
        weights = np.array([[1 - share, share] for _, _, share in places]).ravel()
        needed, columns = np.unique(cells, return_inverse=True)
        between = scipy.sparse.csr_matrix(
            (weights, (np.arange(2 * count) // 2, columns)), (count, len(needed))
        )

        # The rows that sensors need are gathered first, so a reading costs nothing that grows
        # with the network.
        self._width = 2 * len(needed)
        owned = np.flatnonzero(grid.owns(needed))
        rows = needed[owned] - grid.bounds[grid.comm.rank]
        self._slots = np.concatenate([owned, len(needed) + owned])
        self._rows = np.concatenate([rows, len(grid.owned) + rows])

        quantities = np.array([sensor.quantity for sensor in settings], dtype=str)
        self._pressure = np.flatnonzero(quantities == "pressure")
        self._flow = np.flatnonzero(quantities == "flow")
        self.affine = self.linear = not (len(self._pressure) or len(self._flow))
        self._gains = np.array([sensor.gain for sensor in settings])[:, None]
        # A row for each sensor, of velocity or else of area, and the velocities of the flows.
        first = np.arange(count) + count * (quantities == "velocity")
        both = scipy.sparse.block_diag([between, between], format="csr")
        self._interpolate = local_operator(both[np.concatenate([first, count + self._flow])])

        root, beta = grid.wall(needed)
        vessels = [self._vessels[sensor] for sensor in self._pressure]
        stiffness = [parameters.coefficient(vessel, "stiffness") for vessel in vessels]
        self._rest = np.sqrt(between @ root**2)[self._pressure, None]
        self._beta = ((between @ beta)[self._pressure] * [f for f, _ in stiffness])[:, None]
        self._external = np.array([grid.network.vessels[v].external_pressure for v in vessels])
        self._scaled = [row for row, (_, column) in enumerate(stiffness) if column >= 0]
        self._columns = [column for _, column in stiffness if column >= 0]

    def names(self) -> list[str]:
        return self._names

    def read(self, state: Factors, theta: np.ndarray, t: float = 0.0) -> Factors:
        count = len(self._names)
        if not count:
            return state.with_left(np.empty((0, state.left.shape[1])))
        near = state.left[self._rows]
        if self._grid.comm.size > 1:
            mine, near = near, np.zeros((self._width, near.shape[1]))
            near[self._slots] = mine
            near = total(self._grid.comm, near)
        values = self._interpolate(near)
        if not (len(self._pressure) or len(self._flow)):
            return state.with_left(self._gains * values)
        values = state.with_left(values).rows(slice(None))
        readings = values[:count].copy()
        readings[self._flow] *= values[count:]
        if len(self._pressure):
            readings[self._pressure] = self._pressures(readings[self._pressure], theta)
        return Factors(self._gains * readings)

    def _pressures(self, area: np.ndarray, theta: np.ndarray) -> np.ndarray:
        if not area.min() > 0:
            row, particle = map(int, np.argwhere(~(area > 0))[0])
            sensor = self._pressure[row]
            raise ParticleError(
                f"the area is negative, or not a number, at sensor '{self._names[sensor]}' in "
                f"{self._grid.network.title(self._vessels[sensor])}, for particle {{particle}}. "
                "Try a smaller time.step, a narrower prior or a higher filter.rank.",
                particle,
            )
        above = self._beta * (np.sqrt(area) - self._rest)
        above[self._scaled] *= theta[:, self._columns].T
        return above + self._external[:, None]


def _place(grid: Grid, sensor: SensorSettings, number: int) -> tuple[int, int, float]:
    """The vessel, the first of the two cells to read, and the weight of the second."""
    key, title = f"observations.sensors[{number}]", f"sensor '{sensor.name}'"
    for name in ("width", "boundary", "field"):
        if getattr(sensor, name) not in (None, False):
            raise InputError(
                f"{title} has '{name}', which is for meshes. In a network, give vessel, at and "
                "quantity.",
                f"{key}.{name}",
            )
    if sensor.vessel is None:
        raise InputError(f"{title} needs a vessel: its label, or its number from 1.", key)
    vessel = grid.network.find(str(sensor.vessel), f"{key}.vessel")
    if sensor.quantity not in QUANTITIES:
        raise InputError(
            f"{title} needs a quantity, one of {', '.join(QUANTITIES)}. "
            f"{suggest(sensor.quantity or '', QUANTITIES)}".strip(),
            f"{key}.quantity",
        )
    at = np.atleast_1d(0.5 if sensor.at is None else sensor.at)
    if len(at) != 1 or not 0 <= at[0] <= 1:
        raise InputError(
            f"{title} needs 'at' as one number from 0 to 1, a fraction of the vessel's length.",
            f"{key}.at",
        )
    position = at[0] * grid.counts[vessel] - 0.5
    cell = int(np.clip(position, 0, grid.counts[vessel] - 2))
    return vessel, int(grid.starts[vessel]) + cell, float(position - cell)
