"""Numbers as people and spreadsheets write them: decimal commas, digit groups, missing values."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dlr_hpc.errors import InputError

_MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "#n/a", "#nv", "null", "none", "-", "--"]
)
_INFINITE = ("inf", "infinity", "∞")
_PLAIN_SIGNS = str.maketrans("−–—‐‑’\u00a0\u2009\u202f", "-----'   ") | {
    0xFEE0 + code: code
    for code in range(0x21, 0x7F)  # Full-width forms.
}
_PLAIN = re.compile(r"[-+]?(?:\d+(?:(?P<mark>[.,])\d*)?|(?P<first>[.,])\d+)(?:[ed][-+]?\d+)?")
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<separator>[.,' ])\d{3}(?:(?P=separator)\d{3})*"
    r"(?:(?!(?P=separator))(?P<mark>[.,])\d*)?"
)
# 1,234 is about one in Berlin and about a thousand in London.
_TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_DATE_OR_CLOCK = re.compile(r"\d+:\d\d|\d+([-/.])\w+\1\d")
_OTHER_MARK = {".": ",", ",": "."}


def _tidy(cell: str) -> str:
    return cell.translate(_PLAIN_SIGNS).strip().lower()


def is_missing(cell: str) -> bool:
    return _tidy(cell) in _MISSING


def is_number(cell: str) -> bool:
    return _parse(_tidy(cell)) is not None


def has_leading_digit(cell: str) -> bool:
    return re.match(r'\s*"?[-+−]?[.,]?\d', cell) is not None


def is_remark(cell: str) -> bool:
    """Whether a cell holds words or a date, as opposed to a number, however mistyped."""
    text = _tidy(cell)
    if text in _MISSING or text.lstrip("+-") in _INFINITE:
        return False
    return bool(_DATE_OR_CLOCK.match(text) and not is_number(text)) or not re.match(
        r"[\W_]*\d", text
    )


def _parse(text: str) -> tuple[float, str | None] | None:
    """The value and the decimal mark that it shows. A lone mark is taken for a decimal one."""
    if plain := _PLAIN.fullmatch(text):
        return float(text.replace(",", ".").replace("d", "e")), plain["mark"] or plain["first"]
    grouped = _GROUPED.fullmatch(text)
    if grouped is None:
        return None
    separator = grouped["separator"]
    value = float(text.replace(separator, "").replace(",", "."))
    return value, grouped["mark"] or _OTHER_MARK.get(separator)


@dataclass(frozen=True)
class _Doubt:
    """`text` has a line for each cell from `index` on. The first has two readings."""

    values: np.ndarray
    index: int
    text: str
    locate: Callable[[int], str]


class NumberReader:
    """Converts the cells of one file, in blocks. The file as a whole decides what 1,234 means.

    Call `settle` after the last block: it may still correct the arrays that `read` returned.
    """

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._decimal_marks: set[str] = set()
        self._has_hundreds = False
        self._doubts: dict[str, list[_Doubt]] = {".": [], ",": []}

    def read(self, cells: Sequence[str], locate: Callable[[int], str]) -> np.ndarray:
        """The cells' values, NaN where missing. `locate` gives a cell's place, for messages."""
        values = np.empty(len(cells))
        if not self._read_quickly(cells, values, locate):
            for index, cell in enumerate(cells):
                values[index] = self._read_cell(cell, values, index, locate)
        for index in np.flatnonzero(np.isinf(values))[:1].tolist():
            raise InputError(
                f"{locate(index)}: {quote(cells[index])} is not a finite number. "
                "Correct it, or leave the cell empty if there was no reading."
            )
        return values

    def settle(self) -> list[str]:
        """Decide the cells that had two readings. Returns notes for the user."""
        notes = []
        for mark, doubts in self._doubts.items():
            if not doubts or self._decimal_marks == {mark}:
                continue
            place, first = doubts[0].locate(doubts[0].index), doubts[0].text.partition("\n")[0]
            small, large = first.replace(",", "."), first.replace(mark, "")
            if self._decimal_marks == {_OTHER_MARK[mark]}:
                for doubt in doubts:
                    for index, cell in enumerate(doubt.text.split("\n"), start=doubt.index):
                        if mark in cell:
                            doubt.values[index] = float(cell.replace(mark, ""))
                notes.append(
                    f"{place}: read {first} as {large}, and others like it, since the "
                    f"file's decimal mark is '{_OTHER_MARK[mark]}'."
                )
            elif self._decimal_marks or not self._is_usual_mark(mark):
                raise InputError(
                    f"{place}: {first} could be {small} or {large}, and the rest of the file "
                    "does not tell which. Save it with decimal points and no thousands separators."
                )
            elif self._delimiter == ";" and mark == ".":
                notes.append(f"{place}: took the point in {first} for a decimal point.")
        return notes

    def _is_usual_mark(self, mark: str) -> bool:
        if self._doubts[_OTHER_MARK[mark]]:
            return False
        if self._delimiter == ";":
            # Beside 950, and with no fraction in the file, 1.200 may well be twelve hundred.
            return mark == "," or not self._has_hundreds
        return mark == "."

    def _read_quickly(
        self, cells: Sequence[str], values: np.ndarray, locate: Callable[[int], str]
    ) -> bool:
        """Convert all cells at once, if they are plain and have one kind of mark."""
        text = "\n".join(cells)
        if " " in text or "\t" in text:
            text = "\n".join(cells := [cell.strip() for cell in cells])
        mark = "," if "," in text else "."
        if _OTHER_MARK[mark] in text or "_" in text or "a." in text or "A." in text:
            return False
        if not text.isascii() or text.count("\n") != len(cells) - 1:
            return False
        plain = text.replace(",", ".").split("\n") if mark == "," else cells
        try:
            values[:] = np.fromiter(map(float, plain), float, len(plain))
        except ValueError:
            try:
                values[:] = [math.nan if c.lower() in _MISSING else float(c) for c in plain]
            except ValueError:
                return False
        if mark in text and mark not in self._decimal_marks:
            other_fraction = re.search(rf"\{mark}(?!\d{{3}}(?:\n|$))", text)
            if other_fraction or re.search(rf"\n[-+]?(?:0\d*|\d{{4,}})?\{mark}", "\n" + text):
                self._decimal_marks.add(mark)
        if self._delimiter == ";" and not (self._decimal_marks or self._has_hundreds):
            self._has_hundreds = re.search(r"(?m)^[-+]?[1-9]\d\d$", text) is not None
        # Once the mark is known, one doubtful cell is enough to refuse the file if both turn up.
        known = mark in self._decimal_marks
        for match in (
            () if known and self._doubts[mark] else re.finditer(rf"\{mark}\d{{3}}\b", text)
        ):
            start = text.rfind("\n", 0, match.start()) + 1
            if _TWO_READINGS.fullmatch(text, start, match.end()):
                rest = text[start : match.end() if known else None]
                self._doubts[mark].append(_Doubt(values, text.count("\n", 0, start), rest, locate))
                break
        return True

    def _read_cell(
        self, cell: str, values: np.ndarray, index: int, locate: Callable[[int], str]
    ) -> float:
        text = _tidy(cell)
        if text in _MISSING:
            return math.nan
        if text.lstrip("+-") in _INFINITE:
            return math.inf
        parsed = _parse(text)
        if parsed is None and _DATE_OR_CLOCK.match(text):
            raise InputError(
                f"{locate(index)}: {quote(cell)} is a date or a time of day among numbers, or "
                "one of an unknown form. Write all as numbers, or all as in 2024-05-01 13:30."
            )
        if parsed is None:
            raise InputError(
                f"{locate(index)}: {quote(cell)} is not a number. Write a plain number without "
                "a unit, such as 0.25 or 2.5e-1; a missing value is an empty cell, NA or NaN."
            )
        value, mark = parsed
        if mark and _TWO_READINGS.fullmatch(text):
            self._doubts[mark].append(_Doubt(values, index, text, locate))
        elif mark:
            self._decimal_marks.add(mark)
        elif 100 <= abs(value) < 1000:
            self._has_hundreds = True
        return value


def quote(text: str, longest: int = 60) -> str:
    """A user's text for a message: short, and with control characters made visible."""
    text = text.strip()
    return repr(text if len(text) <= longest else text[: longest - 3] + "...")
