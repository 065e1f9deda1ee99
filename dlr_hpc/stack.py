"""MPI, PETSc and SLEPc, loaded in the order that they need.

Take them from here, and import this module before DOLFINx. Differences between versions of
DOLFINx live in ``models/fem/compat.py``, so that models without a mesh need not load it.
"""

import ctypes
import importlib
import importlib.util
import os

from threadpoolctl import threadpool_limits

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# One BLAS thread a process unless the user says otherwise: MPI already fills the cores.
if not any(name in os.environ for name in _THREAD_VARIABLES):
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    threadpool_limits(1)  # for libraries that the user's script loaded before us
# Scotch would partition a mesh differently each time, and so change a resumed run. The first
# setting alone does not stop that where a process may use several cores.
os.environ.setdefault("SCOTCH_DETERMINISTIC", "1")
os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")

# By default glibc hands every large array back to the system, and a step then spends a third of
# its time in page faults. These are M_MMAP_THRESHOLD at its maximum, and M_TRIM_THRESHOLD.
if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
    mallopt(-3, 32 * 2**20)
    mallopt(-1, 256 * 2**20)

if importlib.util.find_spec("dolfinx_solver"):
    importlib.import_module("dolfinx_solver")

from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

__all__ = [
    "MPI",
    "PETSc",
    "SLEPc",
    "keep_petsc_communicator",
    "library_versions",
    "release_free_memory",
]


def library_versions() -> dict[str, str]:
    """Of MPI, under its vendor's name, and of PETSc and SLEPc."""
    vendor, version = MPI.get_vendor()
    numbers = {vendor: version, "PETSc": PETSc.Sys.getVersion(), "SLEPc": SLEPc.Sys.getVersion()}
    return {name: ".".join(map(str, parts)) for name, parts in numbers.items()}


def release_free_memory() -> None:
    """Hand back what set-up has freed, which the thresholds above would keep."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


_KEPT = MPI.Comm.Create_keyval()
_petsc_communicators: list[PETSc.Comm] = []


def keep_petsc_communicator(comm: MPI.Comm) -> None:
    """Stop PETSc 3.18 from freeing its copy of `comm` along with its last object. Collective.

    Python may collect that object on one process only, and the next one made would then hang.
    """
    if PETSc.Sys.getVersion() < (3, 19) and not comm.Get_attr(_KEPT):
        comm.Set_attr(_KEPT, True)
        _petsc_communicators.append(PETSc.Comm(comm).duplicate())
