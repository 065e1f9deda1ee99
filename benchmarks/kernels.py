"""What our kernels gain over the PETSc calls that they stand in for.

    ./dev python benchmarks/kernels.py [NAME ...]

The same run goes on with all kernels, with none (``-dlr_kernels false``), and without one family at
a time, in alternating blocks of steps. A figure is how many times as long forecast and analysis
take as with all kernels. A kernel must gain a factor of 1.3 over a run to be kept.
"""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from unittest.mock import patch

import numpy as np
from comparisons.arteries import filter_from, spun_up
from comparisons.findings import Agreement
from comparisons.ours import OurFilter, shared_problem
from comparisons.timing import Contender, Entry, race

from dlr_hpc.linalg.options import PREFIX, default_options

TARGET = 1.3
ON, OFF = "all on", "all off"
# The modules that ask whether they may use each family.
FAMILIES = {
    "products off": ("linalg.operators", "linalg.products"),
    "TSQR off": ("linalg.qr",),
    "stencils off": ("models.arteries.model",),
}
# One heartbeat of spin-up puts the pulse into every vessel.
ARTERIES = ("arteries", "time.spin_up=0.8")


@dataclass(frozen=True)
class Study:
    """A case with its settings. `families` is empty if only one applies."""

    case: tuple[str, ...]
    rank: int | str
    rounds: int
    block: int
    warm_up: int = 0
    families: tuple[str, ...] = ()


STUDIES = {
    "fisher-kpp": Study(("fisher-kpp",), 7, 14, 250, families=("products off", "TSQR off")),
    "fisher-kpp-full": Study(("fisher-kpp",), "full", 10, 40),
    "arteries": Study(ARTERIES, 10, 8, 128, 384, ("stencils off",)),
    "arteries-full": Study(ARTERIES, "full", 10, 40),
    "heat-full": Study(("heat", "model.mesh_size=0.025"), "full", 8, 3),
}


@contextmanager
def kernels(variant: str) -> Iterator[None]:
    with ExitStack() as stack:
        if variant == OFF:
            stack.enter_context(default_options(PREFIX, {"kernels": "false"}))
        for module in FAMILIES.get(variant, ()):
            stack.enter_context(patch(f"dlr_hpc.{module}.kernels_allowed", lambda: False))
        yield


@cache
def shared(case: tuple[str, ...]):
    """The data of all variants, and their state after any spin-up."""
    problem = shared_problem(*case)
    particles = problem.case.filter.particles
    return problem.data, spun_up(problem, particles) if problem.start < 0 else None


class Variant(Contender):
    """Its setting holds while it steps too, since some objects are made on first use."""

    def __init__(self, study: Study, name: str) -> None:
        data, state = shared(study.case)
        self._name = name
        with kernels(name):
            problem, rank = replace(shared_problem(*study.case), data=data), study.rank
            self.filter = (
                filter_from(state, problem, rank=rank) if state else OurFilter(problem, rank=rank)
            )

    def advance(self, steps: int) -> float:
        with kernels(self._name):
            return self.filter.advance(steps)


def compare(name: str, study: Study) -> None:
    variants = {variant: Variant(study, variant) for variant in (ON, OFF, *study.families)}
    entries = {key: Entry(variant, study.block, study.warm_up) for key, variant in variants.items()}
    seconds = race(entries, study.rounds)
    on, reference = seconds.pop(ON), variants[ON].filter
    for variant, times in seconds.items():
        ratio, (low, high) = times.sum() / on.sum(), np.percentile(times / on, [25, 75])
        ends = reference.thetas[0], reference.theta, variants[variant].filter.theta
        gap = Agreement.of(variant, reference.position, *ends).gap
        print(
            f"| {name} | {study.rank} | {1e3 * on.mean():.3g} | {variant} | {ratio:.2f} "
            f"| {low:.2f} to {high:.2f} | {'yes' if ratio >= TARGET else '**NO**'} | {gap:.0e} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(STUDIES))
    names = parser.parse_args().names or STUDIES
    if not set(names) <= set(STUDIES):
        parser.error(f"the names are {', '.join(STUDIES)}")
    print(
        "| run | rank | ms a step, all on | variant | times as long | quartiles of the blocks "
        f"| ≥ {TARGET} | means apart (sd) |\n|{'---|' * 8}"
    )
    for name in names:
        compare(name, STUDIES[name])


if __name__ == "__main__":
    main()
