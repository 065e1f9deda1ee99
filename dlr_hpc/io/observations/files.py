"""Observation files: reads the wide and the two long shapes, and writes the wide one."""

import csv
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import Self

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.delimited import Table
from dlr_hpc.io.observations.header import (
    AXES,
    Columns,
    assign_columns,
    find_time,
    guard_name,
    unguard_name,
)
from dlr_hpc.io.observations.measurements import Measurements
from dlr_hpc.io.observations.number_format import (
    NumberReader,
    is_missing,
    is_number,
    is_remark,
    quote,
)
from dlr_hpc.io.text import MEGABYTE, read_text, tidy_name

FILE_LIMIT = 250 * MEGABYTE
CELL_LIMIT = 20_000_000
_CELLS_IN_A_BLOCK = 50_000


@dataclass(frozen=True)
class _Rows:
    """The table as it stands in the file. Each array has a row for each of its rows."""

    line: np.ndarray
    time: np.ndarray
    values: np.ndarray
    points: np.ndarray
    std: np.ndarray | None
    labels: list[str]


def read_measurements(path: Path, columns: Mapping[str, str]) -> Measurements:
    """Read a file of any of the three shapes.

    `columns` maps a role, such as "time", to a header. If the file lacks that header, the role's
    own name is looked for.
    """
    table = _open_table(Path(path), columns)
    place = f"{path}, line {table.header_line}"
    meaning = assign_columns(table.header, columns, place)
    if not meaning.is_long:
        meaning = _without_remarks(table, meaning)
    elif "std" in columns and meaning.std is None:
        table.notes.append(f"{place}: no column is called {quote(columns['std'])} or 'std'.")
    rows = _read_rows(table, meaning)
    present = ~np.isnan(rows.values)
    used = present.any(axis=1)
    if not used.any():
        raise InputError(f"{place}: there are no measurements under this header. Add some rows.")
    _check_rows(table, meaning, rows, used)
    _note_omissions(table, meaning, rows, present)

    row, sensor = np.nonzero(present)
    value, points = rows.values[present], None
    if meaning.axes:
        # Adding zero turns -0.0 into 0.0.
        points, sensor = np.unique(rows.points[row] + 0.0, axis=0, return_inverse=True)
        sensor, names = sensor.ravel(), [_point_name(point) for point in points.tolist()]
    elif meaning.sensor is not None:
        labels = [rows.labels[index] for index in row.tolist()]
        names = sorted(set(labels))
        number = {name: index for index, name in enumerate(names)}
        sensor = np.array([number[label] for label in labels])
    else:
        names = [unguard_name(table.header[index]) for index in meaning.values]
    moment = np.unique(rows.time, return_inverse=True)[1]
    order = np.argsort(moment[row] * len(names) + sensor, kind="stable")
    row = row[order]
    return Measurements(
        path=Path(path),
        names=tuple(names),
        points=points,
        time=rows.time[row],
        sensor=sensor[order],
        value=value[order],
        std=np.full(len(row), np.nan) if rows.std is None else rows.std[row],
        line=rows.line[row],
        notes=tuple(dict.fromkeys(table.notes)),
    )


def _open_table(path: Path, columns: Mapping[str, str]) -> Table:
    text = read_text(path, "observation file", FILE_LIMIT)
    _check_size(path, 2 * text.count("\n"))
    names = " or ".join(map(quote, dict.fromkeys([columns.get("time", "time"), "time"])))
    remedy = (
        f"It needs a header with a column called {names} and at least one more, as in "
        "time,sensor,value. For another name, set observations.columns.time."
    )
    table = Table(path, text, lambda cells: find_time(cells, columns), remedy)
    _check_size(path, table.row_bound * len(table.header))
    return table


def _check_size(path: Path, cells: int) -> None:
    if cells > CELL_LIMIT:
        raise InputError(
            f"{path}: the observation file has more than the limit of {CELL_LIMIT:,} cells. "
            "Keep fewer times or sensors, or average them."
        )


def _without_remarks(table: Table, meaning: Columns) -> Columns:
    """In a wide file, a column that holds words and never a number is not a sensor."""
    undecided = set(meaning.values)
    words: dict[int, set[tuple[str, str]]] = {}
    for _, cells in table.rows(name_column=None):
        for index in [index for index in undecided if not is_missing(cells[index])]:
            if is_remark(cells[index]):
                words.setdefault(index, set()).add((cells[meaning.time], cells[index]))
            else:
                undecided.remove(index)
        if not undecided:
            break
    remarks = undecided & set(words)
    for index in sorted(remarks):
        if len({time for time, _ in words[index]}) < len(words[index]):
            raise InputError(
                f"{table.path}, line {table.header_line}: the column {quote(table.header[index])} "
                "tells rows of one time apart, so it may name sensors. If so, set "
                "observations.columns.sensor and .value to the headers. If not, remove the column."
            )
    values = tuple(index for index in meaning.values if index not in remarks)
    if not values:
        return meaning
    return replace(meaning, values=values, unused=(*meaning.unused, *sorted(remarks)))


