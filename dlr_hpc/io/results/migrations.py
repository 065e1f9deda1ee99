"""Brings what a checkpoint of format 1 shares between processes to the layout of format 2."""

from typing import Any

import numpy as np


def from_format_1(shared: dict[str, Any]) -> dict[str, Any]:
    """Format 2 has a stepper around each ensemble. The matrix W of format 1 is not needed."""
    cycle = shared["filter"]["cycle"]
    cycle["stepper"] = _stepper(cycle.pop("ensemble", {}))
    if twin := shared.get("twin"):
        twin["stepper"] = _stepper(twin.pop("truth"))
    return shared


def _stepper(ensemble: dict[str, Any]) -> dict[str, Any]:
    repeated = np.array(0)
    if "counts" in ensemble:
        repeated, ensemble["counts"] = ensemble["counts"][1], ensemble["counts"][[0, 2]]
    return {"ensemble": ensemble, "cur": ensemble.pop("cur", {}), "repeated": repeated, "notes": {}}
