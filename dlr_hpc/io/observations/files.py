"""One observation file, of any kind and shape, into a `Record`."""

import datetime as dt
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations import netcdf
from dlr_hpc.io.observations.clock import with_start
from dlr_hpc.io.observations.dates import DateReader, Dates, is_date, local_dates, zone_called
from dlr_hpc.io.observations.delimited import Table
from dlr_hpc.io.observations.header import (
    Columns,
    assign_columns,
    find_position,
    find_time,
    unguard_name,
)
from dlr_hpc.io.observations.measurements import Measurements, combine
from dlr_hpc.io.observations.number_format import (
    NumberReader,
    is_missing,
    is_number,
    is_remark,
    quote,
)
from dlr_hpc.io.observations.record import FILE_LIMIT, Record, check_size, passed_over, point_names
from dlr_hpc.io.observations.selection import one_series, only
from dlr_hpc.io.observations.workbook import sheet_text
from dlr_hpc.io.text import as_text, is_unicode, read_bytes, tidy_name
from dlr_hpc.settings import FileSettings, TimeSettings

# What loggers and archives write for no reading.
MARKS = (-888.88, -999.0, -999.9, -999.99, -6999.0, -7999.0, -9999.0, -9999.9, -99999.0)
_EPOCHS = {"unix": ("1970-01-01", 1.0), "spreadsheet": ("1899-12-30", 86400.0)}


def read_measurements(path: Path, columns: Mapping[str, str]) -> Measurements:
    """All of one file, with dates as seconds since the first. `columns` maps roles to headers."""
    file = FileSettings(path=Path(path), columns=columns)
    records = [read_record(file)]
    return combine(records, with_start(TimeSettings(unit="s"), records, file))


def read_record(file: FileSettings, bare: bool = False) -> Record:
    """If `bare`, or the file is one sensor's, then two columns need no header."""
    path, what = file.label, "observation file"
    if file.path is None and file.data is None:
        raise InputError("each table in it needs a path.", "observations.file")
    data = read_bytes(path, what, FILE_LIMIT) if file.data is None else file.data
    if data.startswith(netcdf.SIGNATURES):
        record = netcdf.read_netcdf(path, data, file)
    elif data.startswith(b"PK\x03\x04"):
        text, notes = sheet_text(path, data, file.sheet)
        try:
            record = _read_table(path, text, file, bare)
        except InputError as error:
            raise InputError(" ".join([str(error), *notes]), error.key) from None
        record = replace(record, notes=(*notes, *record.notes))
    else:
        record = _read_table(path, as_text(data, path, what, file.encoding), file, bare)
        if not (file.encoding or "".join(record.names).isascii() or is_unicode(data)):
            record = replace(record, guessed_encoding=True)
    record = _without_marks(_with_epoch(record, file), file)
    if file.sensor is None:
        return record
    if record.is_long or record.points is not None:
        raise InputError(f"{path} has names or positions of its own. Remove its key 'sensor'.")
    name = one_series(record, file.sensor, 'Name one, as in columns = {value = "…"}.')
    others = [quote(other) for other in record.names if other != name]
    note = f"{path}: read {quote(name)} as {file.sensor!r}, and passed over {', '.join(others)}."
    return replace(only(record, {name: file.sensor}), notes=record.notes + (note,) * bool(others))


def _read_table(path: Path, text: str, file: FileSettings, bare: bool) -> Record:
    table = _open_table(path, text, file, bare or file.sensor is not None)
    place, columns = f"{path}, line {table.header_line}", file.columns
    if file.rows == "positions" or (table.is_matrix and not file.rows):
        return _read_matrix(table, file)
    meaning = assign_columns(table.header, table.first_row(), table.key, file, place)
    if meaning.is_long and "std" in columns and meaning.std is None:
        table.notes.append(f"{place}: no column is called {quote(columns['std'])} or 'std'.")
    rows = _Rows(table, meaning, file)
    used = ~np.isnan(rows.values).all(axis=1)
    if not used.any():
        for fault in rows.faults.values():
            raise InputError(fault)
        raise InputError(f"{place}: there are no measurements under this header. Add some rows.")
    names, points, sensor = _sensors(table, meaning, rows, used)
    time = rows.times(sensor[:, 0] if meaning.is_long else np.zeros(len(used)))
    _check_rows(table, meaning, rows, time, used)
    kept = _without_remarks(table, meaning, rows, time)
    if not meaning.is_long:
        names, sensor = tuple(names[j] for j in kept), np.arange(len(kept))
    faults = {unguard_name(table.header[index]): fault for index, fault in rows.faults.items()}
    for name in (
        {name for name in names if names.count(name) > 1} if len(set(names)) < len(names) else ()
    ):
        faults[name] = (
            f"{place}: {names.count(name)} columns are called {quote(name)}, which could be "
            "replicates or a slip. Give each sensor one column, and put replicates in rows with "
            "the same time."
        )
    units = {unguard_name(table.header[index]): table.unit(index) for index in meaning.values}
    record = Record(
        path,
        names,
        points,
        rows.values if len(kept) == len(meaning.values) else rows.values[:, kept],
        replace(time, moments=time.moments[:, None]) if isinstance(time, Dates) else time[:, None],
        sensor,
        rows.std,
        rows.line[:, None],
        clock=" and ".join(_called(table, index) for index in meaning.time),
        notes=tuple(table.notes),
        stated_unit=None if isinstance(time, Dates) else table.unit(meaning.time[0]),
        time_unit=None if isinstance(time, Dates) else file.time_unit,
        units={name: unit for name, unit in units.items() if unit},
        faults=faults,
        is_long=meaning.sensor is not None,
    )
    return at_positions(record) if file.rows == "times" else record


