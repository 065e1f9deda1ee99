"""Runs side by side, each in a process of its own."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from dlr_hpc.errors import RunError
from dlr_hpc.reproduction.plan import Task

# With these, a worker would take itself for the one process that a launcher started.
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_COMM_", "OMPI_APP_", "SLURM_STEP")


def perform_all(tasks: Sequence[Task], jobs: int) -> Iterator[tuple[Task, dict[str, Any] | None]]:
    """Each task and its summary, as they finish. They start in order."""
    if jobs == 1 or len(tasks) < 2:
        yield from ((task, _perform(task)) for task in tasks)
        return
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(jobs, len(tasks)), context, _prepare)
    try:
        started = {pool.submit(_perform, task): task for task in tasks}
        for future in as_completed(started):
            yield started[future], future.result()
    except BaseException as error:
        for worker in multiprocessing.active_children():
            worker.kill()
        if isinstance(error, BrokenProcessPool):
            raise RunError(
                "a worker died, perhaps for want of memory. Finished runs are kept: repeat the "
                "command, with fewer --jobs."
            ) from None
        raise
    finally:
        pool.shutdown()


def _perform(task: Task) -> dict[str, Any] | None:
    from dlr_hpc.reproduction import worker

    return worker.perform(task)


def _prepare() -> None:
    for name in [name for name in os.environ if name.startswith(_LAUNCHER_VARIABLES)]:
        del os.environ[name]
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
