"""What a comparison finds, and its Markdown."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# In posterior standard deviations, and as a share of the spread.
MEAN_TOLERANCE, SPREAD_TOLERANCE = 0.1, 0.03


@dataclass(frozen=True)
class Figure:
    """Samples of one quantity, whose median is held against the target."""

    name: str
    samples: list[float]
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None

    def cells(self) -> list[str]:
        low, median, high = np.percentile(self.samples, [25, 50, 75])
        scatter = f"{_short(low)} to {_short(high)}" if len(self.samples) > 1 else ""
        target = verdict = ""
        if self.at_least is not None:
            target, verdict = f"≥ {self.at_least:g}", _verdict(median >= self.at_least)
        elif self.at_most is not None:
            target, verdict = f"≤ {self.at_most:g}", _verdict(median <= self.at_most)
        value = _short(median) + self.unit
        return [self.name, value, scatter, str(len(self.samples)), target, verdict]


@dataclass(frozen=True)
class Agreement:
    """A rival's parameters against the low-rank filter's, after the same data.

    Attributes:
        gap: the largest difference of the means, in posterior standard deviations.
        moved: how far the data moved the means since their common start, in the same unit.
        spread: the largest relative difference of the standard deviations.
    """

    name: str
    steps: int
    gap: float
    moved: float
    spread: float

    @classmethod
    def of(
        cls, name: str, steps: int, start: np.ndarray, ours: np.ndarray, theirs: np.ndarray
    ) -> "Agreement":
        std = theirs.std(axis=0)
        gap, moved = (float(abs((x - theirs).mean(axis=0) / std).max()) for x in (ours, start))
        return cls(name, steps, gap, moved, float(abs(ours.std(axis=0) / std - 1).max()))

    @property
    def holds(self) -> bool:
        # Over a few steps the means move little, and a filter that did nothing must not pass.
        return self.gap < MEAN_TOLERANCE * min(self.moved, 1) and self.spread < SPREAD_TOLERANCE

    def cells(self) -> list[str]:
        numbers = [f"{self.moved:.2g}", f"{self.gap:.1e}", f"{self.spread:.1e}"]
        return [self.name, str(self.steps), *numbers, "yes" if self.holds else "**NO**"]


@dataclass
class Findings:
    """Of one comparison. `seconds` has each contender's time a step, round by round."""

    title: str
    seconds: dict[str, list[float]] = field(default_factory=dict)
    figures: list[Figure] = field(default_factory=list)
    agreements: list[Agreement] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)

    def add_times(self, seconds: Mapping[str, np.ndarray]) -> None:
        self.seconds |= {name: values.tolist() for name, values in seconds.items()}

    def add_ratio(self, above: str, below: str, **target: float | None) -> float:
        """Of two contenders' times within each round. Returns the median."""
        pairs = zip(self.seconds[above], self.seconds[below], strict=False)
        ratios = [first / second for first, second in pairs]
        self.figures.append(Figure(f"{above} / {below}", ratios, "×", **target))
        return float(np.median(ratios))

    def markdown(self) -> str:
        times = [
            [name, _short(1e3 * np.median(values)), _short(1e3 * np.mean(values))]
            for name, values in self.seconds.items()
        ]
        parts = [
            f"## {self.title}",
            _table(
                ["figure", "median", "quartiles", "samples", "target", "met"],
                [figure.cells() for figure in self.figures],
            ),
            _table(["ms a step", "median", "mean"], times),
            _table(
                ["posterior of", "steps", "moved (sd)", "mean gap (sd)", "spread gap", "agrees"],
                [agreement.cells() for agreement in self.agreements],
            ),
            *self.notes,
        ]
        return "\n\n".join(filter(None, parts)) + "\n"


def _short(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _verdict(met: bool) -> str:
    return "yes" if met else "**NO**"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]) if lines[1:] else ""
