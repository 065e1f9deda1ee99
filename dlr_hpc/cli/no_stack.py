"""What to say when the package is installed and its stack is not. Needs no MPI."""

_PARTS = ("mpi4py", "petsc4py", "slepc4py", "dolfinx", "ufl", "basix")
_ADVICE = """\
{name} is not installed, and dlr-hpc needs DOLFINx, petsc4py, slepc4py and mpi4py.
On a cluster, load your site's FEniCSx. On Linux x86-64 with Python 3.12 or newer, run
    pip install "dlr-hpc[stack]"
In a checkout, ./dev installs everything."""


def advice(error: BaseException) -> str | None:
    """How to get the stack, if that is what `error` is about."""
    # The wheels wrap a missing mpi4py in an ImportError of their own.
    for cause in (error, error.__cause__ or error.__context__):
        if isinstance(cause, ModuleNotFoundError) and cause.name in _PARTS:
            return _ADVICE.format(name=cause.name)
    return None
