"""A known input of a model, from one column of a file."""

from dataclasses import replace

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.files import read_record
from dlr_hpc.io.observations.measurements import Measurements, combine
from dlr_hpc.io.observations.record import Record
from dlr_hpc.io.observations.selection import matching, one_series, only
from dlr_hpc.io.text import suggest
from dlr_hpc.settings import FileSettings, TimeSettings


def read_signal_file(file: FileSettings) -> Record:
    """Of the observations' `columns`, only that of the time bears on an input."""
    columns = {role: name for role, name in file.columns.items() if role == "time"}
    return read_record(replace(file, columns=columns, sensor=None, rows=None), bare=True)


def signal_of(record: Record, column: str | None, time: TimeSettings) -> Measurements:
    """One column, in order of time, on the model's clock. It may start before 0."""
    if record.points is not None or (column and not matching(record, [column])):
        hint = suggest(column or "", record.names) or f"It has: {', '.join(record.names[:8])}."
        raise InputError(f"{record.path}: no column is called {column!r}, for a signal. {hint}")
    name = one_series(record, column, "Name one, as in model.signal(file=..., column=...).")
    return combine([only(record, {name: name})], time)
