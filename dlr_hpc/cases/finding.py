"""From the name of a case to its settings. Needs no MPI."""

from collections.abc import Sequence
from pathlib import Path

from dlr_hpc.cases import built_in_cases
from dlr_hpc.errors import InputError
from dlr_hpc.io.case import CaseSource, read_case
from dlr_hpc.io.text import suggest


def find_case(name: str, overrides: Sequence[str] = ()) -> CaseSource:
    """A built-in case, or else a case file."""
    built_in = built_in_cases()
    if name in built_in:
        return read_case(built_in[name], overrides, label=name)
    if not Path(name).suffix and not Path(name).exists():
        raise InputError(
            f"'{name}' is neither a file nor a built-in case. {suggest(name, list(built_in))} "
            f"The built-in cases are {', '.join(built_in)}.".replace("  ", " ")
        )
    return read_case(Path(name), overrides)
