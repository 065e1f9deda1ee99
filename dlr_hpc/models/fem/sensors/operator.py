"""The observation operator of a finite-element model."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse
import ufl

from dlr_hpc.draws import scramble
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.fem.mesh import nodes
from dlr_hpc.models.fem.mesh.domain import Domain
from dlr_hpc.models.fem.sensors.rows import SensorRows, sensor_error, variable_of
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.models.protocol import Sensors
from dlr_hpc.parallel import total
from dlr_hpc.settings import SensorSettings
from dlr_hpc.stack import MPI

# Up to this many entries, a dense product costs less than the call of a sparse one.
_SMALL_MATRIX = 10_000


def build_sensors(
    unknowns: Unknowns,
    domain: Domain,
    settings: Sequence[SensorSettings],
    forms: Mapping[str, ufl.Form],
) -> Sensors:
    """Place the sensors. `forms` has the linear forms that a name alone refers to. Collective."""
    for entry, sensor in enumerate(settings):
        _check(entry, sensor)
    single = {entry: sensor for entry, sensor in enumerate(settings) if not sensor.field}
    fields = {entry: sensor for entry, sensor in enumerate(settings) if sensor.field}
    if not single and fields:
        return _Fields(unknowns, fields)
    functionals = _Functionals(
        unknowns.comm, single, SensorRows(unknowns, single).matrix(domain, forms)
    )
    return _Together(functionals, _Fields(unknowns, fields)) if fields else functionals


def _check(entry: int, sensor: SensorSettings) -> None:
    given = {"at": sensor.at is not None, "boundary": sensor.boundary is not None}
    places = [key for key, is_given in {**given, "field": sensor.field}.items() if is_given]
    if sensor.vessel is not None:
        problem = "vessel", "this model has a mesh and no vessels. Place it with `at = [x, y]`."
    elif len(places) > 1:
        problem = places[1], f"it has both `{places[0]}` and `{places[1]}`. Keep one."
    elif sensor.width is not None and sensor.at is None:
        problem = "width", "a width needs a centre. Add `at`, or leave `width` out."
    elif sensor.quantity is not None and not places:
        problem = "quantity", "a quantity needs a place. Add `at`, `boundary` or `field`."
    elif not 0 < abs(sensor.gain) < np.inf:
        problem = "gain", f"the gain must be finite and not zero, but it is {sensor.gain}."
    else:
        return
    raise sensor_error(entry, sensor, *problem)


class _Functionals(Sensors):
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

    def names(self) -> list[str]:
        return self._names

    def read(self, state: Factors, theta: np.ndarray, t: float = 0.0) -> Factors:
        return state.with_left(total(self._processes, self._H @ state.left[self._support]))

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        rows = np.zeros((self._size, columns.shape[1]))
        rows[self._support] = self._H.T @ columns
        return rows


class _Fields(Sensors):
    """A reading for every unknown of some variables, on the process that owns it."""

    def __init__(self, unknowns: Unknowns, sensors: Mapping[int, SensorSettings]) -> None:
        layout = unknowns.layout
        entry_of: dict[int, int] = {}
        for entry, sensor in sensors.items():
            every = sensor.quantity is None
            for v in range(len(layout.names)) if every else [variable_of(unknowns, entry, sensor)]:
                if entry_of.setdefault(v, entry) != entry:
                    problem = f"the field {layout.names[v]} has a sensor already. Keep one."
                    raise sensor_error(entry, sensor, "field", problem)
        variables = sorted(entry_of)
        rows = [np.arange(layout.local_size)[layout.blocks[v]] for v in variables]
        counts = [len(part) for part in rows]
        gains = [sensors[entry_of[v]].gain for v in variables]

        self.comm = unknowns.comm
        self._rows = slice(None) if len(variables) == len(layout.names) else np.concatenate(rows)
        self._gains = None if set(gains) == {1} else np.repeat(gains, counts)[:, None]
        self.entries = np.repeat([entry_of[v] for v in variables], counts)
        self.keys = layout.keys[self._rows]
        self._unknowns = unknowns
        self._variables = np.repeat(variables, counts)
        low, high = unknowns.box
        self._decimals = 6 - int(np.floor(np.log10((high - low).max()) + 0.01))
        self._ambiguous = nodes.repeated(
            self.comm, scramble(nodes.row_keys(self._digits()) + self._variables.astype(np.uint64))
        )

    def _digits(self) -> np.ndarray:
        x = self._unknowns.coordinates[self._rows, : self._unknowns.space.mesh.geometry.dim]
        # Coordinates such as 1/128 would otherwise lie just where rounding could go either way.
        return np.floor(x * 10.0**self._decimals + 0.5003).astype(np.int64)

    def names(self) -> list[str]:
        """Such as ``u@1.5:0.05``, followed by ``~`` and the row's key where nodes coincide."""
        variables = self._unknowns.layout.names
        positions = (self._digits() / 10.0**self._decimals).tolist()
        names = [
            f"{variables[v]}@{':'.join(f'{x:.15g}' for x in position)}"
            for v, position in zip(self._variables, positions, strict=True)
        ]
        for row in np.flatnonzero(self._ambiguous):
            names[row] += f"~{self.keys[row]:x}"
        return names

    def read(self, state: Factors, theta: np.ndarray, t: float = 0.0) -> Factors:
        left = state.left[self._rows]
        return state.with_left(left if self._gains is None else self._gains * left)

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        rows = np.zeros((self._unknowns.layout.local_size, columns.shape[1]))
        rows[self._rows] = columns if self._gains is None else self._gains * columns
        return rows


class _Together(Sensors):
    """Fields beside other sensors, whose readings come first and belong to process 0."""

    def __init__(self, functionals: _Functionals, fields: _Fields) -> None:
        self.comm = fields.comm
        self._functionals, self._fields = functionals, fields
        self._mine = slice(None if self.comm.rank == 0 else 0)
        self.entries = np.concatenate([functionals.entries[self._mine], fields.entries])
        self.keys = np.concatenate([functionals.keys[self._mine], fields.keys])

    def names(self) -> list[str]:
        return self._functionals.names()[self._mine] + self._fields.names()

    def read(self, state: Factors, theta: np.ndarray, t: float = 0.0) -> Factors:
        first = self._functionals.read(state, theta).left[self._mine]
        return state.with_left(np.concatenate([first, self._fields.read(state, theta).left]))

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        first, rest = np.split(columns, [len(columns) - len(self._fields.keys)])
        return self._functionals.transposed(self.comm.bcast(first)) + self._fields.transposed(rest)
