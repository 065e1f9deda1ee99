"""How long does a long record take to read, beside pandas, and how soon is a huge workbook refused?

    ./dev python benchmarks/reading.py [ROWS]

Times are CPU time, the least of three. pandas is told each file's layout and date format.
"""

import sys
import tempfile
import time
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.files import read_measurements

ISO = "%Y-%m-%d %H:%M:%S"
# The format of the dates, and the layout.
FORMS = {
    "ISO": (ISO, {}),
    "ISO, quoted as in TOA5": (ISO, {"quoting": 2}),
    "ISO with a zone": ("%Y-%m-%dT%H:%M:%S%z", {}),
    "day first, decimal commas": ("%d.%m.%Y %H:%M:%S", {"sep": ";", "decimal": ","}),
    "month first, AM and PM": ("%m/%d/%Y %I:%M:%S %p", {}),
}


def least_time(work):
    times = []
    for _ in range(3):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return result, min(times)


def compare(name, rows, folder):
    style, layout = FORMS[name]
    dates = pd.date_range("2024-01-01", periods=rows, freq="30s", tz="UTC")
    values = np.random.default_rng(0).normal(15, 5, (rows, 2)).round(3)
    frame = pd.DataFrame({"time": dates.strftime(style), "a": values[:, 0], "b": values[:, 1]})
    frame.to_csv(folder / "long.csv", index=False, **layout)
    frame[: rows // 10].to_csv(folder / "short.csv", index=False, **layout)
    layout = {key: value for key, value in layout.items() if key != "quoting"}
    rival = partial(pd.read_csv, parse_dates=["time"], date_format=style, **layout)
    frame, theirs = least_time(partial(rival, folder / "long.csv"))
    data, ours = least_time(partial(read_measurements, folder / "long.csv", {}))
    _, short = least_time(partial(read_measurements, folder / "short.csv", {}))
    seconds = (frame["time"] - frame["time"][0]).dt.total_seconds()
    if not (np.array_equal(data.time[::2], seconds) and np.array_equal(data.value, values.ravel())):
        sys.exit(f"{name}: the two readers disagree")
    print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} | {ours / short:.1f} |")


def refusal(path):
    try:
        read_measurements(path, {})
    except InputError as error:
        return error
    sys.exit(f"{path} was not refused")


with tempfile.TemporaryDirectory() as name:
    print("| dates | ours (s) | pandas (s) | ratio | over a tenth of the rows |")
    for form in FORMS:
        compare(form, int(sys.argv[1]) if sys.argv[1:] else 10**6, Path(name))
    with zipfile.ZipFile(huge := Path(name, "huge.xlsx"), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 200_000_000)
    error, seconds = least_time(partial(refusal, huge))
    print(f"{seconds:.4f} s: {error}")
