"""From the name of a case to its settings. Needs no MPI."""

from collections.abc import Sequence
from pathlib import Path

from dlr_hpc.cases import built_in_cases
from dlr_hpc.errors import InputError
from dlr_hpc.io.case.source import CaseSource, read_case
from dlr_hpc.io.text import suggest


def find_case(name: str, overrides: Sequence[str] = ()) -> CaseSource:
    """A built-in case, or else a case file."""
    built_in = built_in_cases()
    if name in built_in:
        return read_case(built_in[name], overrides, label=name)
    path = Path(name)
    folder = path.parent if path.suffix == ".py" else path
    if folder != path or path.is_dir():
        what = "a directory" if folder == path else "a model"
        remedy = (
            f"Did you mean {folder / 'case.toml'}?"
            if (folder / "case.toml").is_file()
            else 'Give a TOML file that has model.kind = "file.py:function"; `dlr-hpc init` '
            "writes one."
        )
        raise InputError(f"{name} is {what}, not a case file. {remedy}")
    if not path.suffix and not path.exists():
        raise InputError(
            f"'{name}' is neither a file nor a built-in case. {suggest(name, list(built_in))} "
            f"The built-in cases are {', '.join(built_in)}.".replace("  ", " ")
        )
    return read_case(path, overrides)
