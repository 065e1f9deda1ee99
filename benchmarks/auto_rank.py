"""Whether filter.rank = "auto" is as fast as the faster of low rank and full order.

    ./dev python benchmarks/auto_rank.py [NAME...] [--data DIR] [--repeats 3] [--set KEY=VALUE]

A NAME is an example, a built-in case, "explicit" or "implicit". DIR holds the folders field,
openbf and scratch_assay, without which the runs that read them are left out. Low rank is "auto"
that may not go to full order. A time is the least CPU time of the forecasts and analyses.
"""

import argparse
import tomllib
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from comparisons.timing import cpu_clock
from field_data import EXAMPLES, SETS, builder
from gallery import ENTRIES

from dlr_hpc import estimate

TARGET = 1.2


class Run(NamedTuple):
    """`given` makes the problem and its settings from the data's folder, which it may not need."""

    given: Callable[[Path], tuple]
    explicit: bool = False
    needs_data: bool = False
    low_rank: int | str = "auto"


def case(name, **settings):
    return lambda _: (name, settings)


def twin(load):
    return Run(lambda _: (load(), {}))


def published(entry, data):
    model = builder(entry.example)(*(data / "field" / file for file in entry.files))
    return model, {"observations": {"std": entry.std}} if entry.std else {}


def network(name, vessel, data, **time):
    settings = {"model": {"network": data / "openbf" / f"{name}.yaml"}, "time": time}
    return "arteries", settings | {"parameters": {f"E_{vessel}": {"std": 3e4}}}


def from_file(problem, file, data):
    return problem, {"observations": {"file": data / file}}


COARSE = {"model": {"cell_size": 0.008}, "time": {"spin_up": 0.8, "end": 0.8}}
RUNS = {
    "fisher-kpp": Run(case("fisher-kpp"), True),
    "fisher-kpp-sensors": Run(case("fisher-kpp-sensors"), True),
    # A TimeStepper's "auto" is full order whatever the memory.
    "lorenz96": Run(case("lorenz96"), True, low_rank=39),
    "arteries-coarse": Run(case("arteries", **COARSE), True),
    "arteries": Run(case("arteries"), True),
    "carotid": Run(partial(network, "cca", 1, spin_up=0.0, end=1.1), True, True),
    "heat": Run(case("heat")),
    "fisher-kpp-large": Run(case("fisher-kpp-large")),
    "scratch-assay": Run(
        partial(from_file, "scratch-assay", "scratch_assay/cells_16000.csv"), needs_data=True
    ),
    "bar": Run(case(EXAMPLES / "bar" / "case.toml")),
    **{n: twin(partial(builder, n)) for n in ("heat_conduction", "pollutant", "two_species")},
    **{name: Run(partial(published, entry), needs_data=True) for name, entry in SETS.items()},
    **{name: twin(partial(getattr, entry, "build")) for name, entry in ENTRIES.items()},
    "rod": Run(
        lambda data: from_file(builder("gallery/rod"), "field/data_heat_conduction_0.csv", data),
        needs_data=True,
    ),
}


def measure(run, kind, data, changes):
    problem, settings = run.given(data)
    rank = run.low_rank if kind == "low" else kind
    for changed in (*changes, {"filter": {"rank": rank}}):
        settings = settings | {key: settings.get(key, {}) | own for key, own in changed.items()}
    with patch("dlr_hpc.run.problem.full_order_fits", lambda *_: kind != "low"), cpu_clock():
        return estimate(problem, **settings)


def row(name, options):
    run = RUNS[name]._replace(low_rank=options.low) if options.low else RUNS[name]
    seconds, results = {"auto": [], "low": [], "full": []}, {}
    for _ in range(options.repeats):
        for kind, times in seconds.items():
            results[kind] = measure(run, kind, options.data, options.set)
            times.append(results[kind].summary["seconds"]["filter"])
    auto, low, full = map(min, seconds.values())
    chosen, ratio = results["auto"], auto / min(low, full)
    switched = any("went to full order" in note for note in chosen.summary["notes"])
    gaps = [
        abs(chosen.parameters[p].mean - found.mean) / found.std
        for p, found in results["full"].parameters.items()
    ]
    return (
        f"| {name} | {'full' if switched else 'low'} | {auto:.3g} | {low:.3g} | {full:.3g} | "
        f"{ratio:.2f} | {'yes' if ratio <= TARGET else '**NO**'} | "
        f"{format(max(gaps), '.0e') if gaps else ''} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"names: {', '.join(RUNS)}")
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(RUNS))
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--low", type=int, metavar="RANK", help="a fixed rank for low rank")
    parser.add_argument("--set", type=tomllib.loads, action="append", default=[])
    options = parser.parse_args()
    kinds = {name: "explicit" if run.explicit else "implicit" for name, run in RUNS.items()}
    if unknown := set(options.names) - {*kinds, *kinds.values()}:
        parser.error(f"there is no run {min(unknown)!r}. Choose from {', '.join(RUNS)}")
    warnings.simplefilter("ignore")
    print("| run | auto took | auto, s | low rank, s | full order, s | auto over the faster | "
          f"within {TARGET} | means from full order's, sd |\n{'|---' * 8}|")  # fmt: skip
    for name, kind in kinds.items():
        if {name, kind} & set(options.names) and (options.data or not RUNS[name].needs_data):
            print(row(name, options), flush=True)


if __name__ == "__main__":
    main()
