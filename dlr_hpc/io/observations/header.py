"""What the columns of an observation file mean, and how a sensor's name is kept from harm."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.number_format import quote
from dlr_hpc.io.text import tidy_name
from dlr_hpc.settings import COLUMN_ROLES

AXES = ("x", "y", "z")

_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])$|\s+/\s*\S+$")
# A spreadsheet that splits at ; or tabs would start a new cell there, quoted or not.
_BEFORE_FORMULA = re.compile(r"""(^|[;\t])(?=[\s"]*[-=+@'])""")
_GUARD = re.compile(r"(^|[;\t])'")


@dataclass(frozen=True)
class Columns:
    """Indices into the header.

    Attributes:
        values: one column in a long file, one for each sensor in a wide one.
        unused: the columns that are passed over.
    """

    time: int
    values: tuple[int, ...]
    sensor: int | None = None
    axes: tuple[int, ...] = ()
    std: int | None = None
    unused: tuple[int, ...] = ()

    @property
    def is_long(self) -> bool:
        return self.sensor is not None or bool(self.axes)


def guard_name(name: str) -> str:
    """A header that no spreadsheet runs as a formula, and no reader takes for a role."""
    if _role_of(name) in ("time", "sensor", "value"):
        return f"'{name}"
    return _BEFORE_FORMULA.sub(r"\1'", name)


def unguard_name(cell: str) -> str:
    return _GUARD.sub(r"\1", tidy_name(cell))


def _fold(cell: str) -> str:
    return " ".join(tidy_name(cell).split()).casefold()


def _role_of(cell: str) -> str:
    return _UNIT.sub("", _fold(cell[:200]))


def _matches(header: list[str], role: str, chosen: Mapping[str, str]) -> list[int]:
    """The columns with the header that the user chose for a role, else with the role's name."""
    wanted = chosen.get(role)
    if wanted is not None:
        exact = [index for index, cell in enumerate(header) if cell == wanted]
        if found := exact or [i for i, cell in enumerate(header) if _fold(cell) == _fold(wanted)]:
            return found
    taken = {_fold(name) for name in chosen.values()}
    return [
        index
        for index, cell in enumerate(header)
        if role in cell.lower() and _role_of(cell) == role and _fold(cell) not in taken
    ]


def find_time(header: list[str], chosen: Mapping[str, str]) -> int | None:
    if found := _matches(header, "time", chosen):
        return found[0]
    # Only in lower case: T is a temperature.
    return 0 if _UNIT.sub("", header[0][:200]) == "t" else None


def assign_columns(header: list[str], chosen: Mapping[str, str], place: str) -> Columns:
    """Tell the file's shape from its header. `place` starts each message."""
    found = {role: _matches(header, role, chosen) for role in COLUMN_ROLES}
    found["time"] = found["time"] or [0]
    by_choice = {
        role
        for role, name in chosen.items()
        if found[role] and _fold(header[found[role][0]]) == _fold(name)
    }
    if not found["value"] and not found["sensor"] and by_choice <= {"time"}:
        found = {"time": found["time"]}
    for role, indices in found.items():
        if len(indices) > 1:
            raise InputError(
                f"{place}: columns {indices[0] + 1} and {indices[1] + 1} could both be the "
                f"{role} column. Rename one, or name the right one in observations.columns.{role}."
            )
    column = {role: indices[0] for role, indices in found.items() if indices}
    if len(set(column.values())) < len(column):
        raise InputError(f"{place}: observations.columns gives one column two roles. Correct it.")
    if len(column) == 1:
        return _wide(header, column["time"], place)
    if "sensor" in column and ("sensor" in by_choice or not by_choice & set(AXES)):
        column = {role: index for role, index in column.items() if role not in AXES}
    else:
        column.pop("sensor", None)
    return _long(header, column, chosen, place)


def _wide(header: list[str], time: int, place: str) -> Columns:
    # pandas and R put their row labels first, under an empty header.
    unused = tuple(index for index, cell in enumerate(header) if not cell)
    values = tuple(index for index, cell in enumerate(header) if cell and index != time)
    if not values:
        raise InputError(f"{place}: there is only a time column. Add a column for each sensor.")
    name, count = Counter(unguard_name(header[index]) for index in values).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{place}: {count} columns are called {quote(name)}, which could be replicates or a "
            "slip. Give each sensor one column, and put replicates in rows with the same time."
        )
    return Columns(time, values, unused=unused)


def _long(
    header: list[str], column: dict[str, int], chosen: Mapping[str, str], place: str
) -> Columns:
    unused = tuple(index for index in range(len(header)) if index not in column.values())
    others = ", ".join(quote(header[index]) for index in unused[:10] if header[index])
    axes = [axis for axis in AXES if axis in column]

    def lacks(role: str, remedy: str = "") -> InputError:
        names = " or ".join(map(quote, dict.fromkeys([chosen.get(role, role), role])))
        return InputError(
            f"{place}: no column is called {names}{f'; the others are {others}' * bool(others)}. "
            f"Rename one, or give its header in observations.columns.{role}{remedy}."
        )

    if "value" not in column:
        raise lacks("value")
    for axis in AXES[: len(axes)]:
        if axis not in column:
            raise lacks(axis)
    if others and "sensor" not in column and not axes:
        raise lacks("sensor", " (or .x, if it is a coordinate)")
    return Columns(
        time=column["time"],
        values=(column["value"],),
        sensor=column.get("sensor"),
        axes=tuple(column[axis] for axis in axes),
        std=column.get("std"),
        unused=unused,
    )
