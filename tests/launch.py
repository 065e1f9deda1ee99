"""Start the product, or any command, on several processes and with a timeout."""

import os
import signal
import subprocess
from contextlib import contextmanager, suppress


@contextmanager
def started(*command, processes=1, cwd=None, env=None):
    """The running job. What is left of it is killed at the end."""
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
            yield job
        finally:
            if job.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(job.pid, signal.SIGKILL)


def launch(*command, timeout=240, **options):
    with started(*command, **options) as job:
        out, err = job.communicate(timeout=timeout)
    return subprocess.CompletedProcess(command, job.returncode, out, err)
