"""A delimited text table: its header, found among titles and comments, and its rows."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.number_format import has_leading_digit, is_missing, is_number, quote

# A space stands for any run of white space.
_DELIMITERS = (";", ",", "\t", "|", " ")
_DELIMITER_NAMES = dict(zip(_DELIMITERS, ("';'", "','", "tabs", "'|'", "spaces"), strict=True))
# What a spreadsheet shows for a failed formula or a narrow column is a cell, not a comment.
_HASH = r"(?!#N/A|#NV\b|#[A-Z/0]+[!?]|#{3,}[,;\t]+-?\d)#+"
_COMMENT = re.compile(rf"\s*\"?(?:{_HASH}|%|//)\s*")
_END_COMMENT = re.compile(rf"\s{_HASH}.*")
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"|(\S+(?:\s+[(\[][^()\[\]]*[)\]])?)')
_ONE_QUOTED_CELL = re.compile(r'"[^"]*(?:""[^"]*)*"')
_BLANK = ' \t\u00a0,;|"\x0c'
_HEADER_SEARCH_LINES = 1000
_LINES_IN_A_CELL = 20
_FOOTER_LINES = 20


class Table:
    """Finds the header, which is a line that has a key column with numbers under it.

    Args:
        find_key: the index of the key column among a line's cells, if it has one.
        no_header: the remedy, for the message if no line has a key column.

    Attributes:
        notes: what was passed over. `rows` adds to them.
    """

    def __init__(
        self, path: Path, text: str, find_key: Callable[[list[str]], int | None], no_header: str
    ) -> None:
        self.path = path
        self.notes: list[str] = []
        self._lines = _unwrapped(text.split("\n"))
        self._find_key = find_key
        self._header_index, self.delimiter = self._find_header(no_header)
        cells, self._start = self._header_cells(self._header_index, self.delimiter)
        while not cells[-1]:
            cells.pop()
        self.header = cells
        self.header_line = self._header_index + 1
        self._end = len(self._lines)
        self._pass_over_margins()
        if self.delimiter == "\t" and "\t\t" in text:
            self._collapse_alignment()

    @property
    def row_bound(self) -> int:
        """At least the number of rows, known without reading them."""
        return self._end - self._start - self._lines[self._start : self._end].count("")

    def rows(self, name_column: int | None) -> Iterator[tuple[int, list[str]]]:
        """Each row's line and its cells, as many as the header has. `name_column` holds text."""
        width, first = len(self.header), self.header[0]
        comments: list[int] = []
        headers: list[int] = []
        beside: list[int] = []
        index = self._start
        while index < self._end:
            line, number = self._lines[index], index + 1
            if not line.strip(_BLANK):
                index += 1
                continue
            # A sensor may well be called #1.
            if _COMMENT.match(line) and not (name_column == 0 and self._is_numbered(index)):
                comments.append(number)
                index += 1
                continue
            if "#" in line and '"' not in line and name_column != width - 1:
                bare = _END_COMMENT.sub("", line)
                if len(_split(bare, self.delimiter)) >= width:
                    self._lines[index] = bare
            cells, index = self._cells(index, self.delimiter, width)
            if len(cells) != width:
                surplus = [cell for cell in cells[width:] if cell.strip()]
                splits_name = surplus and name_column == width - 1
                if len(cells) < width or splits_name or any(map(has_leading_digit, surplus)):
                    raise self._ragged(number, len(cells))
                beside += [number] * bool(surplus)
                del cells[width:]
            if cells[0].strip() == first and [c.strip() for c in cells] == self.header:
                headers.append(number)
                continue
            yield number, cells
        self.note("a comment", comments)
        self.note("the header again", headers)
        self.note("a remark to the right of the table", beside)

    def note(self, what: str, lines: list[int]) -> None:
        if lines:
            more = f" and {len(lines) - 3:,} more" if len(lines) > 3 else ""
            listed = f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:3]))}{more}"
            self.notes.append(f"{self.path}, {listed}: passed over {what}.")

    def _ragged(self, number: int, count: int) -> InputError:
        if count < len(self.header):
            remedy = "Write NA for a missing value, and start a remark with #."
        elif self.delimiter == ",":
            remedy = "If the numbers have decimal commas, separate the cells with semicolons."
        else:
            remedy = "Give every column a header, and put a name that holds a separator in quotes."
        return InputError(
            f"{self.path}, line {number}: this row has {count} cells, separated by "
            f"{_DELIMITER_NAMES[self.delimiter]}, but the header on line {self.header_line} has "
            f"{len(self.header)}. {remedy}"
        )

    def _is_numbered(self, index: int) -> bool:
        cells = _split(self._lines[index], self.delimiter)
        return len(cells) >= len(self.header) and re.match(r'\s*"?#\d', cells[0]) is not None

    def _find_header(self, no_header: str) -> tuple[int, str]:
        """The last line with a key column before the first line that fits under it as a row."""
        filled = (i for i, line in enumerate(self._lines) if line.strip(_BLANK))
        indices = list(itertools.islice(filled, _HEADER_SEARCH_LINES))
        # NumPy and gnuplot write the header as a comment.
        plain: list[tuple[int, str, int, int]] = []
        commented: list[tuple[int, str, int, int]] = []
        for index in indices:
            is_comment = _COMMENT.match(self._lines[index]) is not None
            if not is_comment:
                for start, delimiter, key, width in plain[::-1][:10] + commented[::-1][:10]:
                    if _is_row(_split(self._lines[index], delimiter), key, width, delimiter):
                        return start, delimiter
                commented = []
            for delimiter in reversed(_DELIMITERS):
                if delimiter in self._lines[index] or delimiter == " " or '"' in self._lines[index]:
                    cells, _ = self._header_cells(index, delimiter)
                    found = self._find_key(cells) if len(cells) > 1 else None
                    if found is not None:
                        kind = commented if is_comment else plain
                        kind.append((index, delimiter, found, len(cells)))
        if explicit := [candidate for candidate in plain if candidate[1] != " "] or plain:
            return explicit[-1][:2]
        if not indices:
            raise InputError(f"{self.path}: the file is empty. {no_header}")
        worded = itertools.takewhile(lambda i: not has_leading_digit(self._lines[i]), indices)
        above = [index for index in worded if not _COMMENT.match(self._lines[index])]
        index = above[-1] if 0 < len(above) < len(indices) else indices[0]
        raise InputError(
            f"{self.path}, line {index + 1}: found {quote(self._lines[index], 100)}. {no_header}"
        )

    def _header_cells(self, index: int, delimiter: str) -> tuple[list[str], int]:
        line = self._lines[index]
        comment = _COMMENT.match(line)
        if comment and not re.match(r'\s*"|#[,;\t|]', line):
            cells, end = _split(line[comment.end() :], delimiter), index + 1
        else:
            cells, end = self._cells(index, delimiter, None)
        return [re.sub(r"\s*\n\s*", " ", cell.strip()) for cell in cells], end

    def _cells(self, index: int, delimiter: str, width: int | None) -> tuple[list[str], int]:
        """The cells of the row that starts at `index`, and the index of the line after it."""
        line = self._lines[index]
        if '"' not in line or delimiter == " " or line.count('"') % 2 == 0:
            return _split(line, delimiter), index + 1
        # A spreadsheet cell may hold line breaks, but a stray quote must not swallow rows.
        following = self._lines[index : index + _LINES_IN_A_CELL]
        reader = _reader([part + "\n" for part in following] + [""] * 2, delimiter)
        try:
            cells = next(reader)
        except csv.Error:
            cells = None
        if cells is not None and reader.line_num <= len(following):
            swallowed = max(cell.count(delimiter) for cell in cells) * (reader.line_num > 1)
            if width is None or swallowed < width - 1:
                return cells, index + reader.line_num
        if width is None:
            return line.split(delimiter), index + 1
        raise InputError(
            f"{self.path}, line {index + 1}: a quote opens here and does not close in this row. "
            "Close it or remove it."
        )

    def _pass_over_margins(self) -> None:
        """Titles above the header, units under it, and remarks under the last row."""
        titles = [i for i in range(self._header_index) if self._is_content(i)]
        width = len(self.header)
        for index in titles:
            cells = _split(self._lines[index], self.delimiter)
            if len(cells) >= width and all(is_number(c) or is_missing(c) for c in cells):
                raise InputError(
                    f"{self.path}, line {index + 1}: this row of numbers is above the header on "
                    f"line {self.header_line}. Move it down, or start it with # if it is not data."
                )
        titles = [i for i in titles if not re.match(r'\s*"?sep=', self._lines[i], re.IGNORECASE)]
        self.note("text above the header", [index + 1 for index in titles])
        first = next(filter(self._is_content, range(self._start, self._end)), None)
        if first is not None and self._is_prose(first):
            self.note(f"the units, {quote(self._lines[first])}; none is converted", [first + 1])
            self._lines[first] = ""
        upwards = filter(self._is_content, range(self._end - 1, self._start - 1, -1))
        footer = list(itertools.takewhile(self._is_prose, itertools.islice(upwards, _FOOTER_LINES)))
        self.note("text under the table", [index + 1 for index in reversed(footer)])
        self._end = min(footer, default=self._end)

    def _collapse_alignment(self) -> None:
        """Runs of tabs only line the columns up, if every row has a cell for each header."""
        named = [cell for cell in self.header if cell]
        rows = {}
        for index in filter(self._is_content, range(self._start, self._end)):
            cells = [cell for cell in self._lines[index].split("\t") if cell.strip()]
            if len(cells) != len(named):
                return
            rows[index] = "\t".join(cells)
        self.header = named
        for index, line in rows.items():
            self._lines[index] = line

    def _is_content(self, index: int) -> bool:
        line = self._lines[index]
        return bool(line.strip(_BLANK)) and not _COMMENT.match(line)

    def _is_prose(self, index: int) -> bool:
        """Whether a line holds words and no cell of it could be a number, even a mistyped one."""
        line = self._lines[index]
        cells = [cell for cell in _split(line, self.delimiter) if not is_missing(cell)]
        numbers = (has_leading_digit(c) and not re.match(r"\s*1/\D", c) for c in cells)
        return bool(cells) and line.count('"') % 2 == 0 and not any(numbers)


def _unwrapped(lines: list[str]) -> list[str]:
    """A spreadsheet that expects another delimiter saves each row as one quoted cell."""
    if all(_ONE_QUOTED_CELL.fullmatch(line) for line in lines if line):
        return [line[1:-1].replace('""', '"') for line in lines]
    return lines


def _reader(lines: list[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        if '"' not in line and "(" not in line and "[" not in line:
            return line.split()
        return [quoted.replace('""', '"') or bare for quoted, bare in _SPACED_CELL.findall(line)]
    if '"' in line:
        try:
            return next(_reader([line], delimiter))
        except csv.Error:
            pass
    return line.split(delimiter)


def _is_row(cells: list[str], key: int, width: int, delimiter: str) -> bool:
    if len(cells) <= key or (delimiter == " " and len(cells) != width):
        return False
    others = cells[:key] + cells[key + 1 :]
    return is_number(cells[key]) and any(is_number(cell) or is_missing(cell) for cell in others)
