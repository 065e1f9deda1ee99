"""Blood flow: the paper's 55 arteries and its experiment, or the user's own network."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dlr_hpc.cases.request import Request
from dlr_hpc.errors import InputError
from dlr_hpc.io.text import suggest
from dlr_hpc.models.arteries import BloodFlow, read_network, stability
from dlr_hpc.models.arteries.grid import CELL_SIZE
from dlr_hpc.models.arteries.network import JUNCTIONS, NAMED_OUTLETS, Network
from dlr_hpc.models.protocol import Model
from dlr_hpc.parallel import on_root
from dlr_hpc.resources import shipped

_OPTIONS: dict[str, tuple[Any, ...]] = {
    "outlet": tuple(NAMED_OUTLETS),
    "junctions": JUNCTIONS,
    "predictor": (True, False),
    "stencils": ("fused", "petsc"),
}
_PAPER_PARAMETERS = ("beta_1", "beta_13")
_PAPER_STEP = 5e-5
_PAPER_SITES = ("left_external_carotid", "left_radial", "right_femoral")
_PAPER_INTENSITIES = {"area": 1e-2, "velocity": 1e-7}
# Room for particles that are stiffer than the network, and for the error of the estimated pulse.
_SHARE_OF_LIMIT = 0.7
_SAMPLES_PER_PERIOD = 100
_UNITS = {"area": "m²", "velocity": "m/s", "pressure": "Pa", "flow": "m³/s"}
_PARAMETER_UNITS = {"beta": "Pa/m", "E": "Pa", "R1": "Pa s/m³", "R2": "Pa s/m³", "Cc": "m³/Pa"}
# A sketch of a body seen from the front: each of the 55 vessels' direction, in degrees.
_BODY = (
    *(110, 135, 98, 90, 110, 170, 115, 225, 232, 258, 242, 266),  # up to the right hand
    *(30, 84, 70, 90, -10, 20, 65, -46, -52, -78, -62, -86),  # the arch and the left hand
    *(-105, -20, -102, 180, 160, 215, 190, 235, -95, -20, -90, -25, -90, 205, -90, -40, -90),
    *(230, 285, 252, 230, 268, 274, 259, -50, -105, -72, -50, -88, -79, -94),  # the legs
)


def build(request: Request) -> Model:
    case = request.case
    options = _checked(case.model.options)
    for name in ("mesh", "mesh_size", "refine"):
        if getattr(case.model, name):
            raise InputError(
                "a network has no mesh. Use model.network and model.cell_size.", f"model.{name}"
            )
    path = case.model.network or shipped("meshes/arteries55.yaml")
    network = on_root(request.comm, lambda: read_network(path))
    if "outlet" in options:
        network = network.with_outlets(NAMED_OUTLETS[options["outlet"]])
    if "junctions" in options:
        network = replace(network, junctions=options["junctions"])
    own = () if case.model.network else _PAPER_PARAMETERS
    model = BloodFlow(
        request.comm,
        network,
        list(dict.fromkeys([*own, *case.parameters])),
        case.model.cell_size,
        predictor=options.get("predictor", True),
        fused=options.get("stencils", "fused") == "fused",
    )
    settings = _own_network(model) if case.model.network else _paper(model, case.model.cell_size)
    rank = "auto" if case.model.network else 10
    settings["filter"] = {"variant": "denkf", "rank": rank, "particles": 100}
    settings["parameters"] = {}
    for name, value in zip(model.parameters, model.nominal.tolist(), strict=True):
        prior = {"true": value, "mean": value} if case.observations.file else {"true": value}
        prior["unit"] = _PARAMETER_UNITS.get(name.partition("_")[0])
        settings["parameters"][name] = prior | ({"std": 1e5} if name in own else {})
    if case.observations.std is not None:  # a sensor's own noise would come before the user's
        for sensor in settings["observations"]["sensors"]:
            sensor.pop("std" if "std" in sensor else "intensity")
    settings.setdefault("model", {})["units"] = _UNITS
    settings["time"]["unit"] = "s"
    model.settings, model.output.directions = settings, None if case.model.network else _BODY
    return model


def former_junctions(path: Path) -> str:
    """Those of a run that does not state them: release 0.1.0 did not have openBF's. Reads."""
    return "total" if read_network(path).junctions == "total" else "static"


def _checked(options: Mapping[str, Any]) -> Mapping[str, Any]:
    for name, value in options.items():
        key = f"model.options.{name}"
        if name not in _OPTIONS:
            hint = suggest(name, _OPTIONS) or f"The options are {', '.join(_OPTIONS)}."
            raise InputError(f"blood flow has no option '{name}'. {hint}", key)
        if value not in _OPTIONS[name]:
            choices = " or ".join(str(choice).lower() for choice in _OPTIONS[name])
            raise InputError(f"{key} must be {choices}, not {value!r}.", key)
    return options


def _paper(model: BloodFlow, cell_size: float | None) -> dict[str, Any]:
    cell_size = cell_size or CELL_SIZE
    # Short vessels keep three cells, so the step cannot follow a large cell size for ever.
    safe = stability.round_down(0.9 * model.step_limit.largest)
    step = min(float(f"{_PAPER_STEP * cell_size / CELL_SIZE:.12g}"), safe)
    sensors = [
        _sensor(site, quantity, intensity=intensity)
        for quantity, intensity in _PAPER_INTENSITIES.items()
        for site in _PAPER_SITES
    ]
    return {
        "model": {"cell_size": cell_size},
        "time": {"step": step, "spin_up": 1.6, "end": 4.0},
        "observations": {"sensors": sensors},
    }


def _own_network(model: BloodFlow) -> dict[str, Any]:
    network = model.network
    period = network.inlet.period
    interval = period / _SAMPLES_PER_PERIOD
    steps = math.ceil(interval / (_SHARE_OF_LIMIT * model.step_limit.largest))
    # Seven time constants leave a thousandth of the start.
    cycles = int(np.clip(math.ceil(7 * stability.settling_time(network) / period), 2, 30))
    return {
        "model": {"options": {"junctions": network.junctions}},
        "time": {"step": interval / steps, "spin_up": cycles * period, "end": 5 * period},
        "observations": {"interval": interval, "sensors": _mid_vessel_sensors(network)},
    }


def _mid_vessel_sensors(network: Network) -> list[dict[str, Any]]:
    """With the noise of 1 mmHg in pressure, and of 1 cm/s in the velocity behind a flow."""
    sensors = []
    for vessel in network.vessels:
        flow_noise = float(f"{0.01 * vessel.wall(0.5)[0] ** 2:.2g}")
        sensors.append(_sensor(vessel.label, "pressure", std=133.0))
        sensors.append(_sensor(vessel.label, "flow", std=flow_noise))
    return sensors


def _sensor(label: str, quantity: str, **noise: float) -> dict[str, Any]:
    return {
        "name": f"{label}_{quantity}",
        "vessel": label,
        "at": 0.5,
        "quantity": quantity,
        **noise,
    }
