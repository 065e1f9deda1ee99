import csv
import pickle
import re

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations import record as observation_file
from dlr_hpc.io.observations.files import MARKS, read_measurements
from dlr_hpc.io.observations.writer import WideWriter

SHAPES = {
    "wide": "time,a,µ\n0,1.5,-2.25\n0.5,,1234.5\n0.5,3e-05,\n2,1.125,\n",
    "long": "time,sensor,value\n0,a,1.5\n0,µ,-2.25\n0.5,a,3e-05\n0.5,µ,1234.5\n2,a,1.125\n",
    "points": "time,x,y,value\n0,0,1,1.5\n0,0.25,0,-2.25\n0.5,0,1,3e-05\n0.5,0.25,0,1234.5\n"
    "2,0,1,1.125\n",
}
ENTRIES = [(0, 0, 1.5), (0, 1, -2.25), (0.5, 0, 3e-5), (0.5, 1, 1234.5), (2, 0, 1.125)]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **columns):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return read_measurements(tmp_path / "data.csv", columns)

    return read


def entries(data):
    return list(zip(data.time.tolist(), data.sensor.tolist(), data.value.tolist(), strict=True))


def german(text):
    return text.replace(",", ";").replace(".", ",")


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def under_header(extra):
    return lambda text: text.replace("\n", "\n" + extra(text.partition("\n")[0]) + "\n", 1)


def with_na(text):
    return re.sub(r",(?=[,\n])", ",NA", text)


def quoted(text):
    return each_line(lambda line: '"' + line.replace(";", '","') + '"')(text)


