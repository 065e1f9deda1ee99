"""The settings of a run: one class for each table of a case file, one field for each key.

None means "not given". `io/case.py` reads, checks and writes them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

Variant = Literal["senkf", "venkf", "denkf"]


@dataclass(frozen=True)
class ModelSettings:
    kind: str | None = None
    mesh: Path | None = None
    mesh_size: float | None = None
    refine: int = 0
    network: Path | None = None
    cell_size: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class TimeSettings:
    step: float | None = None
    end: float | None = None
    spin_up: float = 0.0
    scheme: Literal["explicit", "semi-implicit"] = "explicit"
    order: Literal[1] = 1


@dataclass(frozen=True)
class ParameterSettings:
    mean: float | None = None
    std: float | None = None
    lower: float | None = None
    upper: float | None = None
    true: float | None = None
    distribution: Literal["normal", "lognormal"] = "normal"


@dataclass(frozen=True)
class SensorSettings:
    name: str
    at: tuple[float, ...] | float | None = None
    vessel: str | None = None
    quantity: str | None = None
    width: float | None = None
    boundary: str | int | None = None
    field: bool = False
    gain: float = 1.0
    std: float | None = None
    intensity: float | None = None


@dataclass(frozen=True)
class ObservationSettings:
    file: Path | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    interval: float | None = None
    sensors: tuple[SensorSettings, ...] = ()
    std: float | None = None


@dataclass(frozen=True)
class FilterSettings:
    variant: Variant = "denkf"
    particles: int = 200
    rank: int | Literal["full"] = 10
    rank_threshold: float | None = None
    min_rank: int = 1
    warm_start: int = 0
    mean_in_basis: bool = True
    hyper_reduction: Literal["off", "paper", "adaptive"] = "adaptive"
    hyper_tolerance: float = 1e-4
    passes: int = 1


@dataclass(frozen=True)
class OutputSettings:
    history_every: int | None = None


@dataclass(frozen=True)
class Case:
    seed: int = 0
    model: ModelSettings = ModelSettings()
    time: TimeSettings = TimeSettings()
    parameters: Mapping[str, ParameterSettings] = field(default_factory=dict)
    observations: ObservationSettings = ObservationSettings()
    filter: FilterSettings = FilterSettings()
    output: OutputSettings = OutputSettings()
