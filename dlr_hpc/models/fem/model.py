"""What a run sees of a `WeakForm`: the model protocol over its definition."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from dlr_hpc.errors import InputError
from dlr_hpc.models.fem.assembly.equation import FiniteElementEquation
from dlr_hpc.models.fem.definition import Definition
from dlr_hpc.models.fem.forms import pieces
from dlr_hpc.models.fem.output.mesh_output import MeshOutput
from dlr_hpc.models.fem.sensors.operator import build_sensors
from dlr_hpc.models.protocol import Model, Sensors
from dlr_hpc.settings import SensorSettings
from dlr_hpc.stack import MPI


class FiniteElementModel(Model):
    output: MeshOutput

    def __init__(self, definition: Definition) -> None:
        self._definition = definition
        self.layout = definition.unknowns.layout
        self.parameters: list[str] = []
        self.output = MeshOutput(definition.unknowns, definition.symbols)

    def _take_equation(self, form: ufl.Form) -> None:
        definition = self._definition
        unknowns = definition.unknowns
        first, *others = (unknowns.coordinates[rows] for rows in self.layout.blocks)
        nodal = (
            all(element.degree == 1 and not element.discontinuous for element in unknowns.elements)
            and not (others and unknowns.coincident)
            and all(np.array_equal(first, points) for points in others)
        )
        nodal = self.layout.comm.allreduce(nodal, MPI.LAND)
        definition.paths = pieces.by_path(form, definition.symbols, self.layout.names, nodal)

    def defaults(self) -> Mapping[str, Any]:
        return copy.deepcopy(self._definition.settings)

    def discretise(self) -> FiniteElementEquation:
        definition = self._definition
        if not definition.paths:
            raise InputError("the model has no equation yet: call model.equation(F).")
        names_in = definition.symbols.names_in
        used = {name for expr in definition.expressions() for name in names_in(expr)}
        if unused := [name for name in self.parameters if name not in used]:
            raise InputError(
                f"the parameter {unused[0]} has no effect on the model, so no data can tell its "
                "value. Use what model.parameter returns in the equation, or in an initial or "
                "boundary condition."
            )
        return FiniteElementEquation(definition)

    def sensors(self, settings: Sequence[SensorSettings]) -> Sensors:
        known = self._definition
        return build_sensors(known.unknowns, known.domain, settings, known.sensor_forms)

    def warnings(self) -> list[str]:
        count = self._definition.unknowns.coincident
        message = (
            f"{count} unknowns share their position with another, so nothing flows between them. "
            "Unless the mesh is meant to have a slit, merge its duplicate nodes."
        )
        return [message] if count else []

    def describe(self) -> list[str]:
        notes = [f"{what}: {note}" for what, note in self._definition.notes.items()]
        return pieces.describe(self._definition.paths, self._definition.symbols) + notes
