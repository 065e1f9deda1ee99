"""The Fisher-KPP cases: low rank against every rival."""

from collections.abc import Mapping
from contextlib import ExitStack

from comparisons.dapper_rival import Dapper
from comparisons.fenicsx import Forms, ParticleLoop
from comparisons.findings import Findings
from comparisons.numpy_filter import NumpyFilter
from comparisons.ours import Limit, OurFilter, Simulation, shared_problem
from comparisons.timing import Entry, race
from dlr_hpc.run.problem import Problem

LOW, FULL, LIMIT, SIMULATION = "low rank", "full order", "limit", "one simulation"
NUMPY, DAPPER, LOOP = "NumPy/SciPy", "DAPPER", "FEniCSx loop"
_MANY = ", P = 2000"
_STEPS_TO_GROW = 12


def all_nodes() -> Findings:
    blocks = {LOW: 200, FULL: 8, NUMPY: 15, DAPPER: 5, LOOP: 3}
    targets = {DAPPER: 50, FULL: 6}
    return _compare("fisher-kpp", shared_problem("fisher-kpp"), 0, 15, blocks, targets)


def sensors() -> Findings:
    problem = shared_problem("fisher-kpp-sensors")
    blocks = {LOW: 200, FULL: 30, NUMPY: 30, DAPPER: 30, LOOP: 3}
    return _compare("fisher-kpp-sensors", problem, 300, 15, blocks, {DAPPER: 8, FULL: 3})


def coarse() -> Findings:
    problem = shared_problem("fisher-kpp-large", "model.mesh_size=0.0125")
    blocks = {LOW: 25, FULL: 2, NUMPY: 2, DAPPER: 2, LOOP: 1, LOW + _MANY: 25, FULL + _MANY: 1}
    title, brief = "fisher-kpp-large at mesh_size 0.0125", {LOOP: 2, FULL + _MANY: 4}
    found = _compare(title, problem, 30, 9, blocks, {FULL: 12}, brief)
    found.add_ratio(FULL + _MANY, LOW + _MANY, at_least=150)
    found.add_ratio(LOW + _MANY, LOW, at_most=1.3)
    return found


def large() -> Findings:
    problem = shared_problem("fisher-kpp-large")
    blocks, brief = {LOW: 12, FULL: 1, NUMPY: 1, DAPPER: 1}, {NUMPY: 3, DAPPER: 3}
    return _compare("fisher-kpp-large", problem, 30, 7, blocks, {FULL: 20}, brief, limit=1.5)


def _compare(
    title: str,
    problem: Problem,
    start: int,
    rounds: int,
    blocks: Mapping[str, int],
    targets: Mapping[str, float],
    brief: Mapping[str, int] | None = None,
    limit: float | None = None,
) -> Findings:
    """Each contender takes `blocks` steps a round, for `rounds` rounds or its `brief` few.

    The rivals are too slow for the whole run, so they take over the low-rank filter's particles
    at the step `start`, by when the sensors feel the parameters.
    """
    brief = brief or {}
    leaders = {LOW: OurFilter(problem)}
    if LOW + _MANY in blocks:
        leaders[LOW + _MANY] = OurFilter(problem, particles=2000)
    for leader in leaders.values():
        while leader.position < start:
            leader.step()
    low = leaders[LOW]
    rivals = {name.replace(LOW, FULL): leader.at_full_order() for name, leader in leaders.items()}

    with ExitStack() as workers:
        if others := [blocks[name] for name in (NUMPY, DAPPER, LOOP) if name in blocks]:
            forms = Forms(problem)
            task = forms.task(low, 1 + rounds * max(others))
            rivals[NUMPY], rivals[DAPPER] = NumpyFilter(task), workers.enter_context(Dapper(task))
            if LOOP in blocks:
                rivals[LOOP] = ParticleLoop(forms, task)
        for leader in leaders.values():
            while leader.position < _STEPS_TO_GROW:
                leader.step()
        entries = {name: Entry(leader, blocks[name]) for name, leader in leaders.items()}
        entries[LIMIT] = Entry(Limit(low), blocks[LOW])
        entries[SIMULATION] = Entry(Simulation(problem), blocks[LOW])
        for name, rival in rivals.items():
            entries[name] = Entry(rival, blocks[name], brief.get(name))
        seconds = race(entries, rounds)

    size, rank = problem.model.layout.size, low.run.highest_rank
    found = Findings(f"{title}: {size:,} unknowns, P = {len(low.theta)}, R = {rank}")
    for name, leader in leaders.items():
        seconds[name] += leader.refactoring
        if leader.refactoring:
            found.notes.append(
                f"The time of {name} includes {1e3 * leader.refactoring:.2g} ms a step for "
                f"factorising W anew, over {leader.position} steps. No rival is charged for that."
            )
    found.add_times(seconds)
    for name, rival in rivals.items():
        leader = leaders[LOW + _MANY] if name.endswith(_MANY) else low
        found.agreements.append(leader.agreement(name, rival, start))
        if leader is low:
            found.add_ratio(name, LOW, at_least=targets.get(name))
    if NUMPY in rivals:
        found.add_ratio(NUMPY, FULL, at_least=1)
    found.add_ratio(LOW, LIMIT, at_most=limit)
    found.add_ratio(LOW, SIMULATION)
    return found
