"""What the variables of a launcher are taken to mean."""

import os
import pty
import subprocess
import sys

import pytest


@pytest.mark.parametrize(("job_control", "status"), [("-m", 0), ("+m", 2)], ids=["typed", "script"])
def test_a_command_typed_into_an_interactive_step_is_alone(job_control, status):
    step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}
    command = f"{sys.executable} -m dlr_hpc job heat --nodes 1 --tasks-per-node 1 --time 1:00:00"
    screen, terminal = pty.openpty()
    result = subprocess.run(
        ["bash", "-c", f"set {job_control}; SLURM_TASK_PID=$$ {command}; exit $?"],
        stdin=terminal,
        capture_output=True,
        env=os.environ | step,
        start_new_session=True,
        timeout=60,
    )
    os.close(screen)
    os.close(terminal)
    assert result.returncode == status, result.stderr
