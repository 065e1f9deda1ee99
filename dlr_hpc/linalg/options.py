"""Our entries in PETSc's options database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from dlr_hpc.stack import PETSc

PREFIX = "dlr_"
_SOLVER_OPTIONS = ("ksp_", "pc_", "mg_", "mat_mumps_")


def kernels_allowed() -> bool:
    """Whether our kernels may stand in for PETSc's calls. ``-dlr_kernels false`` forbids it."""
    return PETSc.Options(PREFIX).getBool("kernels", True)


def chosen_solver_prefix() -> str | None:
    """The prefix under which the user has set solver options, which may be none; else None."""
    names = list(PETSc.Options().getAll())
    for prefix in (PREFIX, ""):
        if any(name.startswith(prefix + kind) for name in names for kind in _SOLVER_OPTIONS):
            return prefix
    return None


def chooses_preconditioner(prefix: str) -> bool:
    """Whether the user has named one of PETSc's preconditioners, or set an option of one."""
    kinds = tuple(prefix + kind for kind in _SOLVER_OPTIONS if kind != "ksp_")
    return any(name.startswith(kinds) for name in PETSc.Options().getAll())


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, str]) -> Iterator[None]:
    """Options that petsc4py has no call for, where the user has not set them, for one block."""
    options = PETSc.Options(prefix or None)
    ours = [name for name in defaults if name not in options]
    for name in ours:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in ours:
            del options[name]
