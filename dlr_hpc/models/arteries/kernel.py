"""Hands a process's part of a network to the C++ kernel, and words the kernel's failures."""

import numpy as np

from dlr_hpc.errors import ParticleError
from dlr_hpc.kernels._native import Arteries, NodeKind
from dlr_hpc.models.arteries.grid import Grid
from dlr_hpc.models.arteries.inlets import AreaSeries
from dlr_hpc.models.arteries.network import End, Network
from dlr_hpc.models.arteries.parameters import Parameters

# The limiter leaves gradients well below these alone, which keeps it smooth, and of second order
# at a pulse's peak. They are those of one wave at 5 m/s: in velocity (1/s), and in ln A (1/m).
_SMOOTH_VELOCITY = 1.0
_SMOOTH_AREA = 0.2

Failure = tuple[int, int, int]


def build_kernel(grid: Grid, parameters: Parameters) -> Arteries:
    """The kernel takes pressures divided by the density. Local."""
    network, density = grid.network, grid.network.density
    root, beta = grid.wall(grid.local)
    face_root, face_beta = grid.wall(grid.local, within=0.0)
    kernel = Arteries(
        grid.first_owned, len(grid.owned), root, beta / density, face_root, face_beta / density
    )
    for index, begin, end in grid.stretches:
        vessel, size = network.vessels[index], grid.sizes[index]
        speed_squared = float(np.prod(vessel.wall(0.5))) / (2 * density)
        smooth = (_SMOOTH_AREA * speed_squared * size) ** 2, (_SMOOTH_VELOCITY * size) ** 2
        stiffness = parameters.coefficient(index, "stiffness")
        kernel.add_stretch(index, end - begin, size, vessel.friction, *smooth, stiffness)
    for node in grid.nodes:
        ends = network.nodes[node]
        _add_node(kernel, network, ends, parameters)
        for at in ends:
            vessel = network.vessels[at.vessel]
            end_root, end_beta = map(float, vessel.wall(float(at.distal)))
            cell = int(np.searchsorted(grid.local, grid.cell_at(at)))
            external = vessel.external_pressure / density
            kernel.add_end(cell, at.distal, end_root, end_beta / density, external)
    return kernel


def _add_node(kernel: Arteries, network: Network, ends: list[End], parameters: Parameters) -> None:
    index, density = ends[0].vessel, network.density
    vessel = network.vessels[index]
    outlet = vessel.outlet

    def coefficient(target: str, unit: float) -> tuple[float, int]:
        factor, column = parameters.coefficient(index, target, getattr(outlet, target))
        return factor / unit, column

    if len(ends) > 1:
        kernel.add_node(NodeKind[f"{network.pressure_at(ends)}_junction"])
    elif outlet is None or not ends[0].distal:
        by_area = isinstance(network.inlet, AreaSeries)
        kernel.add_node(NodeKind.area_inlet if by_area else NodeKind.flow_inlet)
    else:
        # A Windkessel's state is its pressure above Pext over ρc₀: the velocity of such a wave.
        kernel.add_node(
            NodeKind[outlet.kind],
            reflection=coefficient("reflection", 1.0),
            proximal=coefficient("proximal", density),
            distal=coefficient("distal", density),
            compliance=coefficient("compliance", 1 / density),
            venous=outlet.venous_pressure / density,
            unit=vessel.impedance(1.0, density) * np.pi * vessel.radii[1] ** 2 / density,
        )


def explain(grid: Grid, failure: Failure, t: float) -> ParticleError:
    """The error for what the kernel returned. Local."""
    vessel, node, particle = failure
    network = grid.network
    when = f"at t = {t:.6g} s, for particle {{particle}}"
    remedy = "Try a smaller time.step, a narrower prior or a higher filter.rank"
    if node < 0:
        problem = f"the area is negative, or the state is not a number, in {network.title(vessel)}"
        return ParticleError(f"{problem} {when}. {remedy}.", particle)
    ends = network.nodes[grid.nodes[node]]
    place = "junction" if len(ends) > 1 else "outlet" if ends[0].distal else "inlet"
    vessels = " and ".join(network.title(end.vessel) for end in ends)
    return ParticleError(
        f"the {place} of {vessels} does not converge to a flow slower than the pulse wave {when}. "
        f"{remedy}, and check the inflow and the stiffness.",
        particle,
    )
