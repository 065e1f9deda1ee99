import csv
import json
import re
from pathlib import Path

import pytest
from launch import launch
from report_tools import Page, quietly

from dlr_hpc.cli.main import main
from dlr_hpc.errors import RunError
from dlr_hpc.io.results.run_directory import RUN_FILES, RunDirectory
from dlr_hpc.reproduction.studies import FIXED_RANK, STUDIES, VARIANTS, name_of
from dlr_hpc.run.assimilation import Assimilation

BRIEF = ["--quick", "--set", "time.end=0.004"]


def reproduce(out, *words):
    return main(["reproduce", *words, "--out", str(out)])


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_published_numbers_are_the_papers():
    source = Path(__file__).parents[3] / "shared" / "paper.tex"
    if not source.exists():
        pytest.skip("the paper's source is not in ../shared")
    lines = re.findall(
        r"^\s*(?:\\[svd]enkf|\\multi.*(?:adaptive|fixed)}) +&(.*)", source.read_text(), re.M
    )
    printed = [[float(n) for n in re.findall(r"\d+\.\d+", line)] for line in lines]
    fisher, arteries = (study.configurations for study in STUDIES.values())
    ours = [
        [fisher[name_of(v, r, observed)].published[quantity] for r in ("2", "5", "7", "full")]
        for quantity in ("error", "minutes")
        for observed in ("nodes", "sensors")
        for v in VARIANTS
    ]
    for quantity in ("error", "minutes"):
        ours.append([fisher[f"nodes-{v}-threshold"].published[quantity] for v in VARIANTS])
        ours.append([FIXED_RANK[v][quantity] for v in VARIANTS])
    ours += [
        [
            arteries[name_of(v, r, "", "paper")].published[quantity]
            for r in ("10", "15", "20", "full")
        ]
        for quantity in ("beta_1 error", "beta_13 error", "minutes")
        for v in VARIANTS
    ]
    assert ours == printed


def test_the_plan_is_the_papers_with_the_telling_runs_first(tmp_path, capsys):
    def listed(*words):
        assert reproduce(tmp_path / "none", *words, "--list") == 0
        return capsys.readouterr().out.splitlines()

    assert len(listed("fisher-kpp")) == 10 * (2 * 3 * 4 + 3)
    whole = listed("arteries")
    assert len(whole) == 3 * 3 * (1 + 3 * 2)
    assert [line.split()[1] for line in whole[:3]] == [
        "denkf-r10-adaptive",
        "denkf-full",
        "denkf-r10-paper",
    ]
    parts = [line for k in (1, 2, 3, 4) for line in listed("arteries", "--part", f"{k}/4")]
    assert sorted(parts) == sorted(whole)
    assert len(listed("--only", "denkf-r1?-paper", "--seeds", "5")) == 10
    assert not (tmp_path / "none").exists()


@pytest.mark.slow
def test_a_study_gives_the_results_of_single_runs_and_reuses_them(tmp_path):
    words = ["fisher-kpp", *BRIEF, "--only", "sensors-venkf-r[25]", "--quiet"]
    assert reproduce(tmp_path, *words) == 0
    first = tmp_path / "fisher-kpp" / "sensors-venkf-r5" / "seed-0" / "summary.json"
    written = first.stat().st_mtime_ns
    # What a killed command leaves.
    (killed := tmp_path / "fisher-kpp" / "sensors-venkf-r2" / "seed-0" / "summary.json").unlink()
    result = launch("dlr-hpc", "reproduce", *words, "--seeds", 2, "--jobs", 2, "--out", tmp_path)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
    assert first.stat().st_mtime_ns == written and killed.exists()

    settings = {
        "model": {"mesh_size": 0.1},
        "time": {"step": 1.76e-4, "end": 0.004},
        "filter": {"variant": "venkf", "rank": 5, "particles": 50},
    }
    runs = [quietly("fisher-kpp-sensors", None, seed=seed, **settings) for seed in (0, 1)]
    a, b = (run.summary["twin"]["parameter_error"] for run in runs)
    cells = {(r["configuration"], r["quantity"]): r for r in rows_of(tmp_path / "tables.csv")}
    cell = cells["sensors-venkf-r5", "error"]
    numbers = [float(cell[key]) for key in ("paper", "ours", "standard_error", "seeds")]
    assert numbers == pytest.approx([0.112, (a + b) / 2, abs(a - b) / 2, 2], rel=1e-6)
    markdown = (tmp_path / "tables.md").read_text()
    assert "| VEnKF: paper | 0.240 | 0.112 | 0.109 | 0.088 |" in markdown
    assert f"| {(a + b) / 2:.4f} ± {abs(a - b) / 2:.4f} (n = 2) | not run | not run |" in markdown
    assert "not the paper's settings" in markdown
    assert len(rows_of(tmp_path / "runs.csv")) == 4


def test_every_figure_of_the_paper_is_made(tmp_path):
    assert reproduce(tmp_path, *BRIEF, "--only", "*senkf*", "--quiet") == 0
    expected = [f"figure-{number}" for number in [*range(1, 14), "14a", "14b"]]
    assert Page(tmp_path / "reproduction.html").figures == expected
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == set(expected)
    paper = tmp_path / "arteries" / "senkf-r15-paper" / "seed-0"
    assert 'hyper_reduction = "paper"' in (paper / "case.toml").read_text()
    beta = json.loads((paper / "summary.json").read_text())["parameters"]["beta_13"]["mean"]
    row = next(r for r in rows_of(tmp_path / "runs.csv") if r["configuration"] == "senkf-r15-paper")
    assert float(row["beta_13_error"]) == pytest.approx(abs(beta - 2.24e6) / 2.24e6)


def test_the_array_script_runs_its_part(tmp_path, capsys):
    out = tmp_path / "a b$c"
    words = ["arteries", *BRIEF, "--only", "*-full", "--array", "9", "--time", "0:10:00"]
    assert reproduce(out, *words, "--account", "ab12") == 0
    script = capsys.readouterr().out
    assert "#SBATCH --array=1-3\n" in script and "#SBATCH --account=ab12\n" in script
    result = launch("bash", "-c", script, env={"SLURM_ARRAY_TASK_ID": "2"})
    assert result.returncode == 0, result.stderr
    assert [row["configuration"] for row in rows_of(out / "runs.csv")] == ["senkf-full"]


def test_a_failed_run_is_counted_and_a_busy_one_is_passed_over(tmp_path, monkeypatch, capsys):
    def diverge(run, stop):
        raise RunError("it diverged")

    monkeypatch.setattr(Assimilation, "step", diverge)
    busy = RunDirectory(tmp_path / "arteries" / "denkf-full" / "seed-1", RUN_FILES, False)
    busy.claim()
    assert reproduce(tmp_path, "arteries", *BRIEF, "--only", "denkf-full", "--seeds", "2") == 1
    busy.release()
    assert "seed 1: another command is running it" in capsys.readouterr().out
    markdown = (tmp_path / "tables.md").read_text()
    assert "| 1 failed |" in markdown and "denkf-full, seed 0, failed: it diverged" in markdown

    assert reproduce(tmp_path, "arteries") == 2
    assert "holds runs with other settings" in capsys.readouterr().err


@pytest.mark.parametrize(
    "words, message",
    [
        (["--only", "denkf-ful"], "denkf-full"),
        (["--set", "filter.rank=3"], "the study sets this itself"),
        (["--set", "time.ned=1"], "Did you mean 'end'?"),
        (["--array", "3"], "needs --time"),
        (["--collect"], "holds no reproduction"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, capsys, words, message):
    assert reproduce(tmp_path / "out", *words) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
