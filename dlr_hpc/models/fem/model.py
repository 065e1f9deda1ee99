"""What the filter sees of a `WeakForm`: the model protocol over its definition."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from dlr_hpc.errors import InputError
from dlr_hpc.io.results.pictures import Picture
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.fem.assembly.discretisation import Discretisation
from dlr_hpc.models.fem.assembly.nodal import Assignment, NodalValues, joined
from dlr_hpc.models.fem.forms import pieces as analysis
from dlr_hpc.models.fem.forms.symbols import Expr, Symbols
from dlr_hpc.models.fem.mesh.domain import Domain
from dlr_hpc.models.fem.metric import StepMetric
from dlr_hpc.models.fem.output.fields import write_fields
from dlr_hpc.models.fem.output.pictures import draw
from dlr_hpc.models.fem.random_fields.karhunen_loeve import gaussian_kernel, random_field
from dlr_hpc.models.fem.sensors.operator import build_sensors
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.models.protocol import Metric, Model, Normals, Scene, Sensors
from dlr_hpc.settings import NoiseSettings, SensorSettings, TimeSettings
from dlr_hpc.stack import MPI


@dataclass
class Definition:
    """Everything that has been said about a finite-element model.

    Attributes:
        initial_modes: for each variable whose start is uncertain, the columns that standard
            normal draws multiply.
    """

    domain: Domain
    unknowns: Unknowns
    symbols: Symbols
    initial: list[Assignment] = field(default_factory=list)
    initial_modes: dict[int, np.ndarray] = field(default_factory=dict)
    dirichlet: list[Assignment] = field(default_factory=list)
    sensor_forms: dict[str, ufl.Form] = field(default_factory=dict)
    sensor_places: dict[str, Sequence[float]] = field(default_factory=dict)
    shown: dict[str, Expr] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)


class FiniteElementModel(Model):
    """Assembles a definition once the step is known."""

    memory_order = "C"
    solves = True

    def __init__(self, definition: Definition) -> None:
        self._definition = definition
        self.layout = definition.unknowns.layout
        self.parameters: list[str] = []
        self.terms = []
        self._paths: dict[analysis.Path, list[analysis.Piece]] | None = None

    def _analyse(self, form: ufl.Form) -> None:
        definition = self._definition
        unknowns = definition.unknowns
        first, *others = (unknowns.coordinates[rows] for rows in self.layout.blocks)
        nodal = (
            all(element.degree == 1 and not element.discontinuous for element in unknowns.elements)
            and not (others and unknowns.coincident)
            and all(np.array_equal(first, points) for points in others)
        )
        nodal = self.layout.comm.allreduce(nodal, MPI.LAND)
        self._paths = analysis.analyse(form, definition.symbols, self.layout.names, nodal)

    def defaults(self) -> Mapping[str, Any]:
        return copy.deepcopy(self._definition.settings)

    def configure(self, time: TimeSettings) -> None:
        definition = self._definition
        if self._paths is None:
            raise InputError("the model has no equation yet: call model.equation(F).")
        if time.step is None:
            raise InputError("a finite-element model needs a time step.", key="time.step")
        self._require_parameters_used()
        self._initial = NodalValues(definition.unknowns, definition.symbols, definition.initial)
        self._boundary = NodalValues(definition.unknowns, definition.symbols, definition.dirichlet)
        if not self._boundary.separable:
            raise InputError(
                "a Dirichlet value mixes a parameter with x inside a function. Write it as a sum "
                "of products g(parameters, t) * f(x, t), or impose it by a Robin term."
            )
        self._first_time = -time.spin_up
        self._discrete = Discretisation(
            definition.unknowns,
            definition.symbols,
            self._paths,
            self._boundary,
            (self._first_time, self._start),
            time.step,
            implicit=time.scheme == "semi-implicit",
        )
        self.terms = self._discrete.terms

    def _require_parameters_used(self) -> None:
        definition = self._definition
        pieces = [piece for some in (self._paths or {}).values() for piece in some]
        holders = [piece.factor * piece.summand.coefficient for piece in pieces]
        holders += [entry.value for entry in (*definition.initial, *definition.dirichlet)]
        symbolic = (expr for expr in holders if not isinstance(expr, np.ndarray))
        used = {name for expr in symbolic for name in definition.symbols.names_in(expr)}
        if unused := [name for name in self.parameters if name not in used]:
            raise InputError(
                f"the parameter {unused[0]} has no effect on the model, so no data can tell its "
                "value. Use what model.parameter returns in the equation, or in an initial or "
                "boundary condition."
            )

    def _start(self, theta: np.ndarray, noise: Sequence[Factors] = ()) -> Factors:
        inside = joined([self._initial(self._first_time, theta), *noise])
        if not self._definition.dirichlet:
            return inside
        inside.left[self._boundary.marked] = 0.0
        return joined([inside, self._boundary(self._first_time, theta)])

    def initial_state(self, theta: np.ndarray, rng: Normals) -> Factors:
        modes = self._definition.initial_modes
        noise = [
            Factors(modes[v], rng.standard_normal((len(theta), modes[v].shape[1])))
            for v in sorted(modes)
        ]
        return self._start(theta, noise)

    def sensors(self, settings: Sequence[SensorSettings]) -> Sensors:
        known = self._definition
        return build_sensors(known.unknowns, known.domain, settings, known.sensor_forms)

    def metric(self) -> StepMetric:
        return StepMetric(self._discrete.matrices)

    def before_step(
        self, t: float, dt: float, state: Factors, theta: np.ndarray, metric: Metric
    ) -> None:
        """Aim the Dirichlet rows at t + dt, and suit W to a stiffness that changes. Collective."""
        if self._discrete.dirichlet:
            self._discrete.dirichlet.announce(t, dt)
        if isinstance(metric, StepMetric):
            metric.follow(t, state, theta)

    def noise_modes(self, settings: NoiseSettings) -> np.ndarray:
        unknowns, names = self._definition.unknowns, self.layout.names
        if settings.length is None:
            raise InputError("give the noise a correlation length.", "model.noise.length")
        if settings.quantity is None and len(names) > 1:
            raise InputError(f"name one of {', '.join(names)}.", "model.noise.quantity")
        kernel = gaussian_kernel(settings.length, settings.std or 0.0)
        modes = random_field(unknowns, kernel, settings.modes, variable=settings.quantity).modes
        modes[self._boundary.marked] = 0.0
        return modes

    def write_fields(self, directory: Path, fields: Mapping[str, np.ndarray]) -> None:
        write_fields(directory, self._definition.unknowns, fields)

    def pictures(self, scene: Scene) -> list[Picture]:
        known = self._definition
        listed = {
            sensor.name: known.sensor_places.get(sensor.name) if sensor.at is None else sensor.at
            for sensor in scene.sensors
        }
        places = {name: at for name, at in listed.items() if at is not None}
        return draw(known.unknowns, known.symbols, known.shown, places, scene)

    def warnings(self) -> list[str]:
        count = self._definition.unknowns.coincident
        message = (
            f"{count} unknowns share their position with another, so nothing flows between them. "
            "Unless the mesh is meant to have a slit, merge its duplicate nodes."
        )
        return [message] if count else []

    def describe(self) -> list[str]:
        notes = [f"{what}: {note}" for what, note in self._definition.notes.items()]
        return analysis.describe(self._paths or {}, self._definition.symbols) + notes
