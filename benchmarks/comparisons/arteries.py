"""The 55 arteries: low rank against full order as the particles grow in number."""

from collections.abc import Callable, Sequence
from itertools import pairwise, product
from typing import Any
from unittest.mock import patch

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander2d

from comparisons.findings import Agreement, Figure, Findings
from comparisons.ours import OurFilter, Simulation, shared_problem
from comparisons.timing import Entry, cpu_clock, race
from dlr_hpc.inference.priors import Prior
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.run.problem import Problem
from dlr_hpc.stepping.explicit.scheme import ExplicitScheme

_TARGETS = {100: None, 200: 1, 400: 1, 1000: 8}
_ROUNDS = 7
# Long enough that the blocks hold their share of the renewals of the CUR.
_BLOCK = 128
_STEPS_TO_SETTLE = 384
_DEGREE = 5
_WHOLE_TARGETS = {100: 1, 1000: 8}
_TURN = 200
_STAGES = ("in the spin-up", "with data")


def spun_up(problem: Problem, particles: int) -> Callable[[np.ndarray], Factors]:
    """The state at t = 0 for parameters within the range of this many particles.

    No data has come by then, so it is a smooth function of the two parameters. A small Chebyshev
    grid of them goes through the whole spin-up, and the rest is interpolation.
    """
    equation, case = problem.dynamics.equation, problem.case
    prior = Prior(case.parameters)
    drawn = prior.to_user(prior.sample(case.seed, particles))
    centre, radius = (drawn.max(axis=0) + drawn.min(axis=0)) / 2, np.ptp(drawn, axis=0) / 2
    grid = centre + radius * np.array(list(product(chebpts1(_DEGREE + 1), repeat=2)))

    def polynomials(theta: np.ndarray) -> np.ndarray:
        return chebvander2d(*((theta - centre) / radius).T, [_DEGREE] * 2)

    scheme, t = ExplicitScheme(equation, case.time.order), problem.start
    X = np.ascontiguousarray(equation.initial_state(t, grid, np.random.default_rng(0)).whole())
    while t < 0:
        end, dt = problem.grid.next(t, 0.0)
        scheme.advance(t, dt, X, grid)
        t = end
    coefficients = np.linalg.solve(polynomials(grid), X.T).T
    return lambda theta: Factors(coefficients, polynomials(theta))


def filter_from(
    state: Callable[[np.ndarray], Factors], problem: Problem, **settings: Any
) -> OurFilter:
    """A filter that starts at t = 0."""
    equation = problem.dynamics.equation
    with patch.object(equation, "initial_state", lambda _t, theta, _rng: state(theta)):
        ours = OurFilter(problem, **settings)
    ours.run.t = 0.0
    return ours


def by_particles() -> Findings:
    problem = shared_problem("arteries")
    state = spun_up(problem, max(_TARGETS))
    pairs, entries = {}, {}
    for particles in _TARGETS:
        low = filter_from(state, problem, particles=particles)
        low.advance(_STEPS_TO_SETTLE)
        pairs[particles] = low, low.at_full_order()
        entries[f"low rank, P = {particles}"] = Entry(low, _BLOCK)
        entries[f"full order, P = {particles}"] = Entry(pairs[particles][1], 16_000 // particles)
    entries["one simulation"] = Entry(Simulation(problem), _BLOCK)

    found = Findings(_title("arteries", problem))
    found.add_times(race(entries, _ROUNDS))
    gains, columns = [], []
    for particles, (low, full) in pairs.items():
        names = f"full order, P = {particles}", f"low rank, P = {particles}"
        gains.append(found.add_ratio(*names, at_least=_TARGETS[particles]))
        found.agreements.append(low.agreement(names[0], full, _STEPS_TO_SETTLE))
        columns.append(str(len(low.run.cycle.stepper._hyper.cur.columns)))
    found.add_ratio(f"low rank, P = {max(_TARGETS)}", "one simulation")
    found.notes.append(
        f"{break_even(list(_TARGETS), gains)} The steps follow the spin-up, and each has an "
        f"analysis. At the end the CUR sampled {', '.join(columns)} particles."
    )
    return found


def break_even(particles: Sequence[int], gains: Sequence[float]) -> str:
    """Where the gain last rises through one, taking it as linear in between."""
    if gains[-1] < 1:
        return f"Low rank does not win up to P = {particles[-1]}."
    for (few, below), (many, above) in reversed(list(pairwise(zip(particles, gains, strict=True)))):
        if below < 1:
            return f"Low rank wins from about P = {np.interp(1, [below, above], [few, many]):.0f}."
    return f"Low rank wins already at P = {particles[0]}."


def whole_experiment(*overrides: str, share: float = 1.0) -> Findings:
    """The case as it stands, spin-up included, both ways. They take turns, timed by CPU time.

    With a `share` under 1, full order takes only that much of each turn, from the low-rank
    particles, and its time is scaled up. The agreement is then that of the worst turn.
    """
    problem = shared_problem("arteries", *overrides)
    low, full = OurFilter(problem), OurFilter(problem, rank="full")
    prior, steps = low.theta, round((problem.end - problem.start) / problem.grid.step)
    # At low rank and at full order; in the spin-up and after it; the filter and the records.
    seconds, agreements, longest = np.zeros((2, 2, 2)), [], round(_TURN / share)
    with cpu_clock():
        for done in range(0, steps, longest):
            turn, stage, start = min(longest, steps - done), int(low.run.t >= 0), low.position
            full = full if share == 1 else low.at_full_order()
            seconds[0, stage] += turn * _time_a_step(low, turn)
            seconds[1, stage] += turn * _time_a_step(full, min(_TURN, turn))
            if share < 1 and stage:
                agreements.append(low.agreement("full order, in the worst turn", full, start))
            for ours in (low, full):
                ours.thetas = {ours.position: ours.theta}
    if share == 1:
        agreements.append(Agreement.of("full order", low.position, prior, low.theta, full.theta))

    found = Findings(_title(f"arteries, all {steps:,} steps at P = {len(prior)}", problem))
    (ours, theirs), target = seconds[..., 0], _WHOLE_TARGETS.get(len(prior))
    found.figures = [
        Figure("low rank", [ours.sum()], " s"),
        Figure("full order", [theirs.sum()], " s"),
        Figure("full order / low rank", [theirs.sum() / ours.sum()], at_least=target),
        *(Figure(name, [theirs[i] / ours[i]]) for i, name in enumerate(_STAGES) if ours[i]),
        Figure("with history and diagnostics", [seconds[1].sum() / seconds[0].sum()]),
    ]
    found.agreements = sorted(agreements, key=lambda each: (not each.holds, each.gap))[-1:]
    found.notes += [f"Full order took {share:.0%} of the steps."] * (share < 1)
    return found


def _time_a_step(ours: OurFilter, steps: int) -> np.ndarray:
    """Over the next `steps`: that of the filter, and that of its records."""
    phases = ours.run.stopwatch.seconds
    before = phases["output"]
    return np.array([ours.advance(steps), (phases["output"] - before) / steps])


def _title(name: str, problem: Problem) -> str:
    return f"{name}: {problem.model.layout.size:,} unknowns, R = {problem.case.filter.rank}"
