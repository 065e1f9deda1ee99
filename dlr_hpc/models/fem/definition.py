"""Everything that has been said about a finite-element model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl

from dlr_hpc.models.fem.assembly.nodal import Assignment
from dlr_hpc.models.fem.forms.pieces import Path, Piece
from dlr_hpc.models.fem.forms.summands import scalar_form
from dlr_hpc.models.fem.forms.symbols import Expr, Symbols
from dlr_hpc.models.fem.mesh.domain import Domain
from dlr_hpc.models.fem.unknowns import Unknowns


@dataclass
class Definition:
    """What the calls of a `WeakForm` fill in.

    Attributes:
        paths: the pieces of the equation, by the way in which they are evaluated.
        initial_modes: for each variable whose start is uncertain, the columns that standard
            normal draws multiply.
    """

    domain: Domain
    unknowns: Unknowns
    symbols: Symbols
    paths: dict[Path, list[Piece]] = field(default_factory=dict)
    initial: list[Assignment] = field(default_factory=list)
    initial_modes: dict[int, np.ndarray] = field(default_factory=dict)
    dirichlet: list[Assignment] = field(default_factory=list)
    sensor_forms: dict[str, ufl.Form] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)

    def expressions(self) -> list[Expr]:
        """All in which parameters and time can act."""
        pieces = [piece for some in self.paths.values() for piece in some]
        values = [entry.value for entry in (*self.initial, *self.dirichlet)]
        symbolic = [value for value in values if not isinstance(value, np.ndarray)]
        return [
            *(piece.factor * piece.summand.coefficient for piece in pieces),
            *map(scalar_form, symbolic),
        ]
