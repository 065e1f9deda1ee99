"""What do the pictures and the report add to a run?

    ./dev python benchmarks/report_cost.py [CASE ...]

All times are CPU time on one process. The report's includes loading its code, for the first case.
"""

import sys
import tempfile
import time
from pathlib import Path

from dlr_hpc.cases.finding import find_case
from dlr_hpc.run import outputs
from dlr_hpc.run.experiment import Watcher, run_filter
from dlr_hpc.stack import MPI


def timed(work, *arguments):
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def measure(case, out):
    (run, summary), whole = timed(run_filter, find_case(case), MPI.COMM_SELF, None, Watcher())
    outputs.write_records(out, run)
    outputs.write_summary(out, summary)
    _, pictures = timed(outputs.draw_fields, out, run)
    faults, report = timed(outputs.make_report, out)
    if faults:
        sys.exit(faults[0])
    size = (out / "report.html").stat().st_size / 1e6
    share = (pictures + report) / whole
    print(f"| `{case}` | {whole:.1f} | {pictures:.2f} | {report:.2f} | {share:.0%} | {size:.2f} |")


print("| case | run (s) | pictures (s) | report (s) | both, over the run | page (MB) |")
for name in sys.argv[1:] or ["fisher-kpp", "lorenz96"]:
    with tempfile.TemporaryDirectory() as folder:
        measure(name, Path(folder))