def _open_table(path: Path, text: str, file: FileSettings, bare: bool) -> Table:
    check_size(path, 2 * text.count("\n"))
    chosen = file.columns.get("time", "time")
    remedy = (
        f"It needs a header with a column called {' or '.join(map(quote, {chosen: 0, 'time': 0}))} "
        "and at least one more, as in time,sensor,value. For another name, set "
        "observations.columns.time. Two bare columns need their sensor, as in observations.file = "
        '{path = "…", sensor = "…"}, and a bare matrix needs observations.rows.'
    )
    table = Table(
        path,
        text,
        lambda cells: find_time(cells, file.columns),
        lambda cells: bool(file.rows) or find_position(cells, file.columns) == 0,
        int(chosen) - 1 if re.fullmatch(r"[1-9]\d{0,5}", chosen) else 0 if bare else None,
        remedy,
    )
    check_size(path, table.row_bound * len(table.header))
    return table


def _called(table: Table, index: int) -> str:
    name = table.header[index]
    return quote(name) if name and table.has_header else f"column {index + 1}"


class _Rows:
    """The table as it stands in the file, converted block by block: as strings, the cells take
    ten times the memory. Each array has a row for each of its rows.

    Attributes:
        faults: why a column of a wide table is not all numbers.
        words: the cells of those that have held no number.
    """

    def __init__(self, table: Table, meaning: Columns, file: FileSettings) -> None:
        self._table, self._meaning, self._file = table, meaning, file
        self.numbers = NumberReader(table.delimiter)
        self._marks = {mark for mark in file.missing or () if isinstance(mark, str)}
        self._lines: list[int] = []
        self._dates = DateReader(file, self._locator(meaning.time[0], 0)) if meaning.dated else None
        self.labels: list[str] = []
        self.faults: dict[int, str] = {}
        self.words: dict[int, list[str]] = {}
        time = () if meaning.dated else meaning.time
        optional = [index for index in (meaning.std, meaning.milliseconds) if index is not None]
        self._blocks: dict[int, list[np.ndarray]] = {
            index: [np.empty(0)] for index in (*time, *meaning.values, *meaning.axes, *optional)
        }
        for lines, cells in table.blocks(name_column=meaning.sensor):
            self._read_block(lines, cells)
        table.notes += self.numbers.settle()
        self.line = np.array(self._lines)
        self.values, self.points = self._columns(meaning.values), self._columns(meaning.axes)
        self.std = np.array(np.nan) if meaning.std is None else self._columns((meaning.std,))

    def _columns(self, indices: tuple[int, ...]) -> np.ndarray:
        columns = np.empty((len(self._lines), len(indices)))
        for column, index in zip(columns.T, indices, strict=True):
            np.concatenate(self._blocks.pop(index), out=column)
        return columns

    def _locator(self, index: int, first_row: int) -> Callable[[int], str]:
        table = self._table
        column = (
            quote(table.header[index]) if table.header[index] and table.has_header else index + 1
        )
        return lambda row: f"{table.path}, line {self._lines[first_row + row]}, column {column}"

    def _read_block(self, lines: list[int], cells: list[str]) -> None:
        meaning, header, first = self._meaning, self._table.header, len(self._lines)
        self._lines += lines
        for index in (index for index in meaning.unused if index > 0 and not header[index]):
            for line, cell in zip(lines, cells[index :: len(header)], strict=True):
                if is_number(cell):
                    raise InputError(
                        f"{self._table.path}, line {line}: column {index + 1} holds a number but "
                        "has no header. Name the column, or remove it."
                    )
        if meaning.sensor is not None:
            self.labels += map(tidy_name, cells[meaning.sensor :: len(header)])
        if self._dates:
            parts = [cells[index :: len(header)] for index in meaning.time]
            self._dates.read(
                list(map(" ".join, zip(*parts, strict=True))) if parts[1:] else parts[0]
            )
        for index, blocks in self._blocks.items():
            column = cells[index :: len(header)]
            if self._marks:
                column = ["" if cell.strip() in self._marks else cell for cell in column]
            if index not in self.faults:
                try:
                    blocks.append(self.numbers.read(column, self._locator(index, first)))
                    continue
                except InputError as error:
                    if meaning.is_long or index not in meaning.values:
                        raise
                    self.faults[index] = str(error)
                    if np.isnan(np.concatenate(blocks)).all():
                        self.words[index] = [""] * first
            blocks.append(np.full(len(column), np.nan))
            if index in self.words and all(is_missing(c) or is_remark(c) for c in set(column)):
                self.words[index] += column
            else:
                self.words.pop(index, None)

    def times(self, series: np.ndarray) -> np.ndarray | Dates:
        if self._dates is None:
            return self._columns(self._meaning.time)[:, 0]
        headers = " ".join(self._table.header[index] for index in self._meaning.time)
        stated = re.search(r"\b(?:GMT|UTC)(?: ?[-+]\d\d?(?::?\d\d)?)?\b", headers)
        name = self._file.timezone or (stated and stated[0])
        dates = self._dates.finish(series, zone_called(name) if name else None)
        if (index := self._meaning.milliseconds) is None:
            return dates
        extra = np.nan_to_num(1000 * self._columns((index,))[:, 0]).astype("timedelta64[us]")
        return replace(dates, moments=dates.moments + extra)


