"""``dlr-hpc init``: a commented case that works as it is."""

import shlex
from pathlib import Path

from dlr_hpc.cases import built_in_cases
from dlr_hpc.errors import InputError

_TEMPLATES = Path(__file__).parents[1] / "templates"
_HEADER = """\
# Try it with `dlr-hpc check case.toml`, then run it with `dlr-hpc run case.toml`.
# Any key can be changed for one run, as in `--set filter.particles=500`.

seed = 0  # fixes every random draw
"""


def _template(name: str) -> str:
    return (_TEMPLATES / name).read_text(encoding="utf-8")


def _files(name: str) -> dict[str, str]:
    if built_in := built_in_cases().get(name):
        parts, others = [built_in.read_text(encoding="utf-8"), _template("built_in.toml")], {}
    else:
        parts = [_template("own.toml")]
        others = {"model.py": _template("model.py.in"), "mesh.geo": _template("mesh.geo")}
    return {"case.toml": "\n".join([_HEADER, *parts]), **others}


def write_starter(name: str, directory: Path | None) -> str:
    """Write the built-in case `name`, or else a model of one's own. Returns what to do next."""
    directory, files = directory or Path(name), _files(name)
    if taken := [file for file in files if (directory / file).exists()]:
        raise InputError(f"{directory / taken[0]} exists already. Name another directory.")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for file, text in files.items():
            (directory / file).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"cannot write to {directory}: {error.strerror}. Name another directory."
        ) from None
    case = shlex.quote(str(directory / "case.toml"))
    return f"Wrote {', '.join(files)} in {directory}. Next: dlr-hpc check {case}"
