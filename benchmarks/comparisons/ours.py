"""Our own contenders: the filter, one plain simulation, and the limit of a low-rank step."""

from dataclasses import replace
from typing import Any

import numpy as np

from comparisons.findings import Agreement
from comparisons.timing import Contender, Stepper
from dlr_hpc.cases.finding import find_case
from dlr_hpc.inference.analysis import Observation
from dlr_hpc.run.assimilation import Assimilation
from dlr_hpc.run.clock import Stopwatch
from dlr_hpc.run.data import Data, Twin
from dlr_hpc.run.problem import Problem, set_up
from dlr_hpc.stack import MPI


class Recording(Data):
    """Twin data that is made once, so that filters can read it each at its own pace."""

    def __init__(self, twin: Data) -> None:
        self._twin, self.greatest_weights = twin, twin.greatest_weights
        self._made: list[Observation] = []

    def time(self, index: int) -> float:
        return self._twin.time(index)

    def observation(self, index: int) -> Observation:
        while len(self._made) <= index:
            self._made.append(self._twin.observation(len(self._made)))
        return self._made[index]


def shared_problem(case: str, *overrides: str) -> Problem:
    problem = set_up(find_case(case, overrides), MPI.COMM_WORLD)
    return replace(problem, data=Recording(problem.data))


class OurFilter(Contender):
    """Timed as ``seconds.filter`` is: forecast plus analysis, by the run's own stopwatch.

    A median would drop the rare step that factorises W anew. So such steps are kept out of the
    blocks, and `refactoring` is their cost spread over all steps.

    Attributes:
        thetas: the parameters after each step, by the number of observations used.
    """

    def __init__(self, problem: Problem, **settings: Any) -> None:
        case = replace(problem.case, filter=replace(problem.case.filter, **settings))
        self.run = Assimilation(replace(problem, case=case), Stopwatch())
        self.thetas = {0: self.theta}
        self._refactoring_seconds = 0.0

    @property
    def theta(self) -> np.ndarray:
        return self.run.cycle.theta

    @property
    def position(self) -> int:
        return self.run.next_observation

    @property
    def refactoring(self) -> float:
        return self._refactoring_seconds / self.run.total_steps

    @property
    def factorisations(self) -> int:
        return getattr(self.run.cycle.metric, "factorisations", 0)

    def dense(self) -> np.ndarray:
        return self.run.cycle.ensemble.state.whole()

    def at_full_order(self) -> "OurFilter":
        """A full-order filter that goes on from these very particles."""
        full = OurFilter(self.run.problem, rank="full")
        full.run.cycle.restore(self.dense(), self.run.cycle.snapshot()[1])
        for name in ("t", "steps", "total_steps", "next_observation"):
            setattr(full.run, name, getattr(self.run, name))
        return full

    def step(self) -> float | None:
        """Its seconds, or None if it factorised."""
        factorisations, before = self.factorisations, self._seconds()
        self.run.step(np.inf)
        self.thetas[self.position] = self.theta
        if self.factorisations == factorisations:
            return self._seconds() - before
        self._refactoring_seconds += self._seconds() - before
        return None

    def advance(self, steps: int) -> float:
        seconds: list[float] = []
        while len(seconds) < steps:
            if (taken := self.step()) is not None:
                seconds.append(taken)
        return sum(seconds) / steps

    def _seconds(self) -> float:
        return sum(self.run.stopwatch.seconds[phase] for phase in ("forecast", "analysis"))

    def agreement(self, name: str, rival: Any, start: int) -> Agreement:
        """With a rival that took over this filter's particles at the position `start`."""
        while self.position < rival.position:
            self.step()
        ends = self.thetas[start], self.thetas[rival.position], rival.theta
        return Agreement.of(name, rival.position - start, *ends)


class Simulation(Stepper):
    """The model alone, at the true parameters."""

    def __init__(self, problem: Problem) -> None:
        case, self._grid = problem.case, problem.grid
        truth = np.array([parameter.true for parameter in case.parameters.values()])
        self._twin = Twin(
            problem.dynamics, problem.sensors, case.observations, truth, self._grid, problem.start
        )

    def step(self) -> None:
        self._twin.advance(self._grid.next(self._twin.t, np.inf)[0])


class Limit(Stepper):
    """What no low-rank step can avoid: each Aᵢ and W times R + 1 columns, and R + 1 solves."""

    def __init__(self, low_rank: OurFilter) -> None:
        self._cycle = low_rank.run.cycle
        self._V = self._cycle.ensemble.state.left.copy("F")

    def step(self) -> None:
        self._cycle.model.terms[0].operators(self._V)
        self._cycle.metric.solve(self._cycle.metric.apply(self._V))
