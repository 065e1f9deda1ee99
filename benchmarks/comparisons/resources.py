"""Memory, growth with the mesh, and start-up.

This process stays small and never loads the stack: a child's peak memory starts at its parent's.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cluster_runs import simulated

from comparisons.findings import Figure, Findings
from comparisons.timing import Entry, race
from comparisons.workers import Worker

# gmsh is slow at these sizes, so a coarse mesh is refined.
_72_000 = ("model.mesh_size=0.016", "model.refine=2")
_720_000 = ("model.mesh_size=0.0101", "model.refine=3")
_MILLION = ("model.refine=2",)
_STEPS, _LARGE_STEP = 20, 4.4e-4
_IMPORTS = """
import importlib.util
if importlib.util.find_spec("dolfinx_solver"):
    import dolfinx_solver
from mpi4py import MPI
from petsc4py import PETSc
import dolfinx
print("imported", flush=True)
"""


def _run_command(case: str, out: str, *overrides: str) -> list[str]:
    settings = [f"--set={override}" for override in overrides]
    return [sys.executable, "-m", "dlr_hpc", "run", case, "--out", out, "--overwrite", *settings]


@contextmanager
def _data_from_a_coarse_mesh() -> Iterator[tuple[str, str]]:
    """Settings for a run of the first steps."""
    end = _STEPS * _LARGE_STEP
    with simulated("fisher-kpp-large", {"model.mesh_size": 0.025, "time.end": end}) as file:
        yield f"time.end={end}", f"observations.file={file}"


def million(mesh: Sequence[str] = _MILLION) -> Findings:
    with _data_from_a_coarse_mesh() as data, tempfile.TemporaryDirectory() as out:
        command = _run_command("fisher-kpp-large", out, *mesh, *data, "filter.particles=10000")
        subprocess.run(["mpiexec", "-n", "2", *command, "--quiet"], check=True, timeout=1200)
        summary = json.loads((Path(out) / "summary.json").read_text())
    unknowns, particles, seconds = summary["unknowns"], summary["particles"], summary["seconds"]
    found = Findings(
        f"million: {unknowns:,} unknowns, P = {particles:,}, R = {summary['rank']['final']}, "
        f"{summary['steps']} steps on {summary['processes']} processes",
        data=summary,
    )
    found.figures = [
        Figure("peak memory, all processes", [summary["peak_memory_mb"] / 1e3], " GB", at_most=6),
        Figure("a dense ensemble alone", [8 * unknowns * particles / 1e9], " GB"),
        *(
            Figure(f"seconds.{name}", [seconds[name]], " s")
            for name in ("setup", "filter", "total")
        ),
    ]
    return found


def growth(meshes: Sequence[Sequence[str]] = (_72_000, _720_000)) -> Findings:
    """Over the first steps, in which the basis is built."""
    with _data_from_a_coarse_mesh() as data:
        first, second = (
            (sys.executable, "our_worker", "fisher-kpp-large", *m, *data) for m in meshes
        )
        with Worker(*first) as small, Worker(*second) as big:
            small.wait()
            big.wait()
            entries = {"small": Entry(small, 2, warm_up=0), "big": Entry(big, 2, warm_up=0)}
            seconds = race(entries, rounds=_STEPS // 2)
    statuses = small.status, big.status
    names = [f"{status['unknowns']:,} unknowns" for status in statuses]
    memory = [status["peak_memory_mb"] for status in statuses]
    found = Findings(f"growth: {_STEPS} steps of fisher-kpp-large, R = {big.status['rank']}")
    for name, times in zip(names, seconds.values(), strict=True):
        found.add_times({name: times.mean(keepdims=True)})
    found.add_ratio(names[1], names[0], at_most=13)
    found.figures.append(Figure("the same in peak memory", [memory[1] / memory[0]], at_most=11))
    for name, megabytes in zip(names, memory, strict=True):
        found.figures.append(Figure(f"peak memory, {name}", [megabytes], " MB"))
    return found


def _seconds_to_first_line(command: Sequence[str]) -> float:
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        seconds = time.perf_counter() - start
        errors = process.communicate()[1]
    if process.returncode:
        raise RuntimeError(f"a start failed: {errors.decode()}")
    return seconds


def start_up(rounds: int = 5) -> Findings:
    """A run prints its first line just before its first step."""
    with tempfile.TemporaryDirectory() as out:
        commands = (
            _run_command("fisher-kpp", out, "time.end=4.4e-5"),
            [sys.executable, "-c", _IMPORTS],
        )
        pairs = [[_seconds_to_first_line(c) for c in commands] for _ in range(1 + rounds)]
    del pairs[0]  # which fills the caches
    found = Findings("start-up: a second start of fisher-kpp")
    found.figures = [
        Figure("to the first step / imports", [run / bare for run, bare in pairs], at_most=3),
        Figure("to the first step", [run for run, _ in pairs], " s"),
        Figure("importing DOLFINx and PETSc", [bare for _, bare in pairs], " s"),
    ]
    return found
