"""What the report shows of a network: the tree, and waveforms in the vessels of interest."""

from collections.abc import Sequence

import numpy as np

from dlr_hpc.io.results.pictures import Picture
from dlr_hpc.models.arteries.grid import Grid
from dlr_hpc.models.arteries.network import Network
from dlr_hpc.models.arteries.parameters import Parameters
from dlr_hpc.models.arteries.paraview import node_positions
from dlr_hpc.models.protocol import Scene
from dlr_hpc.parallel import total
from dlr_hpc.settings import SensorSettings

_SEGMENTS = 330
_MOST_PROBED_VESSELS = 4
_PROBES = (("flow", "l/s", 1e3), ("pressure", "mmHg", 1 / 133.322387415))


def waveform_probes(network: Network, parameters: Parameters) -> list[SensorSettings]:
    """Flow and pressure in the middle of the vessels that have a parameter, or of the first."""
    vessels = list(dict.fromkeys(parameter.vessel for parameter in parameters.columns)) or [0]
    return [
        SensorSettings(f"{quantity} in {label}", 0.5, label, quantity, gain=gain, unit=unit)
        for label in (network.vessels[v].label for v in vessels[:_MOST_PROBED_VESSELS])
        for quantity, unit, gain in _PROBES
    ]


def draw_tree(
    grid: Grid, parameters: Parameters, directions: Sequence[float] | None, scene: Scene
) -> list[Picture]:
    """Each vessel is a few segments, with the values of the cells at their middles. Collective."""
    network, owned = grid.network, len(grid.owned)
    lengths = np.array([vessel.length for vessel in network.vessels])
    pieces = np.minimum(np.ceil(_SEGMENTS * lengths / lengths.sum()).astype(int), grid.counts)
    vessels = np.repeat(np.arange(len(pieces)), pieces)
    number = np.arange(len(vessels)) - (np.cumsum(pieces) - pieces)[vessels]
    shares = (number[:, None] + np.arange(2)) / pieces[vessels, None]
    cells = grid.starts[vessels] + (shares.mean(axis=1) * grid.counts[vessels]).astype(int)
    nodes = _directed(network, directions) if directions else node_positions(network)
    ends = np.array(
        [[nodes[vessel.start][:2], nodes[vessel.stop][:2]] for vessel in network.vessels]
    )
    start, along = ends[:, 0], ends[:, 1] - ends[:, 0]
    rest = grid.wall(cells)[0] ** 2
    geometry = {
        "ends": start[vessels, None] + shares[..., None] * along[vessels, None],
        "radius": np.sqrt(rest / np.pi),
    }
    sensors = {}
    for sensor in scene.sensors:
        v = network.find(str(sensor.vessel), "observations.sensors")
        sensors[sensor.name] = (
            start[v] + np.ravel(0.5 if sensor.at is None else sensor.at) * along[v]
        )
    estimated = {p.name: start[p.vessel] + along[p.vessel] / 2 for p in parameters.columns}

    mine = grid.owns(cells)
    pictures = []
    # The area itself differs far more between vessels than through a heartbeat.
    for name, offset, scale in (("velocity", owned, 1), ("area over rest", 0, rest)):
        values = np.zeros((len(scene.states), len(cells)))
        rows = offset + cells[mine] - grid.bounds[grid.comm.rank]
        values[:, mine] = [state[rows] for state in scene.states.values()]
        layers = dict(zip(scene.states, total(grid.comm, values) / scale, strict=True))
        pictures.append(
            Picture(name, "network", layers, geometry, sensors=sensors, parameters=estimated)
        )
    return pictures


def _directed(network: Network, degrees: Sequence[float]) -> dict[int, np.ndarray]:
    """For a tree that lists each vessel after its parent."""
    nodes = {network.root.start: np.zeros(2)}
    for vessel, angle in zip(network.vessels, np.radians(degrees), strict=True):
        step = vessel.length * np.array([np.cos(angle), np.sin(angle)])
        nodes[vessel.stop] = nodes[vessel.start] + step
    return nodes
