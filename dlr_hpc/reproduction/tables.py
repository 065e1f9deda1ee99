"""The paper's tables beside ours, from whichever runs have finished."""

import csv
import io
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dlr_hpc.reproduction.plan import outcomes
from dlr_hpc.reproduction.studies import (
    ARTERY_RANKS,
    FISHER_RANKS,
    FIXED_RANK,
    REDUCTIONS,
    VARIANTS,
    Study,
    name_of,
    rank_title,
)

Summary = Mapping[str, Any]


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return f"### {self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def quantities(summary: Summary) -> dict[str, float]:
    """Errors and posterior spreads are relative to the truth; seconds are the filter's own."""
    estimates = summary["parameters"]
    size = math.hypot(*(p["true"] for p in estimates.values()))
    found = {
        "error": summary["twin"]["parameter_error"],
        "spread": math.hypot(*(p["std"] for p in estimates.values())) / size if size else None,
        "seconds": summary["seconds"]["filter"],
        "final rank": summary["rank"]["final"],
    }
    for name in ("beta_1", "beta_13"):
        if p := estimates.get(name):
            found[f"{name} error"] = abs(p["mean"] / p["true"] - 1)
            found[f"{name} spread"] = p["std"] / p["true"]
    return {name: value for name, value in found.items() if value is not None}


class Results:
    """A study's runs on disk."""

    def __init__(self, root: Path, study: Study) -> None:
        self.study = study
        self.runs = {name: outcomes(root, study, name) for name in study.configurations}

    def values(self, name: str, quantity: str) -> list[float]:
        finished = (s for s in self.runs[name].values() if s["status"] == "finished")
        return [found[quantity] for found in map(quantities, finished) if quantity in found]

    def failures(self, name: str) -> dict[int, str]:
        return {seed: s["error"] for seed, s in self.runs[name].items() if s["status"] == "failed"}

    def ours(self, name: str, quantity: str) -> str:
        """The mean with its standard error, and the count of seeds."""
        values, failed = self.values(name, quantity), len(self.failures(name))
        count = f"n = {len(values)}" + f", {failed} failed" * bool(failed)
        if not values:
            return f"{failed} failed" if failed else "not run"
        mean = statistics.fmean(values)
        if quantity == "seconds":
            return f"{mean:.1f} s ({count})"
        if quantity == "final rank":
            return f"{mean:.3g} ({count})"
        error = f" ± {_standard_error(values):.4f}" if len(values) > 1 else ""
        return f"{mean:.4f}{error} ({count})"

    def theirs(self, name: str, quantity: str, published: Mapping[str, float] | None = None) -> str:
        """The paper's figure, or nothing if it has none."""
        published = published or self.study.configurations[name].published
        if quantity == "seconds":
            return f"{published['minutes']:.1f} min"
        return f"{published[quantity]:.3f}" if quantity in published else ""

    def gains(self, name: str, full: str) -> tuple[str, str]:
        """Full order's time over this one's: the paper's, and ours."""
        low, dense = (self.study.configurations[n].published["minutes"] for n in (name, full))
        times, ours = [self.values(n, "seconds") for n in (full, name)], "not run"
        if all(times):
            ratio = statistics.fmean(times[0]) / statistics.fmean(times[1])
            ours = f"{ratio:.2f} (n = {min(map(len, times))})"
        return f"{dense / low:.2f}", ours


def _standard_error(values: Sequence[float]) -> float:
    return statistics.stdev(values) / math.sqrt(len(values))


def _by_rank(
    results: Results,
    title: str,
    quantity: str,
    ranks: Sequence[str],
    choices: Mapping[str, Mapping[str, str]],
) -> Table:
    """For each variant the paper's row, and one of ours for each of the `choices`."""
    shown = ranks[:-1] if quantity == "gain" else ranks

    def cell(variant: str, rank: str, choice: Mapping[str, str]) -> tuple[str, str]:
        name = name_of(variant, rank, **choice)
        if quantity == "gain":
            return results.gains(name, name_of(variant, "full", **choice))
        return results.theirs(name, quantity), results.ours(name, quantity)

    rows = []
    for variant, label in VARIANTS.items():
        cells = {words: [cell(variant, r, c) for r in shown] for words, c in choices.items()}
        rows.append([f"{label}: paper", *(theirs for theirs, _ in next(iter(cells.values())))])
        rows += [[f"{label}: {words}", *(ours for _, ours in row)] for words, row in cells.items()]
    header = ["filter", *map(rank_title, shown)]
    return Table(title, header, [row for row in rows if any(row[1:])])


