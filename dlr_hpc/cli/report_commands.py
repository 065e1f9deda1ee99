"""``report`` and ``reproduce``. Only the runs of the second need MPI."""

import sys
import time
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dlr_hpc.cli.cluster_commands import site_of
from dlr_hpc.cluster.job import array_script
from dlr_hpc.errors import InputError, RunError, Stopped
from dlr_hpc.report.document import write_report
from dlr_hpc.reproduction import plan
from dlr_hpc.reproduction.pool import perform_all
from dlr_hpc.reproduction.publish import publish
from dlr_hpc.reproduction.studies import STUDIES

_SECONDS_BETWEEN_PAGES = 120


def report(arguments: Namespace) -> None:
    directories = list({path.resolve(): path for path in arguments.directories}.values())
    path = arguments.out or (directories[0] if len(directories) == 1 else Path())
    if path.is_dir() or path.suffix.lower() not in (".html", ".htm"):
        path /= "report.html"
    if arguments.out:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot write {path}: {error.strerror}. Give --out a folder or a .html file."
            ) from None
    for fault in write_report(directories, path):
        print(f"warning: {fault}", file=sys.stderr)
    print(f"Wrote {path}")


def reproduce(arguments: Namespace) -> None:
    root = arguments.out or Path("runs", "reproduction" + "-quick" * arguments.quick)
    if arguments.collect:
        print(f"Wrote {publish(root)}")
        return
    studies = [STUDIES[arguments.study]] if arguments.study else list(STUDIES.values())
    tasks = plan.plan(
        root, studies, arguments.seeds, arguments.quick, arguments.set, arguments.only
    )
    part, parts = arguments.part
    tasks = tasks[part - 1 :: parts]
    if arguments.list:
        for task in tasks:
            print(f"{task}: {(plan.outcome(task.directory) or {}).get('status', 'to do')}")
    elif arguments.array:
        print(_script(arguments, root, min(arguments.array, len(tasks))), end="")
    elif tasks:
        _study(arguments, root, tasks)


def _script(arguments: Namespace, root: Path, parts: int) -> str:
    if not arguments.time or arguments.part != (1, 1) or arguments.jobs != 1:
        raise InputError("--array needs --time H:MM:SS, and takes neither --part nor --jobs.")
    words = ["reproduce", *filter(None, [arguments.study]), f"--out={root.absolute()}"]
    words += ["--quick"] * arguments.quick + [f"--seeds={arguments.seeds}"] * bool(arguments.seeds)
    words += [f"--{name}={value}" for name in ("only", "set") for value in vars(arguments)[name]]
    return array_script("reproduce", words, parts, arguments.time, site_of(arguments))


def _study(arguments: Namespace, root: Path, tasks: Sequence[plan.Task]) -> None:
    def say(words: str) -> None:
        if not arguments.quiet:
            print(words, flush=True)

    plan.begin(root, tasks)
    left = [task for task in tasks if not plan.outcome(task.directory)]
    say(f"{len(left)} of {len(tasks)} runs to do, in {root}")
    published = time.monotonic()
    try:
        for number, (task, summary) in enumerate(perform_all(left, arguments.jobs), 1):
            say(f"{number}/{len(left)}  {task}: {_result(summary)}")
            if time.monotonic() - published > _SECONDS_BETWEEN_PAGES:
                publish(root)
                published = time.monotonic()
    except KeyboardInterrupt:
        publish(root)
        raise Stopped("stopped. Finished runs are kept: repeat the command to go on.") from None
    say(f"Wrote {publish(root)}, and beside it tables.md, tables.csv, runs.csv and figures/")
    failed = [t for t in tasks if (plan.outcome(t.directory) or {}).get("status") == "failed"]
    if failed:
        raise RunError(
            f"{len(failed)} of {len(tasks)} runs failed, and the tables say so. To try one again, "
            f"remove its directory, such as {failed[0].directory}."
        )


def _result(summary: Mapping[str, Any] | None) -> str:
    if summary is None:
        return "another command is running it"
    if summary["status"] == "failed":
        return f"failed: {summary['error']}"
    return f"error {summary['twin']['parameter_error']:.4f}, {summary['seconds']['filter']:.1f} s"
