"""Network files in the YAML format of openBF (INSIGNEO), with a few keys more."""

import math
from dataclasses import replace
from pathlib import Path

from dlr_hpc.errors import InputError
from dlr_hpc.models.arteries.inlets import AreaSeries, Inlet, one_cycle, read_flow
from dlr_hpc.models.arteries.network import JUNCTIONS, NAMED_OUTLETS, Network, Outlet, Vessel
from dlr_hpc.models.arteries.unlike_openbf import keys_it_ignores, physics_that_differs
from dlr_hpc.models.arteries.yaml_table import Table

_TOP_KEYS = ("project_name", "inlet_file", "inlet", "blood", "junctions", "network")
_OPENBF_ONLY = ("solver", "write_results", "output_directory")
_WINDKESSEL_KEYS = ("R1", "R2", "Cc")
_START_KEYS = ("initial_pressure", "initial_flow")
_VESSEL_KEYS = (
    *("label", "sn", "tn", "L", "M", "R0", "Rp", "Rd", "A0", "E", "h0", "beta", "Pext"),
    *("gamma_profile", "outlet", "Rt", *_WINDKESSEL_KEYS, "Pout", "inlet_impedance_matching"),
    *("visco_elastic", "to_save", *_START_KEYS),
)
# Beyond these the units are surely wrong: no animal has such vessels.
_WIDEST, _LONGEST, _FASTEST_INFLOW = 0.25, 10.0, 50.0


def read_network(path: Path) -> Network:
    """Read and check a network and its inlet file. Local.

    Raises:
        InputError: with the file, the line and the vessel.
    """
    top = Table.read(Path(path), "network file")
    top.allow((*_TOP_KEYS, *_OPENBF_ONLY))
    blood = top.table("blood")
    blood.allow(("rho", "mu", "friction"))
    density = blood.number("rho")
    tables = top.tables("network", "vessel")
    if not tables:
        raise top.error("network", "has no vessels. List them under 'network'.")
    vessels: dict[str, Vessel] = {}
    for table in tables:
        vessel = _vessel(table, blood)
        if vessel.label in vessels:
            raise table.error("label", "has the label of an earlier vessel. Give each its own.")
        vessels[vessel.label] = replace(vessel, outlet=_outlet(table, vessel, density))
    inlet, notes = _inlet(top)
    if any(key in table for table in tables for key in _START_KEYS):
        notes.append("initial_pressure and initial_flow are not used: the flow starts from rest")
    junctions = top.choice("junctions", JUNCTIONS) if "junctions" in top else "openbf"
    network = Network(list(vessels.values()), inlet, density, junctions, notes)
    if "inlet" not in top and "friction" not in blood and all("E" in table for table in tables):
        notes = notes + physics_that_differs(network, tables)
        network = replace(network, notes=notes, warnings=keys_it_ignores(tables))
    if not isinstance(inlet, AreaSeries):
        peak = max(map(abs, inlet.flows))
        if peak > _FASTEST_INFLOW * math.pi * network.root.radii[0] ** 2:
            raise network.root.refuse(
                f"cannot carry the inlet file's peak flow of {peak:g} m³/s. Give the flow in m³/s "
                "(1 ml/s is 1e-6), in the second column."
            )
    return network


def _vessel(table: Table, blood: Table) -> Vessel:
    label = table.text("label")
    table.subject = f"vessel '{label}'"
    table.allow(_VESSEL_KEYS)
    if table.flag("visco_elastic"):
        raise table.error("visco_elastic", "is visco-elastic, but only elastic walls are modelled.")
    if ("E" in table) == ("beta" in table):
        raise table.error("beta", "needs its stiffness as either E or beta, and not both.")
    if "beta" in table and "h0" in table:
        raise table.error("h0", "has h0, which counts only with E. Remove it, or give E for beta.")
    if "friction" in blood:
        friction = blood.number("friction", "zero or positive")
    else:
        profile = table.number("gamma_profile", default=2.0)
        viscosity = blood.number("mu", "zero or positive") / blood.number("rho")
        friction = 2 * (profile + 2) * math.pi * viscosity
    vessel = Vessel(
        label,
        start=table.whole("sn"),
        stop=table.whole("tn"),
        length=table.number("L"),
        radii=_radii(table),
        beta=table.number("beta") if "beta" in table else None,
        modulus=table.number("E") if "E" in table else None,
        thickness=table.number("h0") if "h0" in table else None,
        external_pressure=table.number("Pext", "any", 0.0),
        friction=friction,
        cells=table.whole("M", "positive") if "M" in table else None,
        place=table.place,
    )
    if vessel.length > _LONGEST or max(*vessel.radii, vessel.thickness or 0) > _WIDEST:
        raise vessel.refuse(
            f"is {vessel.length:g} m long with a radius of {max(vessel.radii):g} m. "
            "Give its length, radius and wall in metres."
        )
    return vessel


