"""What a run leaves in its directory."""

import json
import resource
import sys
from pathlib import Path
from typing import Any

import numpy as np

from dlr_hpc import __version__
from dlr_hpc.io.history_file import write_history
from dlr_hpc.io.run_directory import replacing, write_text
from dlr_hpc.parallel import on_root
from dlr_hpc.run.assimilation import Assimilation
from dlr_hpc.run.data import Twin
from dlr_hpc.run.history import quantiles

SUMMARY_FORMAT = 1


def peak_memory_mb() -> float:
    """Of this process."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def summarise(run: Assimilation, status: str, memory_mb: float) -> dict[str, Any]:
    """The contents of ``summary.json``. Local, so that a failing process can still write it."""
    problem, theta, seconds = run.problem, run.cycle.theta, run.stopwatch.seconds
    mean, (low, high) = theta.mean(axis=0), quantiles(theta, np.array([0.05, 0.95]))
    columns = {"mean": mean, "std": theta.std(axis=0, ddof=1), "q05": low, "q95": high}
    twin = {}
    if isinstance(problem.data, Twin):
        truth = columns["true"] = problem.data.theta[0]
        size, (errors, count) = np.linalg.norm(truth), run.state_errors
        twin["twin"] = {
            "parameter_error": np.linalg.norm(mean - truth) / size if size else None,
            "state_rmse": errors / count if count else None,
        }
    summary = {
        "format": SUMMARY_FORMAT,
        "version": __version__,
        "status": status,
        "time": float(f"{run.t:.14g}"),
        "steps": run.steps,
        "passes": run.cycle.sweep + 1,
        "unknowns": problem.model.layout.size,
        "particles": len(theta),
        "processes": problem.comm.size,
        "parameters": {
            name: {key: values[j] for key, values in columns.items()}
            for j, name in enumerate(run.cycle.prior.names)
        },
        "rank": {"final": max(run.cycle.ensemble.ranks()), "max": run.highest_rank},
        **twin,
        "warnings": run.warnings,
        "rejected_values": run.diagnostics.rejected,
        "notes": list(problem.notes),
        "seconds": {
            "total": run.stopwatch.elapsed(),
            "filter": seconds["forecast"] + seconds["analysis"],
            **seconds,
        },
        "peak_memory_mb": round(memory_mb),
    }
    # JSON has no NaN, and no NumPy types.
    return json.loads(json.dumps(summary, default=float), parse_constant=lambda _: None)


def write_summary(directory: Path, summary: dict[str, Any]) -> None:
    write_text(directory / "summary.json", json.dumps(summary, indent=2) + "\n")


def write_records(directory: Path, run: Assimilation) -> None:
    """``history.nc``. Local."""
    with replacing(directory / "history.nc") as partial:
        write_history(partial, run.table())


def write_results(
    directory: Path | None, run: Assimilation, status: str, **extra: Any
) -> dict[str, Any]:
    """Write all results, if there is a directory, and return the summary. Collective."""
    comm, ensemble = run.problem.comm, run.cycle.ensemble
    run.review()
    if directory:
        with run.stopwatch("output"):
            on_root(comm, lambda: write_records(directory, run))
            fields = {"mean": ensemble.mean(), "std": ensemble.std()}
            run.problem.model.write_fields(directory, fields)
    largest = {"largest_process_mb": round(comm.allreduce(peak_memory_mb(), max))}
    summary = comm.bcast(summarise(run, status, comm.allreduce(peak_memory_mb())) | largest | extra)
    if directory:
        # Last, so that a summary that says "finished" vouches for the other files.
        on_root(comm, lambda: write_summary(directory, summary))
    return summary