def _fisher_kpp(results: Results) -> list[Table]:
    tables = []
    for number, what, quantity in (
        ("Table 1{}", "relative error of the parameters", "error"),
        ("Beside Table 1{}", "relative posterior spread, which the paper does not give", "spread"),
        ("Table 2{}", "time", "seconds"),
        ("From Table 2{}", "speed-up over full order", "gain"),
    ):
        for letter, observed, words in (("a", "nodes", "all nodes"), ("b", "sensors", "8 sensors")):
            title = f"{number.format(letter)}: {what}; {words} observed"
            choices = {"ours": {"observed": observed}}
            tables.append(_by_rank(results, title, quantity, FISHER_RANKS, choices))
    for title, quantity in (
        ("Table 3a: relative error with adaptive and fixed rank; the paper's is one run", "error"),
        ("Table 3b: time with adaptive and fixed rank", "seconds"),
        ("Beside Table 3: the rank at the end", "final rank"),
    ):
        rows = []
        for label, rank, published in (("adaptive", "threshold", {}), ("R = 7", "7", FIXED_RANK)):
            names = {variant: name_of(variant, rank, "nodes") for variant in VARIANTS}
            theirs = [results.theirs(name, quantity, published.get(v)) for v, name in names.items()]
            rows += [[f"{label}: paper", *theirs]] * any(theirs)
            rows.append([f"{label}: ours", *(results.ours(n, quantity) for n in names.values())])
        tables.append(Table(title, ["rank", *VARIANTS.values()], rows))
    return tables


def _arteries(results: Results) -> list[Table]:
    choices = {f"ours, {each} CUR": {"reduction": each} for each in REDUCTIONS[::-1]}
    return [
        _by_rank(results, title, quantity, ARTERY_RANKS, choices)
        for title, quantity in (
            ("Table 4a: relative error of β₁", "beta_1 error"),
            ("Table 4b: relative error of β₁₃", "beta_13 error"),
            ("Beside Table 4a: relative posterior spread of β₁", "beta_1 spread"),
            ("Beside Table 4b: relative posterior spread of β₁₃", "beta_13 spread"),
            ("Table 5: time", "seconds"),
            ("From Table 5: speed-up over full order", "gain"),
        )
    ]


def tables_of(results: Results) -> list[Table]:
    return {"fisher-kpp": _fisher_kpp, "arteries": _arteries}[results.study.name](results)


def _csv(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


_COLUMNS = ("error", "spread", "beta_1 error", "beta_1 spread", "beta_13 error", "beta_13 spread")
_COLUMNS_OF_RUNS = (*_COLUMNS, "final rank", "seconds")


def cells_csv(everything: Sequence[Results]) -> str:
    """A row for each configuration and quantity. The paper's minutes are given as seconds."""
    rows: list[Sequence[object]] = [
        ("study", "configuration", "quantity", "paper", "ours", "standard_error", "seeds", "failed")
    ]
    for results in everything:
        for name, configuration in results.study.configurations.items():
            paper = {**configuration.published}
            paper["seconds"] = round(60 * paper["minutes"])
            for quantity in _COLUMNS_OF_RUNS:
                if (values := results.values(name, quantity)) or quantity in paper:
                    mean = statistics.fmean(values) if values else None
                    error = _standard_error(values) if len(values) > 1 else None
                    figures = (paper.get(quantity), mean, error, len(values))
                    label = (results.study.name, name, quantity.replace(" ", "_"))
                    rows.append((*label, *figures, len(results.failures(name))))
    return _csv(rows)


def runs_csv(everything: Sequence[Results]) -> str:
    columns = [name.replace(" ", "_") for name in _COLUMNS_OF_RUNS]
    rows: list[Sequence[object]] = [("study", "configuration", "seed", "status", *columns)]
    for results in everything:
        for name, runs in results.runs.items():
            for seed, summary in runs.items():
                found = quantities(summary) if summary["status"] == "finished" else {}
                label = (results.study.name, name, seed, summary["status"])
                rows.append((*label, *map(found.get, _COLUMNS_OF_RUNS)))
    return _csv(rows)
