"""Contenders take turns in short blocks of steps, so that a slow moment hits them all."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np


class Contender(ABC):
    @abstractmethod
    def advance(self, steps: int) -> float:
        """Take some steps, and return the seconds that one took."""


class Stepper(Contender):
    """A contender whose whole step counts."""

    @abstractmethod
    def step(self) -> None: ...

    def advance(self, steps: int) -> float:
        start = time.perf_counter()
        for _ in range(steps):
            self.step()
        return (time.perf_counter() - start) / steps


@dataclass(frozen=True)
class Entry:
    """A contender with the steps of its block. A slow one may leave after a few `rounds`."""

    contender: Contender
    block: int
    rounds: int | None = None
    warm_up: int = 1


def race(entries: Mapping[str, Entry], rounds: int) -> dict[str, np.ndarray]:
    """Each one's seconds a step, round by round."""
    for entry in entries.values():
        if entry.warm_up:
            entry.contender.advance(entry.warm_up)
    seconds: dict[str, list[float]] = {name: [] for name in entries}
    for turn in range(rounds):
        for name, entry in entries.items():
            if turn < (entry.rounds or rounds):
                seconds[name].append(entry.contender.advance(entry.block))
    return {name: np.array(values) for name, values in seconds.items()}
