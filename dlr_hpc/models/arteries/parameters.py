"""Parameters named like ``beta_13`` or ``R2_radial``, and what each one sets in a network."""

from collections.abc import Sequence
from dataclasses import dataclass

from dlr_hpc.errors import InputError
from dlr_hpc.io.text import suggest
from dlr_hpc.models.arteries.network import Network

_QUANTITIES = ("beta", "E", "R1", "R2", "Cc", "Rt")


@dataclass(frozen=True)
class Parameter:
    """A column of θ.

    Attributes:
        target: "stiffness", or the attribute of the vessel's outlet that it replaces.
        nominal: the network's own value. A stiffness scales the whole vessel's β by θ / nominal.
    """

    name: str
    vessel: int
    target: str
    nominal: float


class Parameters:
    """The columns of θ, in order."""

    def __init__(self, network: Network, names: Sequence[str]) -> None:
        self.columns = [_parameter(network, name) for name in names]
        self._by_target: dict[tuple[int, str], int] = {}
        for column, parameter in enumerate(self.columns):
            first = self._by_target.setdefault((parameter.vessel, parameter.target), column)
            if first != column:
                raise InputError(
                    f"{parameter.name} and {names[first]} set the same thing in "
                    f"{network.title(parameter.vessel)}. Keep one.",
                    f"parameters.{parameter.name}",
                )

    def coefficient(self, vessel: int, target: str, value: float = 1.0) -> tuple[float, int]:
        """(factor, column) for ``factor · θ[column]``, or (`value`, -1) if no parameter sets it."""
        column = self._by_target.get((vessel, target))
        if column is None:
            return value, -1
        return (1 / self.columns[column].nominal if target == "stiffness" else 1.0), column


def _parameter(network: Network, name: str) -> Parameter:
    key = f"parameters.{name}"
    quantity, _, label = name.partition("_")
    if quantity not in _QUANTITIES or not label:
        raise InputError(
            f"'{name}' is not a parameter of an arterial network. Join one of "
            f"{', '.join(_QUANTITIES)} to a vessel's number or label, as in beta_1. "
            f"{suggest(quantity, _QUANTITIES) if label else ''}".strip(),
            key,
        )
    index = network.find(label, key)
    vessel, title = network.vessels[index], network.title(index)
    if quantity == "beta":
        return Parameter(name, index, "stiffness", float(vessel.wall(0.5)[1]))
    if quantity == "E":
        if vessel.modulus is None:
            raise InputError(f"{title} has beta and no E. Use beta_{label}.", key)
        return Parameter(name, index, "stiffness", vessel.modulus)
    if vessel.outlet is None:
        raise InputError(f"{title} has no outlet, and so no {quantity}. Name an end vessel.", key)
    if quantity not in vessel.outlet.keys:
        raise InputError(
            f"the outlet of {title} has no {quantity}. It has "
            f"{', '.join(vessel.outlet.keys) or 'nothing to estimate'}.",
            key,
        )
    target = vessel.outlet.keys[quantity]
    return Parameter(name, index, target, getattr(vessel.outlet, target))
