"""The arguments of ``job`` and ``scaling``."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from pathlib import Path

from dlr_hpc.cli import values
from dlr_hpc.cluster.job import MAX_ARRAY_SIZE
from dlr_hpc.resources import shipped


def for_job(parser: ArgumentParser) -> None:
    parser.formatter_class = RawDescriptionHelpFormatter  # which leaves the path in one piece
    parser.epilog = f"Plain templates to edit are in {shipped('jobs')}"
    add = parser.add_argument
    add("--nodes", type=values.count, required=True, metavar="N")
    _resources(parser, required=True)
    add("--out", type=Path, metavar="DIR", help="default: a new one in runs/")
    add("--name", help="of the job; default: the case's")
    add("--array", type=values.sweep, metavar="KEY=A,B", help="a run for each value; 1..9 counts")
    add(
        "--max-array-size",
        type=values.count,
        default=MAX_ARRAY_SIZE,
        metavar="N",
        help=f"MaxArraySize in `scontrol show config`; default: {MAX_ARRAY_SIZE}",
    )
    add(
        "--notice",
        type=values.count,
        metavar="SECONDS",
        help="how long before the limit to stop; default: a tenth of the time, from 10 to 300",
    )
    add("--max-requeues", type=int, default=50, metavar="N", help="default: 50")
    for_site(parser, "mpiexec with the wheels, and otherwise srun")


def for_scaling(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--processes", type=values.counts, required=True, metavar="1,2,4")
    add("--weak", action="store_true", help="grow the mesh with the number of processes")
    add("--resume", action="store_true", help="keep the runs in DIR, and do the rest")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--submit", action="store_true", help="submit a SLURM job for each run")
    mode("--collect", action="store_true", help="only tabulate and plot the finished runs")
    _resources(parser, required=False)
    for_site(parser, "mpiexec; with --submit, as for job")


def _resources(parser: ArgumentParser, required: bool) -> None:
    add = parser.add_argument
    add("--tasks-per-node", type=values.count, required=required, metavar="M")
    add("--time", type=values.seconds, required=required, metavar="H:MM:SS", help="a job's limit")


def for_site(parser: ArgumentParser, launcher: str | None) -> None:
    add = parser.add_argument_group("your cluster").add_argument
    add("--account")
    add("--partition")
    for name, metavar, purpose in [
        ("--sbatch", "NAME=VALUE", "another option of sbatch, such as mem=64G"),
        ("--module", "NAME", "a module to load"),
        ("--setup", "LINE", "a line of shell to run after the modules"),
    ]:
        add(name, action="append", default=[], metavar=metavar, help=f"{purpose}; may repeat")
    parser.set_defaults(launcher=[])
    if launcher:
        add(
            "--launcher",
            type=values.words,
            default=[],
            metavar="WORDS",
            help=f"default: {launcher}",
        )