def _radii(table: Table) -> tuple[float, float]:
    given = [key for key in ("R0", "Rp", "A0") if key in table]
    if len(given) != 1:
        raise table.error("R0", "needs its width as one of R0, Rp (with Rd for a taper) or A0.")
    value = table.number(given[0])
    proximal = math.sqrt(value / math.pi) if given == ["A0"] else value
    return proximal, table.number("Rd", default=proximal)


def _outlet(table: Table, vessel: Vessel, density: float) -> Outlet | None:
    kinds = ("Rt", "reflection", "wk2", "wk3", *NAMED_OUTLETS)
    kind = table.choice("outlet", kinds) if "outlet" in table else None
    windkessel = [key for key in _WINDKESSEL_KEYS if key in table]
    if kind in NAMED_OUTLETS:
        if windkessel or "Rt" in table:
            raise table.error("outlet", f"has outlet: {kind}, which takes no Rt, R1, R2 or Cc.")
        return NAMED_OUTLETS[kind]
    if kind in ("rt", "reflection") or "Rt" in table:
        if windkessel or kind in ("wk2", "wk3"):
            raise table.error("Rt", "has both a reflection (Rt) and a Windkessel. Keep one.")
        reflection = table.number("Rt", "any")
        if abs(reflection) > 1:
            raise table.error("Rt", f"has Rt: {reflection:g}, which must lie from -1 to 1.")
        return replace(NAMED_OUTLETS["non-reflecting"], reflection=reflection)
    if not (kind or windkessel):
        return None
    return _windkessel(table, kind, vessel.impedance(1.0, density))


def _windkessel(table: Table, kind: str | None, impedance: float) -> Outlet:
    keys = {"R1": "proximal", "R2": "distal", "Cc": "compliance"}
    proximal = table.number("R1", "zero or positive", 0.0)
    distal = table.number("R2", "zero or positive", 0.0)
    if not (proximal or distal):
        raise table.error("R1", "has a Windkessel with no resistance. Give R1, R2 and Cc.")
    if kind == "wk2" and proximal:
        if distal:
            raise table.error("R2", "has outlet: wk2 with two resistances. Keep one, or use wk3.")
        proximal, distal, keys = 0.0, proximal, {"R1": "distal", "Cc": "compliance"}
    elif not distal:
        distal = proximal - impedance  # as openBF does
        if distal <= 0:
            raise table.error(
                "R1",
                f"has no R2, and its R1 is below the vessel's impedance of {impedance:.4g}, so "
                "R2 = R1 − impedance would not be positive. Give R2.",
            )
    if table.flag("inlet_impedance_matching"):
        proximal, distal = impedance, proximal + distal - impedance
        if distal <= 0:
            raise table.error(
                "inlet_impedance_matching",
                f"cannot match its impedance of {impedance:.4g}, which is more than R1 + R2.",
            )
    compliance = table.number("Cc", "zero or positive")
    return Outlet(
        "windkessel", 0.0, proximal, distal, compliance, table.number("Pout", "any", 0.0), keys
    )


def _inlet(top: Table) -> tuple[Inlet, list[str]]:
    if "inlet" in top:
        if "inlet_file" in top:
            raise top.error("inlet_file", "has both inlet and inlet_file. Keep one.")
        return _area_series(top.table("inlet")), []
    if "inlet_file" in top:
        key, name = "inlet_file", top.text("inlet_file")
    elif "project_name" in top:
        key, name = "project_name", top.text("project_name") + "_inlet.dat"
    else:
        raise top.error("inlet_file", "has no inlet. Add inlet_file, a file of time and flow.")
    path = top.path.parent / name
    try:
        return read_flow(path if path.exists() else top.path.parent / name.replace("\\", "/"))
    except (InputError, OSError) as error:
        raise top.error(key, f"names an inlet file that cannot be used: {error}") from None


def _area_series(table: Table) -> AreaSeries:
    table.allow(("period", "area", "cos", "sin"))
    cos, sin = table.numbers("cos"), table.numbers("sin")
    cos, sin = cos + [0.0] * (len(sin) - len(cos)), sin + [0.0] * (len(cos) - len(sin))
    series = AreaSeries(table.number("period"), table.number("area"), tuple(cos), tuple(sin))
    if one_cycle(series).min() <= 0:
        raise table.error("area", "gives an area that is not always positive. Check cos and sin.")
    return series
