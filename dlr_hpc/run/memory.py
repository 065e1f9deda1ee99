"""Whether an ensemble will fit, found out before it is made."""

import os
from contextlib import suppress
from pathlib import Path

from dlr_hpc.errors import InputError
from dlr_hpc.models.protocol import Model
from dlr_hpc.run.problem import Problem
from dlr_hpc.stack import MPI

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def node_memory() -> float:
    """The bytes that this job may use on this node."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(float(Path(path).read_text()))
    with suppress(KeyError, ValueError):
        limits.append(float(os.environ["SLURM_MEM_PER_NODE"]) * 2**20)
    return min(limit for limit in limits if limit > 0)


def least_ensemble_bytes(problem: Problem) -> float:
    """A lower bound for this process: what is refused by it could not have run."""
    settings, layout = problem.case.filter, problem.model.layout
    if settings.rank == "full":
        # X, and its residual unless the model steps in place.
        copies = 1 if type(problem.model).advance is not Model.advance else 2
        return 8.0 * copies * layout.local_size * settings.particles
    rank = 1 if settings.rank == "auto" else settings.rank
    # V, K and the augmented basis, and the same on the particles' side.
    return 8.0 * 4 * (rank + 1) * (layout.local_size + settings.particles)


def require_memory(problem: Problem) -> None:
    """Collective."""
    node = problem.comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed, available = node.allreduce(least_ensemble_bytes(problem)), node_memory()
    node.Free()
    _, needed, available = problem.comm.allreduce((needed / available, needed, available), max)
    if needed > available:
        full = problem.case.filter.rank == "full"
        raise InputError(
            f"too little memory: the ensemble needs at least {needed / 1e9:.3g} GB on a node that "
            f"has {available / 1e9:.3g} GB. Use more nodes, a coarser mesh, or "
            + ('filter.rank = "auto".' if full else "a lower rank."),
            "filter.particles" if full else "filter.rank",
        )
