"""The paper's experiments as configurations of the built-in cases, with what it reports of each."""

from collections.abc import Mapping
from dataclasses import dataclass, field

VARIANTS = {"senkf": "SEnKF", "venkf": "VEnKF", "denkf": "DEnKF"}
FISHER_RANKS, ARTERY_RANKS = ("2", "5", "7", "full"), ("10", "15", "20", "full")
REDUCTIONS = ("adaptive", "paper")

# Tables 1 and 2: errors and minutes, by rank.
_FISHER = {
    ("nodes", "senkf"): ((0.585, 0.013, 0.014, 0.012), (4.7, 9.2, 14.4, 18.2)),
    ("nodes", "venkf"): ((0.660, 0.018, 0.011, 0.008), (4.7, 9.3, 13.8, 18.6)),
    ("nodes", "denkf"): ((0.275, 0.014, 0.008, 0.006), (4.4, 8.6, 13.9, 17.6)),
    ("sensors", "senkf"): ((0.191, 0.096, 0.092, 0.077), (5.7, 11.2, 15.0, 19.3)),
    ("sensors", "venkf"): ((0.240, 0.112, 0.109, 0.088), (4.3, 9.1, 14.4, 18.4)),
    ("sensors", "denkf"): ((0.232, 0.113, 0.111, 0.086), (4.2, 9.0, 13.9, 18.0)),
}
# Table 3: the error and the minutes of a single run.
_ADAPTIVE_RANK = {"senkf": (0.030, 16.3), "venkf": (0.011, 15.4), "denkf": (0.007, 14.1)}
FIXED_RANK = {
    "senkf": {"error": 0.007, "minutes": 20.2},
    "venkf": {"error": 0.012, "minutes": 18.6},
    "denkf": {"error": 0.005, "minutes": 17.8},
}
# Tables 4 and 5: the errors of β₁ and of β₁₃, and minutes, by rank.
_ARTERIES = {
    "senkf": (
        (0.003, 0.004, 0.003, 0.002),
        (0.034, 0.028, 0.019, 0.008),
        (164.9, 183.2, 208.4, 227.8),
    ),
    "venkf": (
        (0.001, 0.001, 0.001, 0.001),
        (0.027, 0.030, 0.027, 0.010),
        (164.0, 182.5, 206.4, 233.1),
    ),
    "denkf": (
        (0.001, 0.002, 0.001, 0.001),
        (0.047, 0.031, 0.023, 0.011),
        (165.5, 182.1, 206.3, 231.6),
    ),
}
# The figures are of SEnKF, and DEnKF is the default.
_BY_INTEREST = ("denkf", "senkf", "venkf")


@dataclass(frozen=True)
class Configuration:
    """A cell of the paper's tables.

    Attributes:
        settings: as for ``--set``.
        published: the paper's figures, by quantity.
        tier: its first seed runs alongside this seed of the most telling configurations.
    """

    name: str
    case: str
    settings: tuple[str, ...]
    published: Mapping[str, float] = field(hash=False)
    tier: int = 0


@dataclass(frozen=True)
class Study:
    """`seeds` is the paper's count, and `quick` the settings of the quick mode."""

    name: str
    seeds: int
    quick: tuple[str, ...]
    configurations: Mapping[str, Configuration] = field(hash=False)


def name_of(variant: str, rank: str, observed: str = "", reduction: str = "") -> str:
    """Such as ``sensors-denkf-r7``, ``denkf-r10-paper`` or ``denkf-full``."""
    parts = (observed, variant, f"r{rank}" if rank.isdigit() else rank, reduction * rank.isdigit())
    return "-".join(filter(None, parts))


def rank_title(rank: str) -> str:
    return "full order" if rank == "full" else f"R = {rank}"


def _fisher_kpp() -> Study:
    listed = []
    for variant in _BY_INTEREST:
        choice = f"filter.variant={variant}"
        for observed, case in (("nodes", "fisher-kpp"), ("sensors", "fisher-kpp-sensors")):
            cells = dict(
                zip(FISHER_RANKS, zip(*_FISHER[observed, variant], strict=True), strict=True)
            )
            for rank in ("7", "full", "5", "2"):
                published = dict(zip(("error", "minutes"), cells[rank], strict=True))
                settings = (choice, f"filter.rank={rank}")
                listed.append(
                    Configuration(name_of(variant, rank, observed), case, settings, published)
                )
        rule = ("rank=7", "rank_threshold=2e-8", "min_rank=2", "warm_start=200")
        listed.append(
            Configuration(
                name_of(variant, "threshold", "nodes"),
                "fisher-kpp",
                (choice, *(f"filter.{setting}" for setting in rule)),
                dict(zip(("error", "minutes"), _ADAPTIVE_RANK[variant], strict=True)),
            )
        )
    quick = ("model.mesh_size=0.1", "time.step=1.76e-4", "filter.particles=50")
    return Study("fisher-kpp", 10, quick, {each.name: each for each in listed})


def _arteries() -> Study:
    listed = []
    for place, variant in enumerate(_BY_INTEREST):
        cells = dict(zip(ARTERY_RANKS, zip(*_ARTERIES[variant], strict=True), strict=True))
        choices = [("10", "adaptive"), ("full", ""), ("10", "paper")]
        choices += [(rank, reduction) for rank in ("20", "15") for reduction in REDUCTIONS]
        for rank, reduction in choices:
            settings = [f"filter.variant={variant}", f"filter.rank={rank}"]
            settings += [f"filter.hyper_reduction={reduction}"] * bool(reduction)
            quantities = ("beta_1 error", "beta_13 error", "minutes")
            published = dict(zip(quantities, cells[rank], strict=True))
            tier = place + {"20": 2, "15": 3}.get(rank, 0)
            name = name_of(variant, rank, reduction=reduction)
            listed.append(Configuration(name, "arteries", tuple(settings), published, tier))
    quick = ("model.cell_size=0.016", "time.spin_up=0", "time.end=0.4", "filter.particles=30")
    return Study("arteries", 3, quick, {each.name: each for each in listed})


STUDIES = {study.name: study for study in (_fisher_kpp(), _arteries())}
