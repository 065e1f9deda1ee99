"""The commands as a user types them."""

import json
import os
import pty
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray
from launch import launch

from dlr_hpc import InputError
from dlr_hpc.cases.finding import find_case
from dlr_hpc.cli.main import main
from dlr_hpc.cli.starter import write_starter
from dlr_hpc.run.clock import Stopwatch
from dlr_hpc.run.trial import try_case

TOY = Path(__file__).parents[1] / "toy_models.py"


@pytest.fixture
def here(tmp_path):
    (tmp_path / "toy.toml").write_text(f"[model]\nkind = {json.dumps(f'{TOY}:linear')}\n")
    return tmp_path


def dlr(folder, *arguments, processes=1, **options):
    return launch("dlr-hpc", *arguments, processes=processes, cwd=folder, timeout=120, **options)


def succeeds(folder, *arguments, processes=1):
    done = dlr(folder, *arguments, processes=processes)
    assert done.returncode == 0, done.stderr
    return done.stdout


def refusal(folder, *arguments, processes=1, status=2):
    done = dlr(folder, *arguments, processes=processes)
    assert done.returncode == status, done.stdout + done.stderr
    assert done.stderr.count("dlr-hpc: error:") == 1 and "Traceback" not in done.stderr
    return done.stderr


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_a_run_leaves_what_the_interface_promises(here):
    output = succeeds(here, "run", "toy.toml", "--set", "filter.rank=5", processes=2)
    out = here / "runs" / "toy"
    found = summary(out)
    expected = {"format": 1, "status": "finished", "time": 1.0, "steps": 20, "unknowns": 40}
    expected |= {"particles": 30, "processes": 2, "rank": {"final": 5, "max": 5}}
    assert {key: found[key] for key in expected} == expected
    assert found["seconds"]["total"] > found["seconds"]["setup"] + found["seconds"]["filter"] > 0

    with xarray.open_dataset(out / "history.nc") as history:
        ensemble = history.parameter_ensemble.sel(parameter="f1").values
        assert history.time.values == pytest.approx(np.linspace(0, 1, 21))
        assert history.parameter_mean.sel(parameter="f1")[-1] == pytest.approx(ensemble.mean())
        np.testing.assert_allclose(history.innovation, history.observed - history.predicted)
        rmse = history.state_rmse.where(history.time > 0.41).mean().item()
    low, high = np.quantile(ensemble, [0.05, 0.95])
    assert found["parameters"]["f1"] == pytest.approx(
        {"mean": ensemble.mean(), "std": ensemble.std(ddof=1), "q05": low, "q95": high, "true": 0.7}
    )
    errors = [p["mean"] - 0.7 for p in found["parameters"].values()]
    assert found["twin"] == pytest.approx(
        {"parameter_error": np.linalg.norm(errors) / np.hypot(0.7, 0.7), "state_rmse": rmse}
    )
    assert "\r" not in output and "100%" in output
    assert re.search(rf"f1 +{ensemble.mean():.3f}", output)

    assert tomllib.loads((out / "case.toml").read_text())["filter"]["variant"] == "denkf"
    succeeds(here, "run", out / "case.toml", "--out", "again", processes=2)
    assert summary(here / "again")["parameters"] == found["parameters"]


def test_simulated_data_gives_the_twins_answer(here):
    field = ["--set", 'observations.sensors=[{name="x", field=true, intensity=0.05}]']
    succeeds(here, "simulate", "toy.toml", *field, "--out", "data", processes=3)
    signal, noisy = (
        np.loadtxt(here / "data" / name, delimiter=",", skiprows=1)
        for name in ("signal.csv", "observations.csv")
    )
    assert signal.shape == (20, 41)
    assert (noisy - signal)[:, 1:].std() == pytest.approx((0.05 / 0.05) ** 0.5, rel=0.08)
    succeeds(here, "run", "toy.toml", *field, "--out", "twin")
    data = ["--set", "observations.file=data/observations.csv"]
    succeeds(here, "run", "toy.toml", *field, *data, "--out", "real", processes=2)
    twin, real = summary(here / "twin"), summary(here / "real")
    assert "twin" not in real and "true" not in real["parameters"]["f0"]
    assert real["parameters"]["f0"]["mean"] == pytest.approx(twin["parameters"]["f0"]["mean"])


