"""Start the product, or any command, on several processes and with a timeout."""

import os
import signal
import subprocess


def launch(*command, processes=1, timeout=240, cwd=None, env=None):
    launcher = ["mpiexec", "-n", str(processes)] if processes > 1 else []
    # os.environ lacks what MPI_Init exported here, which would confuse the new job.
    with subprocess.Popen(
        [*launcher, *map(str, command)],
        cwd=cwd,
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as job:
        try:
            out, err = job.communicate(timeout=timeout)
        except BaseException:
            os.killpg(job.pid, signal.SIGKILL)
            raise
    return subprocess.CompletedProcess(command, job.returncode, out, err)
