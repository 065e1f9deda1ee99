"""A run that release 0.1.0 stopped on two processes. Later releases must open it as it is.

It was made with SETTINGS, and ``estimate("lorenz96", out=..., walltime=0, resume=True)`` six times.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from cluster_tools import run, summary_of

from dlr_hpc.parallel import on_root
from dlr_hpc.report.document import write_report

STORED = Path(__file__).with_name("format-1") / "lorenz96"
SETTINGS = {"time": {"end": 0.5}, "filter": {"particles": 10, "rank": 4}}


@pytest.mark.mpi
def test_its_checkpoint_resumes_and_keeps_its_history(comm, shared_tmp):
    out = shared_tmp / "run"
    on_root(comm, lambda: shutil.copytree(STORED, out))
    resumed, summary = run("lorenz96", comm, out, SETTINGS, resume=True)
    assert (summary["status"], summary["steps"]) == ("finished", 10)
    assert "step 6," in summary["notes"][-1]
    before, after = xarray.load_dataset(STORED / "history.nc"), resumed.table().arrays()
    for name in ("time", "state_rmse", "singular_values", "predicted"):
        np.testing.assert_array_equal(after[name][:7], before[name])


def test_its_results_make_a_report(tmp_path):
    assert (summary_of(STORED)["format"], summary_of(STORED)["steps"]) == (1, 6)
    write_report([STORED], tmp_path / "report.html")
    assert "stopped" in (tmp_path / "report.html").read_text()
