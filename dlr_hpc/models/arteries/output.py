"""A network's states for ParaView and for the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dlr_hpc.io.results.pictures import Picture
from dlr_hpc.models.arteries.grid import Grid
from dlr_hpc.models.arteries.parameters import Parameters
from dlr_hpc.models.arteries.paraview import write_tree
from dlr_hpc.models.arteries.pictures import draw_tree, waveform_probes
from dlr_hpc.models.protocol import Output, Scene
from dlr_hpc.settings import SensorSettings


@dataclass
class TreeOutput(Output):
    """`directions` has each vessel's in the report's tree, in degrees; by default they fan out."""

    grid: Grid
    parameters: Parameters
    directions: Sequence[float] | None = None

    def write_fields(self, directory: Path, fields: Mapping[str, np.ndarray]) -> None:
        write_tree(self.grid, directory, fields)

    def pictures(self, scene: Scene) -> list[Picture]:
        return draw_tree(self.grid, self.parameters, self.directions, scene)

    def probes(self) -> Sequence[SensorSettings]:
        return waveform_probes(self.grid.network, self.parameters)
