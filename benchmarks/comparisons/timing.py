"""Contenders take turns in short blocks of steps, so that a slow moment hits them all."""

import time
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TypeVar
from unittest.mock import patch

import numpy as np

Name = TypeVar("Name", bound=Hashable)


def cpu_clock() -> AbstractContextManager:
    """Within it, a run's stopwatch leaves out the time that other programs take from it."""
    return patch("dlr_hpc.run.clock.time", SimpleNamespace(perf_counter=time.process_time))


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
    """A contender with the steps of its block."""

    contender: Contender
    block: int
    warm_up: int = 1


def race(entries: Mapping[Name, Entry], rounds: int) -> dict[Name, np.ndarray]:
    """Each one's seconds a step, round by round."""
    for entry in entries.values():
        if entry.warm_up:
            entry.contender.advance(entry.warm_up)
    seconds: dict[Name, list[float]] = {name: [] for name in entries}
    for _ in range(rounds):
        for name, entry in entries.items():
            seconds[name].append(entry.contender.advance(entry.block))
    return {name: np.array(values) for name, values in seconds.items()}
