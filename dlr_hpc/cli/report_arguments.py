"""The arguments of ``report`` and ``reproduce``."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path

from dlr_hpc.cli import cluster_arguments, values
from dlr_hpc.reproduction.studies import STUDIES


def for_report(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("directories", nargs="+", type=Path, metavar="DIR", help="a run's directory")
    purpose = "the page, or its folder; default: DIR/report.html, or ./report.html for several runs"
    add("--out", type=Path, metavar="FILE", help=purpose)


def for_reproduce(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("study", nargs="?", choices=STUDIES, help="default: both")
    add("--out", type=Path, metavar="DIR", help="default: runs/reproduction; its runs are reused")
    add("--jobs", type=values.count, default=1, metavar="N", help="runs at once; default: 1")
    add("--seeds", type=values.count, metavar="N", help="default: the paper's 10 and 3")
    add("--quick", action="store_true", help="one seed, coarse cells and few particles")
    for name, metavar, purpose in [
        ("--only", "PATTERN", "run only these configurations, such as 'denkf-*'"),
        ("--set", "KEY=VALUE", "change a setting in every run"),
    ]:
        add(name, action="append", default=[], metavar=metavar, help=f"{purpose}; may repeat")
    add(
        "--part", type=_part, default=(1, 1), metavar="K/N", help="make every Nth run, from the Kth"
    )
    add("--resume", action="store_true", help="changes nothing: a study always resumes")
    add("--quiet", action="store_true", help="print only warnings and errors")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--list", action="store_true", help="only list the runs, in order")
    mode("--collect", action="store_true", help="only make the tables and figures anew")
    mode("--array", type=values.count, metavar="N", help="only print a SLURM array of N jobs")
    add("--time", type=values.seconds, metavar="H:MM:SS", help="the limit of each of those jobs")
    cluster_arguments.for_site(parser, launcher=None)


def _part(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,7})/(\d{1,7})", text.strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise ArgumentTypeError(f"{text!r} must be K/N with K from 1 to N, such as 2/8")
    return int(match[1]), int(match[2])
