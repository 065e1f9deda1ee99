"""A dry run: all of the set-up and a few steps, to find faults and estimate the cost."""

import time
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dlr_hpc.io.case.source import CaseSource
from dlr_hpc.run.assimilation import Assimilation
from dlr_hpc.run.clock import Stopwatch
from dlr_hpc.run.outputs import peak_memory_mb
from dlr_hpc.run.problem import Problem, checking, set_up
from dlr_hpc.stack import MPI

_MOST_STEPS = 60
_LEAST_STEPS = 4
_SECONDS = 3.0


@dataclass(frozen=True)
class Trial:
    """`seconds` is for the whole run on these processes; `memory_mb` is their sum."""

    problem: Problem
    steps: int
    steps_tried: int
    seconds: float
    memory_mb: float


def try_case(source: CaseSource, comm: MPI.Comm, stopwatch: Stopwatch) -> Trial:
    """Writes nothing. Collective."""
    problem = set_up(source, comm)
    with checking(source):
        run = Assimilation(problem, stopwatch)
        setup, stamps = stopwatch.elapsed(), [time.perf_counter()]
        for _ in islice(run.run(), _MOST_STEPS):
            stamps.append(time.perf_counter())
            if comm.bcast(len(stamps) > _LEAST_STEPS and stamps[-1] - stamps[0] > _SECONDS):
                break
    steps = int(np.ceil((problem.end - problem.start) / problem.grid.step - 1e-6))
    steps *= problem.case.filter.passes
    # The first steps are not typical: the rank is still growing, and memory is being claimed.
    durations = np.diff(stamps)
    seconds = setup + steps * float(np.median(durations[len(durations) // 2 :]))
    return Trial(problem, steps, len(durations), seconds, comm.allreduce(peak_memory_mb()))
