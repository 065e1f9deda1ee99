"""Dynamical low-rank ensemble Kalman filtering for PDE models.

`__all__` is the whole public interface. Names load when first used, so that the command line can
answer ``--help``, or say how to get the stack, without it.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from dlr_hpc.api import Estimate, Filter, Result, estimate
    from dlr_hpc.errors import InputError, RunError
    from dlr_hpc.run.outlook import Forecast

__all__ = [
    "Estimate",
    "Filter",
    "Forecast",
    "InputError",
    "Result",
    "RunError",
    "__version__",
    "estimate",
]

_HOMES = {
    "Estimate": "api",
    "Filter": "api",
    "Forecast": "run.outlook",
    "InputError": "errors",
    "Result": "api",
    "RunError": "errors",
    "estimate": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dlr_hpc' has no attribute '{name}'")
    return getattr(importlib.import_module(f"dlr_hpc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
