import codecs

import numpy as np
import pytest

from dlr_hpc.errors import InputError
from dlr_hpc.io.text import read_number_table, read_text, suggest

TEXT = "Zeit;Dichte µm²\n0;1,5 €\n"


def saved(tmp_path, data):
    path = tmp_path / "data.txt"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return path


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding",
    [
        *("utf-8", "utf-8-sig", "cp1252"),
        *(f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")),
    ],
)
def test_every_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, line_end):
    path = saved(tmp_path, TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(path, "table", 1000) == TEXT


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"PK\x03\x04abc", "Export the sheet as CSV"),
        (b"\x1f\x8b\x08", "gzip"),
        (bytes(range(256)), "binary"),
        (codecs.BOM_UTF16_LE + b"a\x00b", "damaged"),
        (b"a" * 1001, "limit of 0.001 MB"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, data, words):
    with pytest.raises(InputError, match=words):
        read_text(saved(tmp_path, data), "table", 1000)


def test_a_windows_byte_does_not_garble_the_rest_of_a_utf8_file(tmp_path):
    assert read_text(saved(tmp_path, "Süd ".encode() + b"\xb5m"), "table", 1000) == "Süd µm"


def test_a_wrong_path_gets_a_hint(tmp_path):
    saved(tmp_path, "")
    with pytest.raises(InputError, match=r"table does not exist. Did you mean 'data.txt'\?"):
        read_text(tmp_path / "Data.text", "table", 1000)
    with pytest.raises(InputError, match="directory"):
        read_text(tmp_path, "table", 1000)


def test_suggestions():
    assert suggest("PARTICELS", ["rank", "particles"]) == "Did you mean 'particles'?"
    assert suggest("threshold", ["seed", "rank_threshold"]) == "Did you mean 'rank_threshold'?"
    assert suggest("colour", ["rank", "particles"]) == ""


@pytest.mark.parametrize(
    "text",
    [
        "0. 1.e-10\n0.5 -2.25\n",
        "  0\t1E-010\t\n\n.5\t−2.25",
        "Inflow, patient 12\n2024 run\ntime;flow\n0;1,0e-10;\n0,5;-2,25;\n;;\n",
        "0,0 1,0D-10\n0,5 -2,25\n",
        "# t, Q\n0,1e-10 # start\n0.5,-2.25\n",
        "% t, Q\n0 , 1e-10\n0.5, -2.25\n",
        '"t","Q"\n"0","1e-10"\n"0,5","-2,25"\n',
    ],
)
def test_number_tables(tmp_path, text):
    table = read_number_table(saved(tmp_path, text), "inflow")
    assert table.tolist() == [[0, 1e-10], [0.5, -2.25]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0 1\n1 2 3\n", "line 2: expected two numbers"),
        ("0 1x\n1 2\n", "line 1: '1x' is not a number"),
        ("0 NaN\n1 2\n", "line 1: expected two numbers"),
        ("0 1\n1 inf\n", "line 2: 'inf' is not a finite"),
        ("0 1\nend here\n", "line 2: 'end' is not a number"),
        ("0,5,1,5\n", "line 1: expected two numbers"),
        ("0 1,234\n", "could be 1.234 or 1234"),
        ("time flow\n", "no rows"),
    ],
)
def test_faulty_number_tables(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read_number_table(saved(tmp_path, text), "inflow")


def test_public_waveforms_read_as_numpy_reads_them(public_data):
    paths = sorted((public_data / "openbf").glob("*.dat"))
    assert paths
    for path in paths:
        assert np.array_equal(read_number_table(path, "inflow"), np.loadtxt(path))