def _sensors(
    table: Table, meaning: Columns, rows: _Rows, used: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray | None, np.ndarray]:
    """Their names, their points, and each value's index into those."""
    sensor = np.zeros((len(used), 1), int)
    if meaning.axes:
        # Adding zero turns -0.0 into 0.0.
        points, index = np.unique(rows.points[used] + 0.0, axis=0, return_inverse=True)
        sensor[used, 0] = index.ravel()
        return point_names(points), points, sensor
    if meaning.sensor is None:
        return tuple(unguard_name(table.header[index]) for index in meaning.values), None, sensor
    names = sorted({label for label, kept in zip(rows.labels, used.tolist(), strict=True) if kept})
    number = {name: index for index, name in enumerate(names)}
    sensor[:, 0] = [number.get(label, 0) for label in rows.labels]
    return tuple(names), None, sensor


def _check_rows(
    table: Table, meaning: Columns, rows: _Rows, time: np.ndarray | Dates, used: np.ndarray
) -> None:
    fill = "Fill it in on every row that has a value"
    faults = [
        (
            np.isnan(time.moments if isinstance(time, Dates) else time),
            f"the time is missing. {fill}",
        ),
        (np.isnan(rows.points).any(axis=1), f"a coordinate is missing. {fill}"),
    ]
    if meaning.sensor is not None:
        unnamed = np.array([not label for label in rows.labels])
        faults.append((unnamed, f"the sensor's name is missing. {fill}"))
    if not np.isnan(rows.std).all():
        std = rows.std[:, 0]
        faults += [
            (np.isnan(std), f"std is missing here but given elsewhere. {fill}, or on none"),
            (std <= 0, "std must be above 0. Give the standard deviation of the noise"),
        ]
    for faulty, message in faults:
        lines = rows.line[faulty & used]
        if len(lines):
            others = f" ({len(lines):,} rows in all)" if len(lines) > 1 else ""
            raise InputError(f"{table.path}, line {lines[0]}{others}: {message}.")


def _without_remarks(
    table: Table, meaning: Columns, rows: _Rows, time: np.ndarray | Dates
) -> list[int]:
    """Which of the value columns remain: one that holds words and never a number is no sensor."""
    for index, words in rows.words.items():
        moments = (time.moments if isinstance(time, Dates) else time).view(np.int64).tolist()
        blank = set(filter(is_missing, set(words)))
        said = {pair for pair in zip(moments, words, strict=True) if pair[1] not in blank}
        if len({moment for moment, _ in said}) < len(said):
            raise InputError(
                f"{table.path}, line {table.header_line}: the column {quote(table.header[index])} "
                "tells rows of one time apart, so it may name sensors. If so, set "
                "observations.columns.sensor and .value to the headers. If not, remove the column."
            )
        del rows.faults[index]
    for index in (*meaning.unused, *rows.words):
        name = table.header[index]
        if name or index == 0:
            what = f"the column {quote(name)}" if name else "the first column, which has no header"
            table.note(what, [table.header_line])
    return [j for j, index in enumerate(meaning.values) if index not in rows.words]


