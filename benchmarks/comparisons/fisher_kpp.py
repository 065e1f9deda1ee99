"""The explicit Fisher-KPP cases: low rank against every rival."""

from collections.abc import Mapping

from comparisons.dapper_rival import Dapper
from comparisons.fenicsx import Forms, ParticleLoop
from comparisons.findings import Findings
from comparisons.numpy_filter import NumpyFilter
from comparisons.ours import OurFilter, Simulation, shared_problem
from comparisons.timing import Entry, race

LOW, FULL, SIMULATION = "low rank", "full order", "one simulation"
NUMPY, DAPPER, LOOP = "NumPy/SciPy", "DAPPER", "FEniCSx loop"
_ROUNDS = 15
_STEPS_TO_GROW = 12


def all_nodes() -> Findings:
    blocks = {LOW: 200, FULL: 8, NUMPY: 15, DAPPER: 5, LOOP: 3}
    return _compare("fisher-kpp", 0, blocks, {DAPPER: 50, FULL: 6})


def sensors() -> Findings:
    blocks = {LOW: 200, FULL: 30, NUMPY: 30, DAPPER: 30, LOOP: 3}
    return _compare("fisher-kpp-sensors", 300, blocks, {DAPPER: 8, FULL: 3})


def _compare(
    case: str, start: int, blocks: Mapping[str, int], targets: Mapping[str, float]
) -> Findings:
    """Each contender takes `blocks` steps a round.

    The rivals are too slow for the whole run, so they take over the low-rank filter's particles
    at the step `start`, by when the sensors feel the parameters.
    """
    problem = shared_problem(case)
    low, forms = OurFilter(problem), Forms(problem)
    while low.position < start:
        low.step()
    task = forms.task(low, 1 + _ROUNDS * max(blocks[name] for name in (NUMPY, DAPPER, LOOP)))
    with Dapper(task) as dapper:
        rivals = {
            FULL: low.at_full_order(),
            NUMPY: NumpyFilter(task),
            DAPPER: dapper,
            LOOP: ParticleLoop(forms, task),
        }
        while low.position < _STEPS_TO_GROW:
            low.step()
        entries = {
            LOW: Entry(low, blocks[LOW]),
            SIMULATION: Entry(Simulation(problem), blocks[LOW]),
        }
        entries |= {name: Entry(rival, blocks[name]) for name, rival in rivals.items()}
        seconds = race(entries, _ROUNDS)

    found = Findings(f"{case}: {low.sizes()}")
    found.add_times(seconds)
    for name, rival in rivals.items():
        found.agreements.append(low.agreement(name, rival, start))
        found.add_ratio(name, LOW, at_least=targets.get(name))
    found.add_ratio(NUMPY, FULL, at_least=1)
    found.add_ratio(LOW, SIMULATION)
    return found
