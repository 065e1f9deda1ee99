"""What each way to reduce a term without factors gains over the gappy DEIM, side by side.

    ./dev python benchmarks/samplers.py [NAME ...]

Neither run may go to full order. A time is the CPU time of the forecasts and analyses, and the
DEIM is stopped at three times the other's. A way must gain a factor of 2 to be kept.
"""

import argparse
import signal
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from comparisons.timing import cpu_clock
from gallery import ENTRIES
from random_field import aquifer

from dlr_hpc.io.case.source import case_from_mapping
from dlr_hpc.run.clock import Stopwatch
from dlr_hpc.run.problem import set_up
from dlr_hpc.run.choice import start_run
from dlr_hpc.stack import MPI
from dlr_hpc.stepping.implicit.linear_part import LinearPart

TARGET, _GIVEN_UP_AT, _WARM_UP = 2.0, 3.0, 2.0


def without_own_matrices() -> AbstractContextManager:
    return patch("dlr_hpc.stepping.implicit.cost.takes_own_matrices", lambda *_: False)


def without_tensors() -> AbstractContextManager:
    def make(self, equation, make=LinearPart.__init__):
        make(self, equation)
        self.has_tensors = False

    return patch.object(LinearPart, "__init__", make)


class Study(NamedTuple):
    way: str
    build: Callable
    settings: dict
    by_deim: Callable[[], AbstractContextManager]


FILTER = {"filter": {"method": "filter"}}
TEMPERING = {"filter": {"exact": False, "error_budget": False, "particles": 100}}
VORTEX = partial(ENTRIES["taylor-green"].build, cells=16)
STUDIES = {
    "field": Study(
        "own matrices", lambda _: aquifer(60, 1.0, 0.2, 40), TEMPERING, without_own_matrices
    ),
    "vortex": Study("tensors", VORTEX, FILTER, without_tensors),
    "vortex-tempering": Study("tensors", VORTEX, TEMPERING, without_tensors),
    "cylinder": Study("tensors", ENTRIES["cylinder"].build, FILTER, without_tensors),
    "cylinder-tempering": Study("tensors", ENTRIES["cylinder"].build, TEMPERING, without_tensors),
}


class OutOfTime(BaseException):
    pass


def _stop(*_) -> None:
    raise OutOfTime


def seconds(study: Study, context: Callable[[], AbstractContextManager], most: float) -> float:
    """Infinite if it takes longer than `most`. One steady solve may, so a timer must stop it."""
    with patch("dlr_hpc.run.problem.full_order_fits", lambda *_: False):
        problem = set_up(case_from_mapping(study.settings), MPI.COMM_SELF, study.build)
    with context():
        run = start_run(problem, Stopwatch(), tempers=True)
        signal.signal(signal.SIGPROF, _stop)
        signal.setitimer(signal.ITIMER_PROF, most)
        try:
            for _ in run.run():
                pass
        except OutOfTime:
            return np.inf
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    return sum(run.stopwatch.seconds[phase] for phase in ("forecast", "analysis"))


def compare(name: str, study: Study) -> None:
    seconds(study, nullcontext, _WARM_UP)
    special = seconds(study, nullcontext, 0.0)
    deim = seconds(study, study.by_deim, _GIVEN_UP_AT * special + _WARM_UP)
    ratio = f"{deim / special:.2f}" if deim < np.inf else f"over {_GIVEN_UP_AT:g}"
    worth = "yes" if deim >= TARGET * special else "**NO**"
    print(f"| {name} | {study.way} | {special:.3g} | {ratio} | {worth} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(STUDIES))
    names = parser.parse_args().names or STUDIES
    if not set(names) <= set(STUDIES):
        parser.error(f"the names are {', '.join(STUDIES)}")
    warnings.simplefilter("ignore")
    print(f"| run | way | seconds | the DEIM's over them | ≥ {TARGET} |\n{'|---' * 5}|")
    with cpu_clock():
        for name in names:
            compare(name, STUDIES[name])


if __name__ == "__main__":
    main()
