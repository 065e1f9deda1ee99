"""What a run sees of a `WeakForm`: the model protocol over its definition."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

from dlr_hpc.errors import InputError
from dlr_hpc.models.fem.assembly.equation import FiniteElementEquation
from dlr_hpc.models.fem.definition import Definition
from dlr_hpc.models.fem.finer import at_next_degree
from dlr_hpc.models.fem.forms import pieces
from dlr_hpc.models.fem.output.mesh_output import MeshOutput
from dlr_hpc.models.fem.sensors.operator import build_sensors
from dlr_hpc.models.fem.signals import Series
from dlr_hpc.models.protocol import InputReader, Model, Refined, Sensors
from dlr_hpc.settings import SensorSettings


class FiniteElementModel(Model):
    output: MeshOutput

    def __init__(self, definition: Definition, parameters: Sequence[str] = ()) -> None:
        self._definition = definition
        self.layout = definition.unknowns.layout
        self.parameters: list[str] = list(parameters)
        self.output = MeshOutput(definition)

    def defaults(self) -> Mapping[str, Any]:
        return copy.deepcopy(self._definition.settings)

    def discretise(self) -> FiniteElementEquation:
        definition = self._definition
        if not definition.paths:
            raise InputError("the model has no equation yet: call model.equation(F).")
        if unread := [c for key, c in definition.columns.items() if key not in definition.series]:
            raise InputError(f"{unread[0]} has not been read: call model.read_inputs first.")
        read = [expr for reading in definition.readings.values() for expr in reading.expressions()]
        names_in = definition.symbols.names_in
        used = {name for expr in (*definition.expressions(), *read) for name in names_in(expr)}
        if unused := [name for name in self.parameters if name not in used]:
            raise InputError(
                f"the parameter {unused[0]} has no effect on the model, so no data can tell its "
                "value. Use what model.parameter returns in the equation, in an initial or "
                "boundary condition, or in a sensor."
            )
        return FiniteElementEquation(definition)

    def sensors(self, settings: Sequence[SensorSettings]) -> Sensors:
        return build_sensors(self._definition, settings)

    def finer(self) -> Refined | None:
        if (definition := at_next_degree(self._definition)) is None:
            return None
        degrees = sorted({element.degree for element in definition.unknowns.elements})
        how = f"degree{'s' * (len(degrees) > 1)} {' and '.join(map(str, degrees))}"
        return Refined(FiniteElementModel(definition, self.parameters), how)

    def field_parameters(self) -> Mapping[str, Sequence[str]]:
        return {
            f.name: self.parameters[f.columns] for f in self._definition.symbols.fields.values()
        }

    def read_inputs(self, reader: InputReader) -> None:
        definition = self._definition
        for constant, column in definition.columns.items():
            series = definition.series[constant] = Series(column, *reader(column.file, column.name))
            # A run that has begun keeps the function that it took from here.
            definition.symbols.scalars[constant] = series.formula

    def input_warnings(self, start: float, end: float) -> list[str]:
        return [text for s in self._definition.series.values() for text in s.warnings(start, end)]

    def fingerprint(self) -> str:
        return self.fingerprint_until(math.inf)

    def fingerprint_until(self, t: float) -> str:
        return " ".join(series.digest(t) for series in self._definition.series.values())

    def warnings(self) -> list[str]:
        count = self._definition.unmerged
        message = (
            f"{count} unknowns share their position with another, so nothing flows between them. "
            "Unless the mesh is meant to have a slit, merge its duplicate nodes."
        )
        return [message] if count else []

    def describe(self) -> list[str]:
        known = self._definition
        notes = [f"{what}: {note}" for what, note in known.notes.items()]
        return pieces.describe(known.paths, known.symbols, known.domain) + notes
