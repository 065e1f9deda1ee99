"""How the states of a finite-element model are shown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from dolfinx import fem

from dlr_hpc.io.results.pictures import Picture
from dlr_hpc.models.fem.forms.symbols import Expr, Symbols
from dlr_hpc.models.fem.output.fields import write_fields
from dlr_hpc.models.fem.output.pictures import draw
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.models.protocol import Output, Scene


@dataclass
class MeshOutput(Output):
    """`shown` has the coefficients to draw, and `places` where to mark integrals' sensors."""

    unknowns: Unknowns
    symbols: Symbols
    shown: dict[str, Expr] = field(default_factory=dict)
    places: dict[str, Sequence[float]] = field(default_factory=dict)

    def function(self, local_vector: np.ndarray, name: str) -> fem.Function:
        return self.unknowns.function(local_vector, name)

    def write_fields(self, directory: Path, fields: Mapping[str, np.ndarray]) -> None:
        write_fields(directory, self.unknowns, fields)

    def pictures(self, scene: Scene) -> list[Picture]:
        listed = {
            sensor.name: self.places.get(sensor.name) if sensor.at is None else sensor.at
            for sensor in scene.sensors
        }
        places = {name: at for name, at in listed.items() if at is not None}
        return draw(self.unknowns, self.symbols, self.shown, places, scene)