@pytest.mark.parametrize(
    ("setting", "words", "processes"),
    [
        ("filter.rnak=3", "Did you mean 'rank'", 3),
        ("filter.rank=31", "above the particle count", 2),
        ("observations.sensors[0].std=0", "above 0", 3),
        ("observations.file=absent.csv", "absent.csv", 2),
        ("parameters.f2.mean=1", "no parameter 'f2'", 1),
        ("observations.interval=5", "after the end", 1),
        ("observations.correlation=[[1,0],[0,1]]", "5 by 5", 1),
        ("model.kind=fisher-kp", "Did you mean 'fisher-kpp'", 2),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(here, setting, words, processes):
    assert words in refusal(here, "run", "toy.toml", "--set", setting, processes=processes)
    assert not (here / "runs").exists()


def test_results_are_never_overwritten_unasked(here):
    succeeds(here, "run", "toy.toml")
    out = here / "runs" / "toy"
    (out / "notes.txt").write_text("mine")
    before = summary(out)
    assert "--overwrite" in refusal(here, "run", "toy.toml", "--out", out, processes=3)
    refusal(here, "run", "toy.toml", "--out", out, "--overwrite", "--set", "filter.rank=99")
    succeeds(here, "run", "toy.toml", "--set", "seed=1")
    assert summary(out) == before != summary(here / "runs" / "toy-2")
    succeeds(here, "run", "toy.toml", "--out", out, "--overwrite", "--set", "seed=1")
    assert summary(out)["parameters"] == summary(here / "runs" / "toy-2")["parameters"]
    assert (out / "notes.txt").read_text() == "mine"


@pytest.mark.slow
def test_an_unstable_step_is_refused_with_one_that_works(here):
    finer = ["fisher-kpp-sensors", "--set", "model.mesh_size=0.02", "--set", "time.end=0.004"]
    message = refusal(here, "run", *finer, processes=2)
    assert 'time.scheme = "implicit"' in message
    step = re.search(r"Set time.step = ([\d.e-]+\d)", message)[1]
    succeeds(here, "run", *finer, "--set", f"time.step={step}")


@pytest.mark.parametrize("rank", ["5", "full"])
def test_a_run_that_blows_up_says_so(here, rank):
    settings = ["--set", "time={step=1e6, end=1e9}", "--set", f"filter.rank={rank}"]
    assert "time.step=" in refusal(here, "run", "toy.toml", *settings, processes=2, status=1)
    assert summary(here / "runs" / "toy")["status"] == "failed"


def test_a_foreign_launcher_is_noticed(here):
    foreign = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}
    if "Open MPI" in succeeds(here, "doctor"):
        foreign = {"PMI_SIZE": "2", "PMI_RANK": "0"}
    done = dlr(here, "run", "toy.toml", env=foreign)
    assert done.returncode == 2 and "separate copies" in done.stderr


def test_doctor_finds_all_well(here):
    report = succeeds(here, "doctor", processes=2)
    assert report.count("\nok ") == 8 and "2 process" in report


@pytest.mark.skipif(sys.platform != "linux", reason="it looks through mpiexec by /proc")
def test_a_terminal_gets_a_bar_even_through_mpiexec(here):
    screen, terminal = pty.openpty()
    command = ["mpiexec", "-n", "2", "dlr-hpc", "run", "toy.toml"]
    options = {"stdin": subprocess.DEVNULL, "env": dict(os.environ)}
    subprocess.run(command, cwd=here, stdout=terminal, timeout=120, check=True, **options)
    assert re.search(r"\r\[#+-*\] +\d+% .* left", os.read(screen, 10_000).decode())
    os.close(screen)
    os.close(terminal)


@pytest.mark.slow
def test_init_writes_a_case_that_checks_and_recovers_its_truth(here):
    succeeds(here, "init", "plate")
    assert "exists already" in refusal(here, "init", "plate")
    assert "outside" in refusal(
        here, "check", "plate/case.toml", "--set=observations.sensors[0].at=[2, 0]"
    )
    report = succeeds(here, "check", "plate/case.toml", processes=2)
    steps = re.search(r"roughly ([\d,]+) implicit steps that adapt:", report)[1]
    assert "assembled once" in report
    assert not (here / "runs").exists()
    succeeds(here, "run", "plate/case.toml", "--set", "model.mesh_size=0.2")
    with xarray.open_dataset(here / "runs" / "plate" / "history.nc") as history:
        assert 0.5 < int(steps.replace(",", "")) / history.step.max() < 2
    for name, prior_std in {"conductivity": 0.3, "transfer": 0.6}.items():
        found = summary(here / "runs" / "plate")["parameters"][name]
        assert abs(found["mean"] - found["true"]) < 3 * found["std"] < 0.6 * prior_std


def test_init_writes_a_built_in_case(here):
    write_starter("lorenz96", here / "chaos")
    assert "40 unknowns" in succeeds(here, "check", "chaos/case.toml")


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("case.toml", "[0.9, 0.9]", "[1.9, 0.9]", r"case.toml, line \d+: .*outside"),
        ("case.toml", '# file = "data.csv"', 'file = "odd.csv"', "no sensor is called 'midle'"),
        ("case.toml", '# file = "data.csv"', 'file = "late.csv"', "after time.end"),
        ("case.toml", "[time]", '[time]\nstep = 0.005\nscheme = "explicit"', "unstable"),
        ("case.toml", "[time]", '[filter]\nparticles = 1000000\nrank = "full"\n[time]', "memory"),
        ("model.py", '"cooled"', '"coled"', r"model.py, line \d+: .*cooled.*\n.*coled"),
        ("model.py", "initial(0.0)", "initial(zero)", r"model.py, line 24: NameError.*\n.*zero"),
        ("model.py", "initial(0.0)", "initial(0.0", r"model.py, line 24: SyntaxError"),
    ],
)
def test_check_finds_what_would_fail_in_the_queue(here, comm, monkeypatch, file, old, new, words):
    write_starter("plate", here / "plate")
    (here / "plate" / "odd.csv").write_text("time,near,midle\n0.1,1,1\n")
    (here / "plate" / "late.csv").write_text("time,near\n60,1\n120,1\n")
    path = here / "plate" / file
    path.write_text(path.read_text().replace(old, new))
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2000")
    with pytest.raises(InputError, match=words):
        try_case(find_case(str(here / "plate" / "case.toml")), comm, Stopwatch())


