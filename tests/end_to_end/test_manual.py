"""The README's model, the Python reference and the tutorial run as they are written."""

import json
import re
import sys
from pathlib import Path

import pytest
from launch import launch

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("processes", [1, 2])
def test_the_readmes_model_recovers_its_parameters(tmp_path, processes):
    (script,) = blocks("README.md", "python")
    assert len(script.splitlines()) <= 30
    (tmp_path / "rod.py").write_text(script)
    done = launch(sys.executable, "rod.py", cwd=tmp_path, processes=processes)
    assert done.returncode == 0 and "warning" not in done.stdout, done.stdout + done.stderr
    assert "The answer is exact" in done.stdout
    for name in ("k", "loss"):
        mean, std, _, _, true = map(
            float, re.search(rf"^{name} (.*)", done.stdout, re.M)[1].split()
        )
        assert abs(mean - true) < 3 * std < 0.3 * true


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_python_reference():
    exec("".join(blocks("docs/python.md", "python")), names := {})
    assert abs(names["stiffness"].mean - 9.8) < 3 * names["stiffness"].std < 0.2
    assert names["ahead"].q05.shape == (3, 2) and names["earlier"].q05.shape == (2, 2)


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    (tmp_path / "dev").write_text('#!/bin/sh\nexec "$@"\n')
    (tmp_path / "dev").chmod(0o755)
    done = launch("bash", "-ec", "".join(blocks("docs/tutorial.md", "sh")), cwd=tmp_path)
    assert done.returncode == 0 and "warning" not in done.stderr, done.stdout + done.stderr
    fit, finer = (
        json.loads((tmp_path / "plate" / run / "summary.json").read_text())["parameters"]
        for run in ("fit", "finer")
    )
    for name, true in {"conductivity": 1.3, "transfer": 1.4}.items():
        mean, std = fit[name]["mean"], fit[name]["std"]
        assert fit[name]["q05"] < true < fit[name]["q95"]
        assert abs(finer[name]["mean"] - mean) < std
    assert (tmp_path / "plate" / "fit" / "report.html").exists()
    assert (tmp_path / "plate" / "compared.html").exists()
