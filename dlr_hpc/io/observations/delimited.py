"""A delimited text table: its header, found among titles and comments, and its rows."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.dates import is_date
from dlr_hpc.io.observations.header import unit_in
from dlr_hpc.io.observations.number_format import has_leading_digit, is_missing, is_number, quote
from dlr_hpc.io.observations.record import passed_over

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
_UNIT_LINES = 5
_CELLS_IN_A_BLOCK = 50_000
_ROWS_IN_A_BLOCK = 100
_DATE_HEADER = re.compile(r"(?i)date|time|datum|zeit|fecha")


class Table:
    """Finds the header, which is a line that has a key column with numbers or dates under it.

    Args:
        find_key: the index of the key column among a line's cells, if it has one.
        heads_matrix: whether a line whose other cells are numbers or dates is a header.
        bare_key: the key column of a table that needs no header.
        no_header: the remedy, for the message if no line has a key column.

    Attributes:
        notes: what was passed over. `blocks` adds to them.
        key: the column of the times, if the header does not name it.
    """

    def __init__(
        self,
        path: Path,
        text: str,
        find_key: Callable[[list[str]], int | None],
        heads_matrix: Callable[[list[str]], bool],
        bare_key: int | None,
        no_header: str,
    ) -> None:
        self.path = path
        self.notes: list[str] = []
        self._lines = _unwrapped(text.split("\n"))
        self._find_key, self._heads_matrix, self._bare_key = find_key, heads_matrix, bare_key
        self.key, self.has_header, self.is_matrix = 0, True, False
        self._units: list[str] = []
        self._header_index, in_header, self.delimiter = self._find_header(no_header)
        cells, self._start = self._header_cells(self._header_index, in_header)
        if not self.has_header:
            cells = [f"column {index + 1}" * bool(cell) for index, cell in enumerate(cells)]
            cells, self._start = (
                cells[:2] + ["column 2"] * (not any(cells[1:])) + cells[2:],
                self._header_index,
            )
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

    def first_row(self) -> list[str]:
        first = next(filter(self._is_content, range(self._start, self._end)), None)
        return [] if first is None else _split(self._lines[first], self.delimiter)

    def unit(self, column: int) -> str | None:
        """From the row of units, or else from the header."""
        stated = self._units[column].strip(" ()[]") if column < len(self._units) else ""
        return stated or unit_in(self.header[column])

    def blocks(self, name_column: int | None) -> Iterator[tuple[list[int], list[str]]]:
        """The lines of some rows, and all their cells, as many to a row as the header has.

        `name_column` holds text.
        """
        passed: dict[str, list[int]] = {}
        index, size = self._start, _ROWS_IN_A_BLOCK + _CELLS_IN_A_BLOCK // len(self.header)
        while index < self._end:
            stop = min(index + size, self._end)
            if (cells := self._plain_cells(self._lines[index:stop])) is not None:
                lines, index = list(range(index + 1, stop + 1)), stop
            else:
                lines, cells, index = self._rows(index, stop, name_column, passed)
            if lines:
                yield lines, cells
        for what, lines in passed.items():
            self.note(what, lines)

    def _plain_cells(self, lines: list[str]) -> list[str] | None:
        """All at once, if every line is a whole row and nothing else."""
        delimiter, width = self.delimiter, len(self.header)
        text = delimiter.join(lines)
        if any(odd in text for odd in ("#", "%", "//", max(self.header, key=len))):
            return None
        if not all(map(str.strip, lines, itertools.repeat(_BLANK))):
            return None
        if delimiter != " " and '"' not in text:
            counts = set(map(str.count, lines, itertools.repeat(delimiter)))
            return text.split(delimiter) if counts == {width - 1} else None
        if delimiter == " ":
            rows = [_split(line, " ") for line in lines]
        else:
            try:
                rows = list(_reader(lines, delimiter, strict=True))
            except csv.Error:
                return None
        whole = len(rows) == len(lines) and set(map(len, rows)) == {width}
        return list(itertools.chain.from_iterable(rows)) if whole else None

    def _rows(
        self, index: int, stop: int, name_column: int | None, passed: dict[str, list[int]]
    ) -> tuple[list[int], list[str], int]:
        """Line by line. Also gives the index of the next, and adds to what is `passed` over."""
        width, first = len(self.header), self.header[0]
        comments = passed.setdefault("a comment", [])
        headers = passed.setdefault("the header again", [])
        beside = passed.setdefault("a remark to the right of the table", [])
        lines, kept = list[int](), list[str]()
        while index < stop:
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
            lines.append(number)
            kept += cells
        return lines, kept, index

    def note(self, what: str, lines: list[int]) -> None:
        if lines:
            self.notes.append(passed_over(self.path, what, lines))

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

    def _find_header(self, no_header: str) -> tuple[int, str, str]:
        """The last line with a key column before the first line that fits under it as a row.

        With it come its delimiter and that of the rows.
        """
        filled = (i for i, line in enumerate(self._lines) if line.strip(_BLANK))
        indices = list(itertools.islice(filled, _HEADER_SEARCH_LINES))
        # NumPy and gnuplot write the header as a comment.
        plain: list[tuple[int, str, int, int]] = []
        commented: list[tuple[int, str, int, int]] = []
        dated: set[int] = set()
        for index in indices:
            is_comment = _COMMENT.match(self._lines[index]) is not None
            if not is_comment:
                for start, delimiter, key, width in plain[::-1][:10] + commented[::-1][:10]:
                    cells = _split(self._lines[index], delimiter)
                    if len(cells) == width and is_date(cells[key]):
                        dated.add(start)
                    elif start not in dated and _is_row(cells, key, width, delimiter):
                        return start, delimiter, delimiter
                commented = []
            for delimiter in reversed(_DELIMITERS):
                if delimiter in self._lines[index] or delimiter == " " or '"' in self._lines[index]:
                    cells, _ = self._header_cells(index, delimiter)
                    found = self._find_key(cells) if len(cells) > 1 else None
                    if found is not None:
                        kind = commented if is_comment else plain
                        kind.append((index, delimiter, found, len(cells)))
        if above_rows := self._find_above_rows(indices):
            return above_rows
        if explicit := [candidate for candidate in plain if candidate[1] != " "] or plain:
            return explicit[-1][0], explicit[-1][1], explicit[-1][1]
        if not indices:
            raise InputError(f"{self.path}: the file is empty. {no_header}")
        worded = itertools.takewhile(lambda i: not has_leading_digit(self._lines[i]), indices)
        above = [index for index in worded if not _COMMENT.match(self._lines[index])]
        index = above[-1] if 0 < len(above) < len(indices) else indices[0]
        raise InputError(
            f"{self.path}, line {index + 1}: found {quote(self._lines[index], 100)}. {no_header}"
        )

    def _find_above_rows(self, indices: list[int]) -> tuple[int, str, str] | None:
        """Where no header names a column of numbers: find the rows, then what stands over them."""
        content = list(filter(self._is_content, indices))
        for index, delimiter in itertools.product(content[:20], _DELIMITERS):
            cells = (
                self._header_cells(index, delimiter)[0] if delimiter in self._lines[index] else []
            )
            heads = [cell for cell in cells[1:] if cell]
            numeric = len(heads) > 1 and all(is_number(c) or is_date(c) for c in heads)
            if numeric and not is_date(cells[0]) and self._heads_matrix(cells):
                self.is_matrix = True
                return index, delimiter, delimiter
        found = {i: data for i in content if (data := _as_data(self._lines[i]))}
        # A block of metadata may hold one line that looks like a row.
        followed = (i for i, j in itertools.pairwise(content) if i in found and j in found)
        first = next(followed, min(found, default=None))
        if first is None:
            return None
        delimiter, row = found[first]
        dated = next((j for j, cell in enumerate(row) if is_date(cell)), None)
        width = max(j for j, cell in enumerate(row) if cell.strip()) + 1
        above: list[tuple[int, str, list[str]]] = []
        for index in reversed([i for i in indices if i < first][-_UNIT_LINES - 20 :]):
            if above and index in found and not self._lines[index + 1].strip(_BLANK):
                break  # the end of a table of metadata
            if has_leading_digit(self._lines[index]) and self._is_content(index):
                first = first if above else index  # a row with a slip, which must be refused
                continue
            for other in (delimiter, *(() if self._is_content(index) else _DELIMITERS)):
                cells = self._header_cells(index, other)[0]
                if len(cells) == width or (len(cells) > width and other == delimiter != " "):
                    above.append((index, other, cells))
                    break
            else:
                if self._is_content(index):
                    break
        named = [line for line in above if self._find_key(line[2]) is not None]
        key = dated if dated is not None else self._bare_key
        if dated is not None:
            named = named or [line for line in above if _DATE_HEADER.search(line[2][dated])]
        if not named and (key is None or key >= width):
            return None
        # Of a header and its rows of units, the header is the top one.
        full = [line for line in above if all(line[2][1:width]) and self._is_content(line[0])]
        self.key = key or 0
        for index, other, _ in named[:1] or full[-1:]:
            return index, other, delimiter
        if self._bare_key is None:
            return None
        self.has_header = False
        return first, delimiter, delimiter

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
        downwards = filter(self._is_content, range(self._start, self._end))
        for index in itertools.takewhile(self._is_prose, itertools.islice(downwards, _UNIT_LINES)):
            what = "more of the header" if self._units else "the units"
            self.note(f"{what}, {quote(self._lines[index])}", [index + 1])
            self._units = self._units or _split(self._lines[index], self.delimiter)
            self._lines[index] = ""
        upwards = filter(self._is_content, range(self._end - 1, self._start - 1, -1))
        footer = list(itertools.takewhile(self._is_prose, itertools.islice(upwards, _FOOTER_LINES)))
        self.note("text under the table", [index + 1 for index in reversed(footer)])
        self._end = min(footer, default=self._end)
        while self._start < self._end and not self._lines[self._start]:
            self._start += 1
        while self._start < self._end and not self._lines[self._end - 1]:
            self._end -= 1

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


def _reader(lines: list[str], delimiter: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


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


def _as_data(line: str) -> tuple[str, list[str]] | None:
    """The delimiter and the cells, if the line is all numbers, or has a date and a number."""
    for delimiter in ";\t| ,":
        cells = _split(line, delimiter)[:1000] if delimiter in line else []
        numbers = [is_number(cell) and not cell.endswith(",") for cell in cells]
        dates = [is_date(cell) and not cell.endswith(",") for cell in cells]
        gaps = [is_missing(cell) for cell in cells]
        words = not all(map(any, zip(numbers, dates, gaps, strict=True)))
        if sum(map(bool, map(str.strip, cells))) < 2 or (
            words and delimiter == " " and "," in line
        ):
            continue
        if (any(dates) and any(numbers + gaps)) or (any(numbers) and not words):
            return delimiter, cells
    return None


def _is_row(cells: list[str], key: int, width: int, delimiter: str) -> bool:
    if len(cells) <= key or (delimiter == " " and len(cells) != width):
        return False
    others = cells[:key] + cells[key + 1 :]
    return is_number(cells[key]) and any(is_number(cell) or is_missing(cell) for cell in others)