FORMS = {
    "clean": lambda text: text,
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "no last line end": str.rstrip,
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": german,
    "sep line": lambda text: "sep=;\n" + german(text),
    "tabs": lambda text: text.replace(",", "\t"),
    "tabs and decimal commas": lambda text: german(text).replace(";", "\t"),
    "aligned with tabs": lambda text: with_na(text).replace(",", "\t\t").replace("\t\t", "\t", 1),
    "bars": lambda text: text.replace(",", " | "),
    "spaces": lambda text: with_na(text).replace(",", "   "),
    "NumPy header": lambda text: "# time in hours\n# " + with_na(text).replace(",", " "),
    "quoted decimal commas": lambda text: quoted(german(text)),
    "quoted rows": each_line(lambda line: f'"{line}"'),
    "stray spaces": each_line(lambda line: " " + line.replace(",", "\u00a0, ") + " "),
    "capitals": lambda text: re.sub(r"time|sensor|value|x|y|e-", lambda m: m[0].upper(), text),
    "unit in header": lambda text: text.replace("time", "Time (h)"),
    "line break in header": lambda text: text.replace("time", '"time\n[h]"'),
    "t for time": lambda text: text.replace("time", "t"),
    "row of units": under_header(lambda header: "h" + ",1/s" * header.count(",")),
    "header again": under_header(lambda header: header),
    "blank rows": lambda text: "\n,,\n" + text.replace("\n", "\n\n,,,\n"),
    "titles": lambda text: 'Time course, 5" dish\nTime,12:30\n3 wells used\n\n' + text,
    "footer": lambda text: text + "\nExported by the logger,,\n",
    "comments": lambda text: "# time,b\n" + text.replace("\n2,", "\n# 1,2,3\n2,"),
    "end comment": lambda text: text.replace("-2.25", "-2.25  # low, again"),
    "trailing columns": each_line(lambda line: line + ",,"),
    "remark beside": lambda text: text.replace("-2.25", "-2.25,,check this"),
    "column of remarks": lambda text: each_line(lambda line: line + ",checked")(text),
    "full-width digits": lambda text: text.replace("1.5", "１．５"),
    "row labels": lambda text: "," + text.rstrip().replace("\n", "\n7,"),
    "unicode minus": lambda text: text.replace("-", "−"),
    "Fortran exponent": lambda text: text.replace("3e-05", "3.0D-05"),
    "thousands": lambda text: text.replace("1234.5", '"1,234.5"'),
    "German thousands": lambda text: german(text).replace("1234", "1.234"),
    "French thousands": lambda text: german(text).replace("1234", "1\u202f234"),
    "reversed": lambda text: "\n".join(text.split("\n")[:1] + text.split("\n")[:0:-1]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", SHAPES)
def test_each_form_of_each_shape_gives_the_same_measurements(read, shape, form):
    data = read(FORMS[form](SHAPES[shape]))
    assert entries(data) == ENTRIES
    assert np.isnan(data.std).all()
    if shape == "points":
        assert data.names == ("x=0 y=1", "x=0.25 y=0")
        assert data.points.tolist() == [[0, 1], [0.25, 0]]
    else:
        assert (data.names, data.points) == (("a", "µ"), None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read, encoding):
    data = pickle.loads(pickle.dumps(read(german(SHAPES["long"]), encoding)))
    assert (data.names, entries(data)) == (("a", "µ"), ENTRIES)


def test_replicates_keep_their_own_noise_and_line(read):
    data = read("std,value,sensor,time\n0.3,5,#2,1\n\n0.1,6,#1,1\n0,NaN,#1,2\n0.2,7,#1,1\n")
    assert data.names == ("#1", "#2")
    assert entries(data) == [(1, 0, 6), (1, 0, 7), (1, 1, 5)]
    assert (data.std.tolist(), data.line.tolist()) == ([0.1, 0.2, 0.3], [4, 6, 2])


def test_all_that_is_passed_over_is_noted(read):
    data = read('Run 4\ntime,sensor,value,who\n0,a,1,"A\nB"\n#1,a,2,B\n2,a,#N/A,B\nThe end\n')
    assert entries(data) == [(0, 0, 1)]
    assert sorted(note.partition(", ")[2] for note in data.notes) == [
        "line 1: passed over text above the header.",
        "line 2: passed over the column 'who'.",
        "line 5: passed over a comment.",
        "line 6: passed over 1 missing value.",
        "line 7: passed over text under the table.",
    ]
    assert read(SHAPES["long"]).notes == ()


def test_chosen_headers_come_first_and_standard_ones_second(read):
    chosen = {"time": "Hour", "x": "pos", "value": "y"}
    data = read("time,HOUR,pos,y\nnoon,1,2,3\n", **chosen)
    assert (entries(data), data.points.tolist()) == ([(1, 0, 3)], [[2]])
    assert entries(read(SHAPES["wide"], **chosen)) == ENTRIES
    both = "time,sensor,x,value\n0,a,4,1\n"
    assert (read(both).names, read(both, x="x").names) == (("a",), ("x=4",))


def test_names_that_look_alike_are_one_sensor(read):
    assert read("time,sensor,value\n0,Süd 1,1\n1,Su\u0308d\u00a01 ,2\n").names == ("Süd 1",)


def test_a_late_change_of_decimal_mark_is_noticed(read):
    with pytest.raises(InputError, match=r"line 3, .* could be 1\.234 or 1234"):
        read("time;a\n0.5;1\n1;1.234\n" + "2;1\n" * 30000 + "3;0,5\n")


def test_a_chosen_noise_column_that_is_absent_is_noted(read):
    assert "no column is called 'sigma'" in read(SHAPES["long"], std="sigma").notes[0]


def test_small_shapes(read):
    assert read("time,x,y,z\n0,1,2,3\n").names == ("x", "y", "z")
    data = read("time,value,std\n0,1,2\n")
    assert (data.names, data.std.tolist()) == (("value",), [2])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("time;a\n0;1,234\n", [1.234]),
        ("time,a\n0,1.234\n", [1.234]),
        ("time\ta\n0\t1,234\n1\t0,125\n", [1.234, 0.125]),
        ("time\ta\n0\t1,234\n0.5\t12\n", [1234, 12]),
        ("time;a\n0;1.234\n1;1.000.000\n", [1234, 1e6]),
        ("time;a\n0,5;1.234\n", [1234]),
    ],
)
def test_the_whole_file_decides_the_decimal_mark(read, text, values):
    assert read(text).value.tolist() == values


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("hours,a\n0,1\n", 1, "observations.columns.time"),
        ("0,1\n1,2\n", 1, "needs a header"),
        ("time,a\n", 1, "no measurements"),
        ("time,a\n0,NA\n", 1, "no measurements"),
        ("time,a,a\n0,1,2\n", 1, "2 columns are called 'a'"),
        ("time,a,Time\n0,1,2\n", 1, "could both be the time"),
        ("time,sensor,reading\n0,a,1\n", 1, "observations.columns.value"),
        ("time,place,value\n0,1,1\n", 1, "observations.columns.sensor"),
        ("time,x,z,value\n0,1,1,1\n", 1, "no column is called 'y'"),
        ("0,1\ntime,a\n1,2\n", 1, "above the header"),
        ("time,,a\n0,1,2\n", 2, "no header"),
        ("time,a\n0,1\n,2\n", 3, "time is missing"),
        ("time,sensor,value\n0,,1\n", 2, "name is missing"),
        ("time,x,value\n0,NA,1\n", 2, "coordinate is missing"),
        ("time,x,value,std\n0,0,1,1\n1,0,1,0\n", 3, "std must be above 0"),
        ("time,x,value,std\n0,0,1,-1\n", 2, "std must be above 0"),
        ("time,x,value,std\n0,0,1,\n1,0,1,1\n", 2, "std is missing here"),
        ("time,a\n0,0.5\n1,-inf\n", 3, "not a finite number"),
        ("time,a\n0,0.5\n1,1e999\n", 3, "not a finite number"),
        ("time,a\n0,0.5\n1,1_0\n", 3, "not a number"),
        ("time,a\n0,5 mm\n1,2\n", 2, "column 'a': '5 mm' is not a number"),
        ("time,a\n0,1\nmean,1\n", 3, "'mean' is not a number"),
        ("time,a\n0,1\n#DIV/0!,1\n", 3, "'#DIV/0!' is not a number"),
        ("time,a\n0,1\n#####,1\n", 3, "'#####' is not a number"),
        ("time,a,b\n0,1,broken\n1,2,3\n", 2, "'broken' is not a number"),
        ("time,a,b\n0,1,<5\n", 2, "'<5' is not a number"),
        ("time,station,level\n0,a,1\n0,b,2\n", 1, "may name sensors"),
        ("time,a\n12:30,1\n", 2, "time of day"),
        ("time,a\n0,1\n2024-05-01,1\n", 3, "a date"),
        ("time,a,b\n0,1,2\n1,2", 3, "has 2 cells"),
        ("time,a\n0,1,5\n", 2, "decimal commas"),
        ("time,a,,\n0,1,5,\n", 2, "decimal commas"),
        ('time,x,value,note\n0,0,1,"\n1,0,2,\n2,0,3,"\n', 2, "quote"),
        ("time\ta\n0\t1,234\n", 2, "could be 1.234 or 1234"),
        ("time;a\n0;950\n1;1.200\n", 3, "could be 1.200 or 1200"),
    ],
)
def test_a_fault_is_named_with_its_line(read, text, line, words):
    with pytest.raises(InputError, match=rf"data.csv, line {line}\b.*{re.escape(words)}"):
        read(text)


