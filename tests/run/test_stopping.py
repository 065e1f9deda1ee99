"""Signals, faults and kills, on real processes."""

import random
import re
import signal
import time

import pytest
from cluster_tools import COMMAND, assert_same_files, summary_of, toy_case, wait_for
from launch import launch, started

from dlr_hpc.io.results.checkpoint import Checkpoints
from dlr_hpc.stack import MPI

ENDLESS = {"time__end": 1e5, "filter__rank": "full"}


def newest(out):
    checkpoint, faults = Checkpoints(MPI.COMM_SELF, out / "checkpoint").latest()
    assert not faults
    return checkpoint.manifest["about"]


def assert_stopped(out, status, errors, reason):
    assert status == 75, errors
    assert errors.count(f"stopped by {reason}") == 1
    summary = summary_of(out)
    assert (summary["status"], summary["steps"]) == ("stopped", newest(out)["step"])


@pytest.mark.parametrize(
    ("name", "where", "process"),
    [("SIGTERM", "forecast", 1), ("SIGUSR1", "setup", 1), ("SIGINT", "analysis", 0)],
)
def test_a_signal_to_one_process_stops_all(name, where, process, tmp_path):
    command = [*COMMAND, *toy_case(tmp_path, **ENDLESS), "--out", tmp_path]
    result = launch(*command, processes=2, env={"TROUBLE": f"{name} {where} {process}"}, timeout=60)
    assert_stopped(tmp_path, result.returncode, result.stderr, name)


def test_a_signal_to_the_launcher_stops_a_run_that_kept_a_second_one_out(tmp_path):
    command = [*COMMAND, *toy_case(tmp_path, **ENDLESS), "--out", tmp_path]
    with started(*command, "--set=output.checkpoint_minutes=0.002", processes=2) as job:
        wait_for(lambda: any(tmp_path.glob("checkpoint/0*")))
        second = launch(*command, "--overwrite")
        assert (second.returncode, "another run is writing" in second.stderr) == (2, True)
        job.send_signal(signal.SIGUSR1)
        errors = job.communicate(timeout=30)[1]
    assert_stopped(tmp_path, job.returncode, errors, "SIGUSR1")


def test_walltime_stops_and_resume_finds_the_default_directory(tmp_path):
    command = [*COMMAND, *toy_case(tmp_path, **ENDLESS), "--resume", "--walltime", "0:00:01"]
    steps = [0]
    for _ in range(2):
        result = launch(*command, cwd=tmp_path)
        assert_stopped(tmp_path / "runs/toy", result.returncode, result.stderr, "the wall time")
        steps.append(summary_of(tmp_path / "runs/toy")["steps"])
    assert steps[0] < steps[1] < steps[2]
    assert f"step {steps[1]}," in result.stdout


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ("raise setup 1", "injected"),
        ("raise forecast 1", "injected"),
        ("raise analysis 0", "injected"),
        ("raise output 1", "injected"),
        ("nan forecast 1", "no longer finite"),
        ("full forecast 1", "cannot write .*rows-00001.bin: File too large"),
    ],
)
@pytest.mark.slow
def test_a_fault_on_one_process_ends_all_with_one_message(trouble, message, tmp_path):
    case = toy_case(tmp_path, filter__rank="full", output__checkpoint_every=1)
    result = launch(*COMMAND, *case, "--out", tmp_path, processes=2, env={"TROUBLE": trouble})
    ended = time.time()
    assert ended - float(re.search(r"trouble at (\S+)", result.stdout)[1]) < 10
    assert result.stderr.count("dlr-hpc: error") == 1
    assert re.search(message, result.stderr)
    assert result.returncode == (2 if "setup" in trouble else 1)
    if "setup" not in trouble:
        assert summary_of(tmp_path)["status"] == "failed"
        assert newest(tmp_path)["step"] == (20 if "output" in trouble else 10)


@pytest.mark.slow
def test_twenty_kills_do_not_change_the_result(tmp_path):
    case = [*COMMAND, *toy_case(tmp_path, time__end=15, filter__variant="venkf"), "--quiet"]
    out, rng, inside_a_write = tmp_path / "killed", random.Random(0), 0
    command = [*case, "--out", out, "--resume", "--set=output.checkpoint_every=1"]

    def present():
        return {path.name for path in out.glob("checkpoint/0*")}

    for kill in range(20):
        before = present()
        with started(*command) as job:
            if kill % 5 == 4:
                time.sleep(rng.uniform(0, 0.5))  # while it starts, or reads the checkpoint
            else:
                wait_for(lambda before=before: present() - before)
                time.sleep(rng.uniform(0, 0.02))
            if kill % 5 < 2:
                wait_for((out / "checkpoint" / ".writing" / "shared.bin").exists)
            job.kill()
            assert job.wait() == -signal.SIGKILL
        inside_a_write += kill % 5 != 4 and (out / "checkpoint" / ".writing").exists()
    assert inside_a_write >= 2
    result = launch(*case, "--out", out, "--resume")
    assert (result.returncode, "damaged" in result.stderr) == (0, False)
    assert "resumed" in summary_of(out)["notes"][-1]
    assert launch(*case, "--out", tmp_path / "unbroken").returncode == 0
    assert_same_files(tmp_path / "unbroken", out)
