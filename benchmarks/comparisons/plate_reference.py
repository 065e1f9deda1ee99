"""What all contestants on one mesh share: the data, the exact posterior and the plain loop."""

import json
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np
from plate import Plain

from comparisons.plate_loops import SCHEMES, Loop, Recipe, solvers
from comparisons.plate_posterior import CONVERGED, Laplace, fewest_steps, twin, weigh
from dlr_hpc.stack import MPI

# A finer mesh takes its posterior's departure from the Laplace fit from this one.
FINEST_SAMPLED = 48


def reference(cells: int, folder: Path) -> dict:
    """Made once, and then read from the folder."""
    if not (path := folder / f"reference-{cells}.json").exists():
        print(f"Finding the exact posterior and the fastest loop for {cells} cells.", flush=True)
        text = json.dumps(_make(cells, folder), default=np.ndarray.tolist)
        path.write_text(text + "\n", "utf-8")
    return json.loads(path.read_text("utf-8"))


def _make(cells, folder):
    plain = Plain(MPI.COMM_SELF, cells)
    truth, data = twin(plain)
    fit = Laplace(Loop(plain, CONVERGED), data, truth)
    if cells > FINEST_SAMPLED:
        sampled = reference(FINEST_SAMPLED, folder)["sampled"]
    else:
        sampled = weigh(fit) | {"cells": cells}
    converged = fit.loop(fit.mode)
    # Halving a second-order step removes three quarters of its error.
    step_error = 4 / 3 * fit.shift(fit.loop(fit.mode, 2 * CONVERGED.steps) - converged)
    return {
        "unknowns": len(plain.load),
        "mean": fit.mode + fit.std * np.array(sampled["offset"]),
        "std": fit.std * np.array(sampled["ratio"]),
        "sampled": sampled,
        "step error": step_error,
        "loops": _loops(plain, fit, converged),
        "data": data,
    }


def _loops(plain, fit, converged, rounds=3):
    """Each scheme at its fewest steps with each solver, the fastest first."""
    entries = []
    for scheme in SCHEMES:
        steps, shift = fewest_steps(Loop(plain, Recipe(scheme, 1)), fit, converged)
        entries += [(Loop(plain, Recipe(scheme, steps, name)), shift, []) for name in solvers()]
    for _ in range(rounds):
        for loop, _, seconds in entries:
            start = time.process_time()
            loop(fit.mode)
            seconds.append(time.process_time() - start)
    rows = [
        {"recipe": asdict(loop.recipe), "shift": shift, "seconds": min(seconds)}
        for loop, shift, seconds in entries
    ]
    return sorted(rows, key=lambda row: row["seconds"])


def describe(found: dict) -> str:
    sampled = found["sampled"]
    lines = [
        f"{found['unknowns']:,} unknowns. The exact posterior is from {sampled['draws']} draws on "
        f"{sampled['cells']} cells, {sampled['effective share']:.1%} of them effective.",
        f"It is {np.abs(sampled['offset']).max():.3f} std from the Laplace fit. Its means have "
        f"errors of {sampled['standard error of a mean']:.3f} std from sampling and "
        f"{found['step error']:.3f} from the step, and its spreads of "
        f"{sampled['standard error of a spread']:.2%}.",
        "",
        "| scheme | steps | solver | moves a mean by | CPU seconds |",
        "|---|---|---|---|---|",
    ]
    for row in found["loops"]:
        cells = [*row["recipe"].values(), f"{row['shift']:.3f}", f"{row['seconds']:.3g}"]
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)