def test_a_fault_far_down_has_the_right_line(read):
    with pytest.raises(InputError, match="line 30002, column 'a'"):
        read("time,a\n" + "0.5,1\n" * 30000 + "1,oops\n")


def test_limits_are_checked_before_any_row_is_read(read, monkeypatch, tmp_path):
    monkeypatch.setattr(observation_file, "CELL_LIMIT", 11)
    with pytest.raises(InputError, match="limit of 11 cells"):
        read("time,a,b,c\n0,1,2,3\n1,oops,2,3\n2,1,2,3\n")
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(observation_file.FILE_LIMIT + 1)
    with pytest.raises(InputError, match="limit of 250 MB"):
        read_measurements(tmp_path / "sparse.csv", {})


def test_the_scratch_assays_read_as_numpy_reads_them(public_data):
    columns = {"time": "time_h", "x": "x_um", "value": "density_per_um2"}
    for cells in (10000, 16000, 20000):
        path = public_data / "scratch_assay" / f"cells_{cells}.csv"
        data = read_measurements(path, columns)
        ours = np.column_stack([data.time, data.points[data.sensor], data.value])
        assert sorted(ours.tolist()) == sorted(
            np.loadtxt(path, delimiter=",", skiprows=1)[:, :3].tolist()
        )
        assert len(data.notes) == 1 and "'replicate'" in data.notes[0]


NUMBERS = st.floats(allow_nan=False, allow_infinity=False).filter(lambda x: x not in MARKS)
NAMES = st.text("a1 ,;|\t\"'=+-@#%(µ", min_size=1, max_size=5).map(str.strip).filter(bool)


@given(
    names=st.lists(NAMES, min_size=3, max_size=3, unique=True),
    rows=st.lists(st.tuples(*[NUMBERS] * 4), min_size=1, max_size=4, unique_by=lambda row: row[0]),
)
@example(names=["x", "Value", "time (s)"], rows=[(0, 1.234, 2, 3)])
@example(names=["=1+1", "'a", "b;=2;time"], rows=[(0, 1, 2, 3)])
def test_a_written_file_reads_back_exactly(tmp_path, names, rows):
    path = tmp_path / "written.csv"
    with WideWriter(path, names) as writer:
        for time, *values in rows:
            writer.write(np.float64(time), np.array(values))
    data = read_measurements(path, {})
    assert data.names == tuple(names)
    assert entries(data) == [(row[0], i, row[i + 1]) for row in sorted(rows) for i in range(3)]
    for delimiter in ",;\t":
        header = next(csv.reader(path.read_text("utf-8").split("\n")[:1], delimiter=delimiter))
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in header)


@given(
    shape=st.sampled_from(list(SHAPES)),
    edits=st.lists(st.tuples(st.integers(0, 80), st.text(',;.\t"#\n 1e(', max_size=2)), max_size=4),
)
def test_a_mangled_file_is_read_or_refused_but_never_crashes(read, shape, edits):
    text = SHAPES[shape]
    for position, insert in edits:
        text = text[:position] + insert + text[position + 1 :]
    try:
        data = read(text)
    except InputError as error:
        assert "data.csv" in str(error)
    else:
        assert np.isfinite(data.value).all() and (np.diff(data.time) >= 0).all()
