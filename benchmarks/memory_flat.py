"""Resident memory over 100,000 steps, with an adaptive rank and checkpoints. Linux only.

./dev python benchmarks/memory_flat.py
"""

import os
import tempfile
from pathlib import Path

from dlr_hpc.cases.finding import find_case
from dlr_hpc.run.experiment import Destination, Watcher, run_filter
from dlr_hpc.stack import MPI

STEPS, STEP = 100_000, 1e-5
WORLD = MPI.COMM_WORLD


class Memory(Watcher):
    steps = 0

    def advanced(self, share: float, t: float, activity: str = "") -> None:
        self.steps += 1
        if self.steps % (STEPS // 10) == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            megabytes = WORLD.allreduce(pages * os.sysconf("SC_PAGE_SIZE") / 1e6, max)
            if WORLD.rank == 0:
                print(f"step {self.steps:7,}: {megabytes:.1f} MB", flush=True)


settings = {
    "model": {"mesh_size": 0.15},
    "time": {"step": STEP, "end": STEPS * STEP},
    "filter": {"particles": 30, "rank": "auto"},
    "output": {"checkpoint_every": 2500},
}
with tempfile.TemporaryDirectory() as folder:
    out = Destination(Path(WORLD.bcast(folder)))
    run_filter(find_case("fisher-kpp-sensors").changed(settings), WORLD, out, Memory())
