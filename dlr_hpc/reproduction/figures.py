"""The paper's figures, from each configuration's first seed."""

from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

from dlr_hpc.io.results.pictures import Picture, read_pictures
from dlr_hpc.report import fields
from dlr_hpc.report.axis import Axis
from dlr_hpc.report.colours import DIVERGING, GREY
from dlr_hpc.report.labels import symbol
from dlr_hpc.report.parameters import course_panel, style
from dlr_hpc.report.plot import DOTTED, Panel, figure
from dlr_hpc.report.sensors import probe_figure
from dlr_hpc.report.stored import StoredRun, read_run
from dlr_hpc.reproduction.plan import MODES, outcome, run_directory
from dlr_hpc.reproduction.studies import (
    FISHER_RANKS,
    REDUCTIONS,
    VARIANTS,
    Study,
    name_of,
    rank_title,
)

# Its number, its caption, and the SVG, or None if its runs are still to be made.
Figure = tuple[str, str, str | None]
Runs = Callable[[str], StoredRun | None]


def figures_of(root: Path, study: Study) -> Iterator[Figure]:
    @cache
    def first_seed(name: str) -> StoredRun | None:
        directory = run_directory(root, study.name, name, 0)
        run = read_run(directory) if outcome(directory) else None
        return run if run and run.history else None

    if study.name == "arteries":
        return _arteries(study, first_seed)
    return _fisher_kpp(study, first_seed, root / study.name / MODES)


def _variant(study: Study, runs: Runs) -> str:
    """The paper draws SEnKF. Another variant stands in while more of it has been run."""
    finished = [name for name in study.configurations if runs(name)]
    return max(VARIANTS, key=lambda variant: sum(variant in name for name in finished))


def _picture(run: StoredRun | None, name: str) -> Picture | None:
    return (
        next((picture for picture in run.pictures if picture.name == name), None) if run else None
    )


def _courses(run: StoredRun | None) -> str | None:
    return figure([course_panel(run, name) for name in run.names("parameter")]) if run else None


def _fisher_kpp(study: Study, runs: Runs, modes: Path) -> Iterator[Figure]:
    variant = _variant(study, runs)
    label = VARIANTS[variant]
    yield "1", "The modes √λᵢ ξᵢ of the diffusion coefficient ν.", _modes(modes)

    full, low = (runs(name_of(variant, rank, "nodes")) for rank in ("full", "7"))
    found = {
        f"{label}, {rank_title(r)}": _picture(run, "nu") for r, run in (("full", full), ("7", low))
    }
    yield "2", "The true and the identified ν; all nodes observed.", _coefficients(found)
    claim = "The paper finds all six, with small biases in θ₂, θ₄ and θ₆"
    yield "3", f"{label} at full order; all nodes observed. {claim}.", _courses(full)
    claim = "The paper finds them much as at full order"
    yield "4", f"{label} at R = 7; all nodes observed. {claim}.", _courses(low)

    ranks = {rank: runs(name_of(variant, rank, "sensors")) for rank in FISHER_RANKS}
    for number, name, claim in (
        ("5", "theta_1", "In the paper, low rank finds it, by another path than full order."),
        ("6", "theta_2", "In the paper, low rank misses it."),
    ):
        panels = [course_panel(run, name, rank_title(rank)) for rank, run in ranks.items() if run]
        yield number, f"{symbol(name)} by {label}; 8 sensors. {claim}", _alike(panels, 4)

    panel = Panel(Axis("time"), Axis("rank", whole=True))
    for order, (key, words) in enumerate(VARIANTS.items()):
        if run := runs(name_of(key, "threshold", "nodes")):
            dash = ("", "7 4", "2 3")[order]
            panel.steps(
                run.history["time"], run.history["rank"][:, 0], style(order)[0], words, dash
            )
            warm = run.setting("filter", "warm_start") * run.setting("time", "step")
            if warm < run.history["time"][-1]:
                panel.rule(warm, GREY, "end of the warm start", DOTTED, upright=True)
    caption = (
        "Adaptive ranks; all nodes observed. In the paper they fall in every variant, and "
        "earliest in SEnKF."
    )
    yield "7", caption, figure([panel], 1, 300, 620) if panel.keys else None


def _modes(path: Path) -> str | None:
    modes = read_pictures(path)[0] if path.exists() else []
    panels = []
    for mode in modes:
        values = mode.layers["mean"]
        bar = fields.colour_bar([values], scale=DIVERGING)
        panels.append(fields.map_panel(mode, values, symbol(mode.name), bar))
    return fields.map_figure(modes[0], panels, 3) if modes else None


def _coefficients(found: dict[str, Picture | None]) -> str | None:
    pictures = {title: picture for title, picture in found.items() if picture}
    if not pictures:
        return None
    any_one = next(iter(pictures.values()))
    layers = {"truth": any_one.layers["true"]} | {t: p.layers["mean"] for t, p in pictures.items()}
    bar = fields.colour_bar(list(layers.values()))
    panels = [fields.map_panel(any_one, values, title, bar) for title, values in layers.items()]
    return fields.map_figure(any_one, panels, 3)


def _alike(panels: list[Panel], columns: int) -> str | None:
    """Side by side, with one range for all that show the same parameter."""
    for name in {panel.y.name for panel in panels}:
        spans = [end for panel in panels if panel.y.name == name for end in panel.y.span()]
        for panel in panels:
            if panel.y.name == name:
                panel.y.limits = (min(spans), max(spans))
    return figure(panels, columns) if panels else None


def _arteries(study: Study, runs: Runs) -> Iterator[Figure]:
    variant = _variant(study, runs)
    label = VARIANTS[variant]
    tree = _picture(next(filter(None, map(runs, study.configurations)), None), "velocity")
    yield "8", "The 55 arteries, with the sensors.", fields.tree_figure(tree) if tree else None

    full = runs(name_of(variant, "full"))
    claim = "The paper finds β₁, and is less sure of β₁₃."
    yield "9", f"{label} at full order. {claim}", _courses(full)
    for number, rank, claim in (
        ("10", "10", " In the paper, β₁₃ is biased and its spread too small."),
        ("11", "15", ""),
        ("12", "20", " In the paper, this rank follows full order."),
    ):
        panels = [
            course_panel(run, name, f"{reduction} CUR")
            for reduction in REDUCTIONS[::-1]
            if (run := runs(name_of(variant, rank, reduction=reduction)))
            for name in run.names("parameter")
        ]
        yield number, f"{label} at R = {rank}.{claim}", _alike(panels, 2)

    shown = {"13": ("at full order", full)}
    for letter, reduction in zip("ab", REDUCTIONS[::-1], strict=True):
        run = runs(name_of(variant, "10", reduction=reduction))
        shown[f"14{letter}"] = (f"at R = 10 with the {reduction} CUR", run)
    for number, (words, run) in shown.items():
        caption = f"Flow and pressure by {label} {words}. The paper recovers both after one cycle."
        yield number, caption, probe_figure(run) if run and "probe_mean" in run.history else None
