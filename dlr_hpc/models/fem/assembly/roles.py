"""The part that each variable plays in an equation."""

from dlr_hpc.errors import InputError
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.models.fem.definition import Definition
from dlr_hpc.models.fem.forms.pieces import Path, components_in, has_rate


class Roles:
    """The attributes are those of a `DifferentiableEquation`.

    Attributes:
        layout: if `grouped`, a vector is one variable here. Its components then share their
            tolerance and their modes, and a mode of a velocity is free of divergence.
        variable_of: each component.
    """

    def __init__(self, definition: Definition, grouped: bool) -> None:
        """Collective. Raises InputError if a variable has no equation, or is in none."""
        self._unknowns = unknowns = definition.unknowns
        symbols, self.layout = definition.symbols, unknowns.layout
        self.variable_of = [component.variable for component in unknowns.components]
        if grouped and len(groups := unknowns.naming.groups) < len(self.layout.names):
            blocks = self.layout.blocks
            counts = {
                name: blocks[own[-1]].stop - blocks[own[0]].start for name, own in groups.items()
            }
            self.layout = Layout(unknowns.comm, counts, self.layout.keys)
            self.variable_of = [v for v, own in enumerate(unknowns.groups.values()) for _ in own]

        tested, read, rates, evolving, own = (set[int]() for _ in range(5))
        for path, pieces in definition.paths.items():
            for piece in pieces:
                expr = piece.summand.without_factor()
                states = components_in(expr, symbols.state)
                changing = states if path is Path.STORED else components_in(expr, symbols.rate)
                test, held = self.variable_of[piece.test], states | changing
                tested |= {piece.test} if held else set()
                read |= held
                rates |= {self.variable_of[c] for c in changing}
                evolving |= {test} if changing or has_rate(piece, symbols) else set()
                own |= {test} & {self.variable_of[c] for c in held}
        self._require(tested, "no term with an unknown is tested with its part of model.v")
        self._require(read, "no term holds it")
        variables = range(len(self.layout.names))
        self.algebraic = [v for v in variables if v not in rates]
        self.multipliers = [v for v in variables if v not in own]
        self.constrained = bool(self.algebraic) or len(evolving) < len(variables)

    def _require(self, components: set[int], fault: str) -> None:
        present = {self._unknowns.components[c].variable for c in components}
        for v, name in enumerate(self._unknowns.layout.names):
            if v not in present:
                raise InputError(
                    f"the equation does not determine {name}: {fault}. Add its terms, or remove "
                    "it from the function space."
                )

    def algebraic_scalars(self) -> dict[int, int]:
        """The component of each algebraic variable that is one scalar at nodes."""
        components, mapped = self._unknowns.components, self._unknowns.mapped
        return {
            v: c
            for c, v in enumerate(self.variable_of)
            if v in self.algebraic
            and self.variable_of.count(v) == 1
            and components[c].variable not in mapped
        }
