"""The lines of a text table, and the cells in them."""

import csv
import re
from pathlib import Path
from typing import Any

from dlr_hpc.errors import InputError

# A space stands for any run of white space.
DELIMITERS = (";", ",", "\t", "|", " ")
# What a spreadsheet shows for a failed formula or a narrow column is a cell, not a comment.
HASH = r"(?!#N/A|#NV\b|#[A-Z/0]+[!?]|#{3,}[,;\t]+-?\d)#+"
COMMENT = re.compile(rf"\s*\"?(?:{HASH}|%|//)\s*")
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"|(\S+(?:\s+[(\[][^()\[\]]*[)\]])?)')
_ONE_QUOTED_CELL = re.compile(r'"[^"]*(?:""[^"]*)*"')
BLANK = ' \t\u00a0,;|"\x0c'
_LINES_IN_A_CELL = 20


class Lines(list[str]):
    def __init__(self, path: Path, text: str) -> None:
        lines = text.split("\n")
        # A spreadsheet that expects another delimiter saves each row as one quoted cell.
        if all(_ONE_QUOTED_CELL.fullmatch(line) for line in lines if line):
            lines = [line[1:-1].replace('""', '"') for line in lines]
        super().__init__(lines)
        self.path = path

    def is_content(self, index: int) -> bool:
        line = self[index]
        return bool(line.strip(BLANK)) and not COMMENT.match(line)

    def header_cells(self, index: int, delimiter: str) -> tuple[list[str], int]:
        line = self[index]
        comment = COMMENT.match(line)
        if comment and not re.match(r'\s*"|#[,;\t|]', line):
            cells, end = split(line[comment.end() :], delimiter), index + 1
        else:
            cells, end = self.cells(index, delimiter, None)
        return [re.sub(r"\s*\n\s*", " ", cell.strip()) for cell in cells], end

    def cells(self, index: int, delimiter: str, width: int | None) -> tuple[list[str], int]:
        """The cells of the row that starts at `index`, and the index of the line after it."""
        line = self[index]
        if '"' not in line or delimiter == " " or line.count('"') % 2 == 0:
            return split(line, delimiter), index + 1
        # A spreadsheet cell may hold line breaks, but a stray quote must not swallow rows.
        following = self[index : index + _LINES_IN_A_CELL]
        reader = csv_rows([part + "\n" for part in following] + [""] * 2, delimiter)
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


def csv_rows(lines: list[str], delimiter: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        if '"' not in line and "(" not in line and "[" not in line:
            return line.split()
        return [quoted.replace('""', '"') or bare for quoted, bare in _SPACED_CELL.findall(line)]
    if '"' in line:
        try:
            return next(csv_rows([line], delimiter))
        except csv.Error:
            pass
    return line.split(delimiter)
