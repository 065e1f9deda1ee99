"""Text files as people save them, in any common encoding and with any line ending."""

import codecs
import csv
import difflib
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.number_format import NumberReader, is_missing, is_number, quote

MEGABYTE = 10**6
NUMBER_TABLE_LIMIT = 20 * MEGABYTE

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet workbook or a zip archive. Export the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel or Word document. Save it as .xlsx, CSV or plain text",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\x89HDF": "an HDF5 or NetCDF file. Export it as text",
    b"%PDF-": "a PDF document. Give a plain text file",
    b"{\\rtf": "rich text. Save it as plain text",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CODE_PAGES = (
    *(f"cp{page}" for page in (1250, 1251, *range(1253, 1259), 437, 850, 852, 866, 874)),
    *("cp932", "gbk", "cp949", "cp950", "mac-roman", "koi8-r", "iso8859-2", "euc-jp"),
)
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"


def read_text(path: Path, what: str, limit_bytes: int) -> str:
    """A file's text, with ``\\n`` line ends. `what` names it in messages, as in "case file"."""
    return as_text(read_bytes(Path(path), what, limit_bytes), path, what)


def as_text(data: bytes, path: Path, what: str, encoding: str | None = None) -> str:
    for signature, description in _NOT_TEXT.items():
        if data.startswith(signature):
            raise InputError(f"{path}: the {what} is {description}.")
    try:
        text = (data.decode(encoding) if encoding else _decode(data)).rstrip("\x00\x1a")
    except (LookupError, ValueError) as error:
        raise InputError(
            f"{path}: cannot read the {what} as {encoding}: {error}. Correct observations.encoding."
        ) from None
    if "\x00" in text or _CONTROL_CHARACTER.search(text, 0, 65536):
        raise InputError(f"{path}: the {what} is binary or damaged. Save it as plain UTF-8 text.")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    if "\r" in text:
        # Python's csv module writes CR CR LF on Windows unless it is told otherwise.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def read_bytes(path: Path, what: str, limit_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit_bytes
            data = b"" if too_large else file.read(limit_bytes + 1)
    except (FileNotFoundError, NotADirectoryError):
        hint = suggest(path.name, _neighbours(path)) or "Check the path."
        raise InputError(f"{path}: the {what} does not exist. {hint}") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a directory. Name the {what} itself.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read the {what}: {reason}.") from None
    if too_large or len(data) > limit_bytes:
        raise InputError(
            f"{path}: the {what} is larger than the limit of {limit_bytes / MEGABYTE:g} MB. "
            "Check that it is the right file, or make it smaller."
        )
    return data


def _neighbours(path: Path) -> list[str]:
    try:
        return [name for name in os.listdir(path.parent)[:2000] if name != path.name]
    except OSError:
        return []


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return _decode_wide(data, encoding)
    if wide := _wide_encoding(data[:4096].rstrip(b"\x00")):
        return _decode_wide(data, wide)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Byte by byte, since a UTF-8 file may have been edited in a Windows code page.
        return data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)


def is_unicode(data: bytes) -> bool:
    """Whether the encoding is known, as opposed to taken for Windows-1252."""
    if data.startswith(tuple(_BYTE_ORDER_MARKS)) or b"\x00" in data[:4096].rstrip(b"\x00"):
        return True
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def in_other_code_pages(name: str) -> list[str]:
    """What a name that was taken for Windows-1252 may have been."""
    if name.isascii():
        return []
    escapes = {ord(character): escape for escape, character in _WINDOWS_1252.items()}
    data = name.translate(escapes).encode("utf-8", "surrogateescape")
    return [tidy_name(data.decode(page, "replace")) for page in _CODE_PAGES]


def _decode_wide(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return "\x00damaged"


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32 with no mark, known by where the zero bytes of ASCII characters fall."""
    if b"\x00" not in start:
        return None
    zeros = [start[offset::4].count(0) > len(start[offset::4]) / 2 for offset in range(4)]
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def tidy_name(name: str) -> str:
    """Make names that look alike equal: no outer or no-break spaces, and one form of accents."""
    name = name.strip()
    if name.isascii():
        return name
    return unicodedata.normalize("NFC", re.sub("[\u00a0\u202f]", " ", name))


def suggest(word: str, choices: Iterable[str]) -> str:
    """``Did you mean 'x'?`` for the nearest choice, or "" if none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    folded = word.casefold()[:200]
    nearest = difflib.get_close_matches(folded, by_folded, n=1) or [
        choice
        for choice in by_folded
        if min(len(choice), len(folded)) >= 3 and (folded in choice or choice in folded)
    ]
    return f"Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def read_number_table(path: Path, what: str) -> np.ndarray:
    """A table of two columns of finite numbers, (rows, 2), in the file's order.

    Titles and headers above the numbers, blank lines and comments are passed over.
    """
    cells: list[str] = []
    lines: list[int] = []
    text = read_text(path, what, NUMBER_TABLE_LIMIT)
    for number, line in enumerate(text.split("\n"), start=1):
        row = _split_pair(line)
        if not row or (not cells and _is_heading(row)):
            continue
        if len(row) != 2 or any(map(is_missing, row)):
            raise InputError(
                f"{path}, line {number}: expected two numbers, found {quote(line)}. "
                "Separate the two with a space, a tab or a semicolon."
            )
        cells += row
        lines.append(number)
    if not cells:
        raise InputError(f"{path}: the {what} has no rows of numbers. It needs two on each line.")
    reader = NumberReader(";" if ";" in text else " ")
    values = reader.read(cells, lambda index: f"{path}, line {lines[index // 2]}")
    reader.settle()
    return values.reshape(-1, 2)


def _split_pair(line: str) -> list[str]:
    line = re.split(r"#|//|^\s*[%!]", line[:1000], maxsplit=1)[0].strip(" \t\u00a0,;")
    if ";" in line or "\t" in line:
        row = re.split(r"[;\t]+", line.replace(",\t", "\t"))
    elif '"' in line and " " not in line:
        row = next(csv.reader([line]))
    else:
        row = re.split(r"\s*,\s+|\s+,?", line)
        if len(row) == 1:
            row = line.split(",")
    row = [cell.strip().strip("\"'") for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def _is_heading(row: list[str]) -> bool:
    """A first row with a slip in it must be refused, not passed over as a title."""
    if not is_number(row[0]):
        return True
    return any(cell[:1].isalpha() and not is_missing(cell) for cell in row[1:])