def _read_rows(table: Table, meaning: Columns) -> _Rows:
    """Convert block by block: as strings, the cells take ten times the memory."""
    std = () if meaning.std is None else (meaning.std,)
    numeric = (meaning.time, *meaning.values, *meaning.axes, *std)
    pick = itemgetter(*numeric)
    unnamed = [index for index in meaning.unused if index > 0 and not table.header[index]]
    reader = NumberReader(table.delimiter)
    blocks, labels = [np.empty(0)], list[str]()
    lines: list[int] = []

    def locator(first_row: int) -> Callable[[int], str]:
        def locate(index: int) -> str:
            row, column = divmod(index, len(numeric))
            name = quote(table.header[numeric[column]])
            return f"{table.path}, line {lines[first_row + row]}, column {name}"

        return locate

    source = table.rows(name_column=meaning.sensor)
    while block := list(itertools.islice(source, 1 + _CELLS_IN_A_BLOCK // len(table.header))):
        locate = locator(len(lines))
        lines += [line for line, _ in block]
        for (line, cells), index in itertools.product(block, unnamed):
            if is_number(cells[index]):
                raise InputError(
                    f"{table.path}, line {line}: column {index + 1} holds a number but has no "
                    "header. Name the column, or remove it."
                )
        if meaning.sensor is not None:
            labels += [tidy_name(cells[meaning.sensor]) for _, cells in block]
        blocks.append(reader.read([cell for _, cells in block for cell in pick(cells)], locate))
    table.notes += reader.settle()
    numbers = np.concatenate(blocks).reshape(-1, len(numeric))
    bounds = np.cumsum([1, len(meaning.values), len(meaning.axes)])
    time, values, points, noise = np.split(numbers, bounds, axis=1)
    stated = not np.isnan(noise).all()
    return _Rows(
        np.array(lines), time[:, 0], values, points, noise[:, 0] if stated else None, labels
    )


def _check_rows(table: Table, meaning: Columns, rows: _Rows, used: np.ndarray) -> None:
    fill = "Fill it in on every row that has a value"
    faults = [
        (np.isnan(rows.time), f"the time is missing. {fill}"),
        (np.isnan(rows.points).any(axis=1), f"a coordinate is missing. {fill}"),
    ]
    if meaning.sensor is not None:
        unnamed = np.array([not label for label in rows.labels])
        faults.append((unnamed, f"the sensor's name is missing. {fill}"))
    if rows.std is not None:
        faults += [
            (np.isnan(rows.std), f"std is missing here but given elsewhere. {fill}, or on none"),
            (rows.std <= 0, "std must be above 0. Give the standard deviation of the noise"),
        ]
    for faulty, message in faults:
        lines = rows.line[faulty & used]
        if len(lines):
            others = f" ({len(lines):,} rows in all)" if len(lines) > 1 else ""
            raise InputError(f"{table.path}, line {lines[0]}{others}: {message}.")


def _note_omissions(table: Table, meaning: Columns, rows: _Rows, present: np.ndarray) -> None:
    for index in meaning.unused:
        name = table.header[index]
        if name or index == 0:
            what = f"the column {quote(name)}" if name else "the first column, which has no header"
            table.note(what, [table.header_line])
    if missing := int((~present).sum()):
        what = f"{missing:,} missing value{'s' * (missing > 1)}"
        table.note(what, rows.line[~present.all(axis=1)].tolist())


def _point_name(point: list[float]) -> str:
    pairs = zip(AXES, point, strict=False)
    return " ".join(f"{axis}={coordinate!r}".removesuffix(".0") for axis, coordinate in pairs)


class WideWriter:
    """Streams a wide file that `read_measurements` reads back to the same names and values."""

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        self._path = Path(path)
        self._names = names

    def __enter__(self) -> Self:
        self._file = self._path.open("w", encoding="utf-8", newline="")
        header = ["time", *map(guard_name, self._names)]
        csv.writer(self._file, lineterminator="\n").writerow(header)
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def write(self, time: float, values: np.ndarray | Sequence[float]) -> None:
        """One row, with a value for each name. NaN stands for a missing one."""
        row = np.asarray(values, dtype=float)
        if row.shape != (len(self._names),):
            raise ValueError(f"expected {len(self._names)} values, got shape {row.shape}")
        self._file.write(",".join(map(repr, [float(time), *row.tolist()])) + "\n")
