"""A reproduction's page, its Markdown and CSV tables and its SVG figures."""

from pathlib import Path

from dlr_hpc.errors import InputError
from dlr_hpc.io.results.run_directory import write_text
from dlr_hpc.report import page
from dlr_hpc.reproduction.figures import figures_of
from dlr_hpc.reproduction.plan import stored_changes
from dlr_hpc.reproduction.studies import STUDIES
from dlr_hpc.reproduction.tables import Results, cells_csv, runs_csv, tables_of

_TITLE = "The paper's experiments, reproduced"
_OPENING = (
    "The paper is Nobile, Riffaud and Trigo Trindade, Dynamical Low-Rank Ensemble Kalman filter "
    "for State/Parameter estimation (arXiv 2602.06614).",
    "Each of our numbers is the mean over n seeds, ± its standard error. Our times are the "
    "forecast and the analysis on one process; the paper's are from other code on another "
    "machine. Figures show the first seed.",
)
_ABOUT = {
    "fisher-kpp": (
        "Fisher-KPP",
        "The paper averages 10 runs on 540 unknowns. It does not give its mesh, its draws or the "
        "signs of the modes, so those are our own.",
    ),
    "arteries": (
        "Arteries",
        "The paper averages 3 runs and counts 3,542 unknowns, where the lengths in its Table 6 "
        "give 7,208. Its hyper-reduction is the paper CUR here; the adaptive CUR is this "
        "product's default. Full order uses neither, so both rows show the same runs. The outlets "
        "hold the incoming wave at rest, since with the paper's the flow never becomes periodic.",
    ),
}


def publish(root: Path) -> Path:
    """Write everything anew from the runs under `root`, and give the page's path."""
    begun = {name: stored_changes(root, study) for name, study in STUDIES.items()}
    everything = [Results(root, STUDIES[name]) for name, c in begun.items() if c is not None]
    if not everything:
        raise InputError(f"{root} holds no reproduction. Give the --out that one was run with.")
    (root / "figures").mkdir(exist_ok=True)
    markdown, sections = [f"# {_TITLE}\n", *(f"{words}\n" for words in _OPENING)], {}
    for results in everything:
        title, about = _ABOUT[results.study.name]
        warnings = [
            f"{name}, seed {seed}, failed: {error}"
            for name in results.runs
            for seed, error in results.failures(name).items()
        ]
        if changes := begun[results.study.name]:
            warnings.insert(0, f"These are not the paper's settings: {', '.join(changes)}.")
        tables = tables_of(results)
        markdown += [f"## {title}\n", f"{about}\n", *(f"```text\n{w}\n```\n" for w in warnings)]
        markdown += [table.markdown() for table in tables]
        parts = [page.paragraph(about), *(page.paragraph(w, "warning") for w in warnings)]
        parts += [page.subheading(t.title) + page.table(t.header, t.rows) for t in tables]
        sections[f"{title}: tables"] = parts
        sections[f"{title}: figures"] = parts = []
        for number, caption, svg in figures_of(root, results.study):
            file = root / "figures" / f"figure-{number}.svg"
            if svg is None:
                file.unlink(missing_ok=True)
                parts.append(page.paragraph(f"Figure {number} is not run yet. {caption}", "quiet"))
            else:
                write_text(file, svg)
                parts.append(page.captioned(svg, f"figure {number}", f"Figure {number}. {caption}"))
    write_text(root / "tables.md", "\n".join(markdown))
    write_text(root / "tables.csv", cells_csv(everything))
    write_text(root / "runs.csv", runs_csv(everything))
    opening = "".join(map(page.paragraph, _OPENING))
    write_text(root / "reproduction.html", page.page(_TITLE, opening, sections))
    return root / "reproduction.html"
