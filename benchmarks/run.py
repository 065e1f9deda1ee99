"""dlr-hpc beside its rivals: ratios with their scatter, and whether the posteriors agree.

    ./dev python benchmarks/run.py [NAME ...] [--out DIR]

Prints Markdown, and saves NAME.md and NAME.json. The status is 1 if a comparison fails or a
posterior disagrees. A missed target is only marked, since that depends on the machine.
"""

import argparse
import importlib
import json
import multiprocessing
import os
import platform
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from pathlib import Path

from comparisons.findings import Findings

BY_DEFAULT = {
    "fisher-kpp": "fisher_kpp.all_nodes",
    "fisher-kpp-sensors": "fisher_kpp.sensors",
    "fisher-kpp-coarse": "fisher_kpp_large.coarse",
    "fisher-kpp-large": "fisher_kpp_large.large",
    "arteries": "arteries.by_particles",
    "million": "resources.million",
    "growth": "resources.growth",
    "start-up": "resources.start_up",
}
ON_REQUEST = {
    "arteries-whole": "arteries.whole_experiment",
    "fisher-kpp-2000": "fisher_kpp_large.many",
}
COMPARISONS = BY_DEFAULT | ON_REQUEST
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# What dlr_hpc.stack sets for itself, so that a rival's process has as few page faults.
MALLOC = {"MALLOC_MMAP_THRESHOLD_": str(32 * 2**20), "MALLOC_TRIM_THRESHOLD_": str(256 * 2**20)}


def compare(name: str) -> Findings:
    module, function = COMPARISONS[name].split(".")
    return getattr(importlib.import_module(f"comparisons.{module}"), function)()


def in_new_process(name: str) -> Findings:
    """So that no comparison inherits another's memory, or its failure."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(compare, name).result()


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    threads = next(os.environ[name] for name in THREAD_VARIABLES if name in os.environ)
    return (
        f"{next(models, platform.machine())}, {os.cpu_count()} cores, {threads} BLAS thread(s), "
        f"Python {platform.python_version()}, load {os.getloadavg()[0]:.1f} at the start"
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"by default: {', '.join(BY_DEFAULT)}\non request: {', '.join(ON_REQUEST)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(BY_DEFAULT))
    parser.add_argument("--out", type=Path, metavar="DIR", default=Path("runs/benchmarks"))
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in COMPARISONS]:
        parser.error(f"there is no comparison {unknown[0]!r}. Choose from {', '.join(COMPARISONS)}")
    options.out.mkdir(parents=True, exist_ok=True)
    if not any(name in os.environ for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    os.environ.update(MALLOC)

    failed, where = [], machine()
    print(f"{where}\n", flush=True)
    for name in options.names:
        started = time.perf_counter()
        try:
            found = in_new_process(name)
        except Exception:
            traceback.print_exc()
            failed.append(name)
            continue
        found.notes.append(f"This comparison took {time.perf_counter() - started:.0f} s.")
        print(found.markdown(), flush=True)
        record = json.dumps({"machine": where, **asdict(found)}, indent=1, ensure_ascii=False)
        (options.out / f"{name}.json").write_text(record + "\n", encoding="utf-8")
        (options.out / f"{name}.md").write_text(found.markdown(), encoding="utf-8")
        if not all(agreement.holds for agreement in found.agreements):
            failed.append(name)
    if failed:
        print(f"Failed, or the posteriors disagree: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    raise SystemExit(main())