def _read_matrix(table: Table, file: FileSettings) -> Record:
    """A row for each position, and a column for each time."""
    meaning = Columns(time=(), values=tuple(range(1, len(table.header))), axes=(0,))
    rows, heads = _Rows(table, meaning, file), table.header[1:]

    def locate(index: int) -> str:
        return f"{table.path}, line {table.header_line}, column {index + 2}"

    time: np.ndarray | Dates
    if is_date(heads[0]):
        (reader := DateReader(file, locate)).read(heads)
        zone = zone_called(file.timezone) if file.timezone else None
        time = reader.finish(np.zeros(len(heads)), zone)
    else:
        time = rows.numbers.read(heads, locate)
        table.notes += rows.numbers.settle()
    for index in np.flatnonzero(np.isnan(time.moments if isinstance(time, Dates) else time))[:1]:
        raise InputError(f"{locate(index)}: the time is missing. Fill it in.")
    used = ~np.isnan(rows.values).all(axis=1)
    if not used.any():
        raise InputError(f"{locate(0)}: there are no measurements under this header.")
    _check_rows(table, meaning, rows, np.zeros(len(used)), used)
    names, points, sensor = _sensors(table, meaning, rows, used)
    return Record(
        table.path,
        names,
        points,
        rows.values,
        time,
        sensor,
        rows.std,
        rows.line[:, None],
        clock=f"line {table.header_line}",
        notes=tuple(table.notes),
        time_unit=None if isinstance(time, Dates) else file.time_unit,
    )


def at_positions(record: Record) -> Record:
    """A wide record whose headers are positions on a line."""

    def locate(index: int) -> str:
        return f"{record.path}, in the header"

    reader = NumberReader(",")
    x = reader.read([name.removeprefix("x=") for name in record.names], locate)
    notes = (*record.notes, *reader.settle(), f"{record.path}: took the headers for positions x.")
    if np.isnan(x).any() or record.is_long:
        raise InputError(f"{locate(0)}: a position is missing. Give each column one.")
    points, sensor = np.unique(x[:, None] + 0.0, axis=0, return_inverse=True)
    return replace(
        record, names=point_names(points), points=points, sensor=sensor.ravel(), notes=notes
    )


def _with_epoch(record: Record, file: FileSettings) -> Record:
    """Unix seconds and a spreadsheet's day numbers are dates."""
    if record.time_unit not in _EPOCHS or isinstance(record.time, Dates):
        return record
    epoch, seconds = _EPOCHS[record.time_unit]
    if np.nanmax(abs(record.time)) * seconds > 1e10:
        raise InputError(
            f"{record.path}: as {record.time_unit} times, these are centuries away. Correct "
            "observations.time_unit."
        )
    since = np.round(record.time * seconds * 1000).astype("timedelta64[ms]")
    moments = np.datetime64(epoch, "us") + since
    zone = zone_called(file.timezone) if file.timezone else None
    if record.time_unit == "unix":
        return replace(record, time=Dates(moments, zone or dt.UTC))
    series = (
        record.sensor.ravel() if record.sensor.shape == moments.shape else np.zeros(moments.size)
    )
    local = local_dates(moments.ravel(), series, zone, lambda row: f"{record.path}, row {row + 1}")
    return replace(record, time=Dates(local.moments.reshape(moments.shape), zone))


def _without_marks(record: Record, file: FileSettings) -> Record:
    """A usual mark for no reading is one only if no reading in its column comes near it."""
    given = [mark for mark in file.missing or () if not isinstance(mark, str)]
    values = record.values
    if file.missing is None and not (values <= max(MARKS)).any():
        return record
    marked = np.isin(values, MARKS if file.missing is None else given)
    notes = []
    if file.missing is None:
        least = np.where(marked | np.isnan(values), np.inf, values).min(axis=0)
        doubtful = marked & (least < values / 2)
        for row, column in np.argwhere(doubtful)[:1].tolist():
            notes.append(
                f"{record.path}, line {record.line[row, 0]}: took {values[row, column]:g} for a "
                "reading. If it marks a missing one, list it in observations.missing."
            )
        marked &= ~doubtful
    for mark in np.unique(values[marked]).tolist():
        lines = record.line[(marked & (values == mark)).any(axis=1), 0].tolist()
        notes.append(passed_over(record.path, f"{mark:g}, as a mark for no reading", lines))
    return replace(record, values=np.where(marked, np.nan, values), notes=(*record.notes, *notes))
