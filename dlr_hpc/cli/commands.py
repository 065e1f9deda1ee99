"""One function for each command. All are collective."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dlr_hpc.cases.loading import find_case
from dlr_hpc.cli import display, health
from dlr_hpc.io.case import CaseSource
from dlr_hpc.io.estimates import estimates_table
from dlr_hpc.io.run_directory import RUN_FILES, SIMULATION_FILES, default_directory
from dlr_hpc.parallel import on_root
from dlr_hpc.run import experiment
from dlr_hpc.run.clock import Stopwatch
from dlr_hpc.stack import MPI

WORLD = MPI.COMM_WORLD


def _source(arguments: Namespace) -> CaseSource:
    return on_root(WORLD, lambda: find_case(arguments.case, arguments.set))


def _name(arguments: Namespace) -> str:
    path = Path(arguments.case)
    return (path.stem == "case" and path.resolve().parent.name) or path.stem


def _destination(arguments: Namespace, files: Sequence[str]) -> experiment.Destination:
    path = arguments.out or on_root(
        WORLD, lambda: default_directory(_name(arguments), files, arguments.overwrite)
    )
    return experiment.Destination(path, arguments.overwrite)


def _speaks(arguments: Namespace) -> bool:
    return WORLD.rank == 0 and not arguments.quiet


@contextmanager
def _watcher(arguments: Namespace) -> Iterator[experiment.Watcher]:
    if not _speaks(arguments):
        yield experiment.Watcher()
        return
    progress = display.Progress(_name(arguments), filtering=arguments.command == "run")
    try:
        yield progress
    finally:
        progress.close()


def run(arguments: Namespace) -> None:
    stopwatch = Stopwatch(arguments.started)
    stopwatch.seconds["setup"] = stopwatch.elapsed()
    source, out = _source(arguments), _destination(arguments, RUN_FILES)
    with _watcher(arguments) as watcher:
        _, summary = experiment.run_filter(source, WORLD, out, watcher, stopwatch=stopwatch)
    if _speaks(arguments):
        if summary["parameters"]:
            print(f"\n{estimates_table(summary)}\n")
        seconds = summary["seconds"]
        print(
            f"{summary['steps']} steps in {seconds['total']:.1f} s (filter "
            f"{seconds['filter']:.1f} s). Results are in {out.path}",
            flush=True,
        )
    if WORLD.rank == 0:
        display.warn(summary["warnings"])


def simulate(arguments: Namespace) -> None:
    source, out = _source(arguments), _destination(arguments, SIMULATION_FILES)
    with _watcher(arguments) as watcher:
        experiment.simulate(source, WORLD, out, watcher)
    if _speaks(arguments):
        print(f"Wrote signal.csv and observations.csv in {out.path}")


def doctor(arguments: Namespace) -> int:
    lines, healthy = health.examine(WORLD)
    if WORLD.rank == 0:
        print("\n".join(lines))
    return 0 if healthy else 1
