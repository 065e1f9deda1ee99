"""Progress while a run goes on, warnings, and what `check` found."""

import sys
import time

import numpy as np

from dlr_hpc.cli.launcher import writes_to_terminal
from dlr_hpc.inference.priors import Prior
from dlr_hpc.run.assimilation import Assimilation
from dlr_hpc.run.experiment import Watcher
from dlr_hpc.run.problem import Problem
from dlr_hpc.run.trial import Trial


def duration(seconds: float) -> str:
    minutes, whole = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{whole:02}"


def headline(problem: Problem, filtering: bool = True) -> str:
    settings, processes = problem.case.filter, problem.comm.size
    rank = "full order" if settings.rank == "full" else f"rank {settings.rank}"
    parts = [f"{problem.model.layout.size:,} unknowns"]
    if filtering:
        method = "smoother" if settings.method == "smoother" else settings.variant
        parts += [f"{settings.particles} particles", method, rank]
        parts += [f"{settings.passes} passes"] * (settings.passes > 1)
    return ", ".join([*parts, f"{processes} process{'es' * (processes > 1)}"])


class Progress(Watcher):
    """A bar on a terminal; in a log, a line for each tenth of the run or each five minutes."""

    _WIDTH = 30

    def __init__(self, name: str, filtering: bool) -> None:
        self._name, self._filtering = name, filtering
        self._terminal = writes_to_terminal()
        self._bar_open = False

    def started(self, problem: Problem) -> None:
        print(f"{self._name}: {headline(problem, self._filtering)}", flush=True)
        for note in problem.notes:
            print(f"note: {note}", flush=True)
        self._began = self._shown = time.monotonic()
        self._first_share: float | None = None
        self._tenths = 0

    def found_finished(self, run: Assimilation) -> None:
        print(f"{self._name}: this run is finished already, so there is nothing to do.", flush=True)

    def advanced(self, share: float, t: float, activity: str = "") -> None:
        now, tenths = time.monotonic(), int(10 * share + 1e-9)
        if self._first_share is None:
            self._began, self._first_share = now, share
        if now - self._shown < (0.1 if self._terminal else 300) and tenths == self._tenths:
            return
        self._shown, self._tenths = now, tenths
        done = share - self._first_share
        left = duration((now - self._began) * (1 - share) / done) if done > 0 else "?"
        line = f"{share:4.0%}  t = {t:<10.5g} {left} left  {activity}".rstrip()
        if self._terminal:
            filled = round(self._WIDTH * share)
            print(f"\r[{'#' * filled:-<{self._WIDTH}}] {line}\x1b[K", end="", flush=True)
            self._bar_open = True
        else:
            print(line, flush=True)

    def close(self) -> None:
        if self._bar_open:
            print(flush=True)


def findings(trial: Trial) -> str:
    """What `check` found out about a case that passed."""
    problem = trial.problem
    case, files = problem.case, len(problem.case.observations.files())
    lines = [headline(problem), *problem.model.describe()]
    lines += _priors(problem)
    sensors, about = len(problem.sensor_names), "about " * (case.filter.method == "smoother")
    span = f"{about}{trial.passes} passes " * (trial.passes > 1)
    span += f"from t = {problem.start:g} to {problem.end:g}" if problem.end else "at t = 0"
    origin = f"{files} file{'s' * (files > 1)}" if files else "a twin experiment"
    lines += [
        f"{sensors} sensor{'s' * (sensors > 1)}, with data from {origin}",
        *(f"read {account}".replace("; times", "\n    times") for account in problem.accounts),
        f"{_steps(trial)}: {span}",
        *trial.verdict,
        *(f"note: {note}" for note in trial.notes),
        f"estimated from {trial.steps_tried} steps: time {duration(trial.seconds)}, memory "
        f"{trial.memory_mb:,.0f} MB in all; more if the rank grows later",
    ]
    return "\n  ".join(lines) + "\nThe case is ready to run."


def _priors(problem: Problem) -> list[str]:
    prior, fields = Prior(problem.case.parameters), problem.model.field_parameters()
    weights = {name for own in fields.values() for name in own}
    quantiles = prior.quantiles(np.array([0.05, 0.5, 0.95])).T
    return [
        f"{name}: prior median {median:.4g}, 90% between {low:.3g} and {high:.3g}"
        if free
        else f"{name}: fixed at {median:g}"
        for name, free, (low, median, high) in zip(prior.names, prior.free, quantiles, strict=True)
        if name not in weights
    ] + [f"{name}: a field of {len(own)} uncertain modes" for name, own in fields.items()]


def _steps(trial: Trial) -> str:
    time = trial.problem.case.time
    if trial.problem.model.steady:
        return "steady solves"
    if not time.adapts:
        return f"{trial.steps:,} {time.scheme} steps of {time.step:g}"
    longest = f", of at most {time.step:g}" if time.step else ""
    return f"roughly {trial.steps:,} implicit steps that adapt{longest}"


def warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr, flush=True)
