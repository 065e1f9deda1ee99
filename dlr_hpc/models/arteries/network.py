"""A network of arteries: its vessels, how they join, and what ends them. All in SI units."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.io.text import suggest
from dlr_hpc.models.arteries.inlets import Inlet

MOST_AT_A_JUNCTION = 8  # as in kernels/artery_network.hpp
JUNCTIONS = ("openbf", "static", "total")


@dataclass(frozen=True)
class Outlet:
    """What ends a vessel. A two-element Windkessel has no `proximal` resistance.

    Attributes:
        kind: "drift" is the paper's outlet, whose incoming invariant follows the friction.
        keys: the attribute that each key of the network file set, for naming parameters.
    """

    kind: Literal["reflection", "drift", "windkessel"]
    reflection: float = 0.0
    proximal: float = 0.0
    distal: float = 0.0
    compliance: float = 0.0
    venous_pressure: float = 0.0
    keys: Mapping[str, str] = field(default_factory=dict)


NAMED_OUTLETS = {
    "non-reflecting": Outlet("reflection", keys={"Rt": "reflection"}),
    "paper": Outlet("drift"),
}


@dataclass(frozen=True)
class Vessel:
    """A tube with ``p = external_pressure + β (√A − √A₀)`` and the friction ``−friction · u/A``.

    Attributes:
        start, stop: the nodes at its two ends.
        radii: at rest, at those ends, and linear between.
        beta: if None, it follows from Young's `modulus` and the wall's `thickness`.
        cells: as many as the network file asks for.
        place: the file and line, for messages.
    """

    label: str
    start: int
    stop: int
    length: float
    radii: tuple[float, float]
    beta: float | None = None
    modulus: float | None = None
    thickness: float | None = None
    external_pressure: float = 0.0
    friction: float = 0.0
    outlet: Outlet | None = None
    cells: int | None = None
    place: str = "network"

    def wall(self, at: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """√A₀ and β at fractions of the length."""
        radius = self.radii[0] + np.asarray(at) * (self.radii[1] - self.radii[0])
        root = np.sqrt(np.pi) * radius
        if self.modulus is None:
            return root, np.full_like(root, self.beta)
        # openBF's fit of the wall's thickness to the radius.
        usual = radius * (0.2802 * np.exp(-505.3 * radius) + 0.1324 * np.exp(-11.14 * radius))
        return root, 4 / 3 * self.modulus * (self.thickness or usual) / (radius * root)

    def impedance(self, at: float, density: float) -> float:
        """ρc/A at rest: pressure over flow in a small travelling wave."""
        root, beta = self.wall(at)
        return float(np.sqrt(density * beta * root / 2) / root**2)

    def refuse(self, problem: str) -> InputError:
        return InputError(f"{self.place}: vessel '{self.label}' {problem}")


class End(NamedTuple):
    """One end of the vessel with that index."""

    vessel: int
    distal: bool


@dataclass(frozen=True)
class Network:
    """Vessels that hang together, with one inlet and an outlet at every other free end.

    Attributes:
        junctions: one of JUNCTIONS, for `pressure_at`.
        notes: what the reader passed over, in words for the user.
        warnings: keys that count here, and not in openBF.
    """

    vessels: Sequence[Vessel]
    inlet: Inlet
    density: float
    junctions: str = "openbf"
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._check_connected()
        self._check_ends()

    @cached_property
    def nodes(self) -> dict[int, list[End]]:
        """The ends that meet at each node."""
        nodes = defaultdict(list)
        for index, vessel in enumerate(self.vessels):
            nodes[vessel.start].append(End(index, False))
            nodes[vessel.stop].append(End(index, True))
        return dict(nodes)

    @cached_property
    def root(self) -> Vessel:
        """The vessel that the inlet feeds: the one from node 1, or else the first that is free."""
        free = [vessel for vessel in self.vessels if len(self.nodes[vessel.start]) == 1]
        if not free:
            raise self.vessels[0].refuse(
                "is in a network with no inlet. One vessel must start (sn) at a node of its own."
            )
        return next((vessel for vessel in free if vessel.start == 1), free[0])

    def pressure_at(self, ends: Sequence[End]) -> str:
        """Which pressure is equal in the vessels that meet there: "total" or "static"."""
        if self.junctions == "openbf":
            return "total" if len(ends) == 2 else "static"
        return self.junctions

    def find(self, name: str, key: str) -> int:
        """The index of a vessel, by its label or its number from 1. `key` is the setting."""
        labels = [vessel.label for vessel in self.vessels]
        if name in labels:
            return labels.index(name)
        if name.isdecimal() and len(name) < 10 and 1 <= int(name) <= len(labels):
            return int(name) - 1
        hint = "" if name.isdecimal() else suggest(name, labels)
        raise InputError(
            f"the network has no vessel '{name}'. "
            + (
                hint or f"Give a label, such as '{labels[0]}', or a number from 1 to {len(labels)}."
            ),
            key,
        )

    def title(self, index: int) -> str:
        return f"vessel {index + 1} ('{self.vessels[index].label}')"

    def with_outlets(self, outlet: Outlet) -> "Network":
        """The network with this in place of every outlet."""
        return replace(self, vessels=[replace(v, outlet=v.outlet and outlet) for v in self.vessels])

    def _check_connected(self) -> None:
        for vessel in self.vessels:
            if vessel.start == vessel.stop:
                raise vessel.refuse(f"starts and ends at node {vessel.start}. Correct sn or tn.")
        reached, waiting = {self.root.start}, [self.root.start]
        while waiting:
            for end in self.nodes[waiting.pop()]:
                vessel = self.vessels[end.vessel]
                beyond = vessel.start if end.distal else vessel.stop
                if beyond not in reached:
                    reached.add(beyond)
                    waiting.append(beyond)
        if apart := [vessel for vessel in self.vessels if vessel.start not in reached]:
            first = next((v for v in apart if len(self.nodes[v.start]) == 1), apart[0])
            raise first.refuse(
                f"(nodes {first.start} to {first.stop}) is disconnected from the inlet at node "
                f"{self.root.start}. Its sn should be the tn of the vessel that feeds it."
            )

    def _check_ends(self) -> None:
        for vessel in self.vessels:
            if vessel is not self.root and len(self.nodes[vessel.start]) == 1:
                raise vessel.refuse(
                    f"starts at node {vessel.start}, which no vessel feeds, and the only inlet is "
                    f"at node {self.root.start}. Correct its sn, or swap its sn and tn."
                )
        for vessel in self.vessels:
            meeting = len(self.nodes[vessel.stop])
            if meeting == 1 and vessel.outlet is None:
                raise vessel.refuse(
                    f"ends at node {vessel.stop} with no outlet. Give it Rt (0 reflects nothing), "
                    "or R1, R2 and Cc, or start another vessel at that node."
                )
            if meeting > 1 and vessel.outlet is not None:
                raise vessel.refuse(
                    f"has an outlet, but another vessel joins it at node {vessel.stop}. "
                    "Remove the outlet's keys, or correct the nodes."
                )
            for node in (vessel.start, vessel.stop):
                if len(self.nodes[node]) > MOST_AT_A_JUNCTION:
                    raise vessel.refuse(
                        f"is one of {len(self.nodes[node])} at node {node}, and the limit is "
                        f"{MOST_AT_A_JUNCTION}. Split the junction with a short vessel."
                    )