@pytest.mark.parametrize("part", ["mpi4py", "dolfinx"])
def test_a_missing_part_of_the_stack_says_how_to_get_it(here, part):
    (here / "hidden").mkdir()
    (here / "hidden" / f"{part}.py").write_text(f"raise ModuleNotFoundError(name='{part}')")
    done = dlr(here, "run", "heat", env={"PYTHONPATH": str(here / "hidden")})
    assert done.returncode == 2 and done.stderr.startswith(f"dlr-hpc: error: {part} is not")
    assert 'pip install "dlr-hpc[stack]"' in done.stderr


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (["plate"], "a directory, not a case file. Did you mean plate/case.toml?"),
        (["plate/model.py"], "a model, not a case file. Did you mean plate/case.toml?"),
        (["rod.py"], 'model.kind = "file.py:function"'),
        (["heat", "seed=1"], "--set KEY=VALUE"),
        (["heat", "--set", "seed", "1"], "with no spaces. See `dlr-hpc job --help`"),
    ],
)
def test_a_newcomers_slip_gets_its_remedy(here, monkeypatch, capsys, words, hint):
    monkeypatch.chdir(here)
    write_starter("plate", None)
    with pytest.raises(SystemExit) as ending:
        sys.exit(main(["job", *words, "--nodes=1", "--tasks-per-node=1", "--time=1:00:00"]))
    assert ending.value.code == 2 and hint in capsys.readouterr().err


@pytest.mark.parametrize(("words", "status"), [(["run", "heat"], 2), (["doctor"], 1)])
def test_a_release_of_dolfinx_that_is_not_supported_is_named(here, words, status):
    older = "import dlr_hpc.stack, dolfinx; dolfinx.__version__ = '0.8.0'; import dlr_hpc.__main__"
    done = launch(sys.executable, "-c", older, *words, cwd=here)
    assert done.returncode == status and "Traceback" not in done.stderr
    assert (
        "DOLFINx 0.8.0 is not supported: dlr-hpc works with 0.5, 0.9" in done.stdout + done.stderr
    )
