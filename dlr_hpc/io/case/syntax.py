"""TOML as people type it, the line of each key, and the syntax of ``--set``."""

import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.number_format import quote
from dlr_hpc.io.text import suggest

KeyPath = tuple[str | int, ...]

_STRING = r'''"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*\''''
_TOKEN = re.compile(rf"#[^\n]*|{_STRING}|[\n\[\]{{}}=,]|[^\s\[\]{{}}=,#\"']+", re.DOTALL)
_KEY_PART = re.compile(rf"\s*(?:({_STRING})|([^.\[\]=\"']+))\s*((?:\[\s*\d{{1,9}}\s*\]\s*)*)([.=])")

# Slips outside strings and comments that have only one reading. 1,000 and `at = 0,5` have two.
_REPAIRS: dict[str, Callable[[str], str]] = {
    r"[“„][^“”\"\n]*[”“]|‘[^‘’'\n]*’": lambda text: f'"{text[1:-1]}"',
    r"\bat[ \t]*=[ \t]*-?\d+,\d+": str,
    r"=[ \t]*(?![-+]?[1-9]\d{0,2},\d{3}(?![\de]))[-+−]?\d+,\d+(?:e[-+]?\d+)?"
    r"(?=[ \t]*(?:[}#\n]|,(?!\d)))": lambda text: text.replace(",", ".").replace("−", "-"),
    r"=[ \t]*(?:true|false)\b": str.lower,
    r"(?<=[-+=\[,\s])\.(?=\d)": lambda _: "0.",
    r"(?<=\d)\.(?=e[-+]?\d|[\s,\]}#])": lambda _: ".0",
    r"(?<=\n)```\w*(?=\n)": lambda _: "",
    r"[−–]": lambda _: "-",
    r"[^\S\n\t ]": lambda _: " ",
    r"(?<=\n)[,;\t ]+(?=\n)": lambda text: text if text.strip() == "," else "",
}
_SLIP = re.compile(
    "|".join([rf"#[^\n]*|{_STRING}", *(f"({pattern})" for pattern in _REPAIRS)]),
    re.DOTALL | re.IGNORECASE,
)
_HINTS = {
    r"\"[^\"]*\\": "Write a path with / instead of \\.",
    r"(?i)\bat\s*=\s*-?\d+,\d": "Write at = 0.5 for one number, or at = [0, 5] for two.",
    r"\d,\d": "Write numbers with a decimal point and no thousands separator: 0.5, 1000.",
    r"=\s*(?!true|false)[^\W\d]|=\s*[./~]": 'Put text in quotes, as in variant = "denkf".',
    r"=\s*[-+.\d]+\s*[a-df-zA-DF-Z]": "Write a number without its unit.",
}


@dataclass(frozen=True)
class Typed:
    """A value from the command line: `text` as typed, and `value` if read as TOML."""

    text: str
    value: Any


def format_key(path: KeyPath) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)[1:]


def parse_toml(
    text: str, name: str, top_keys: Collection[str]
) -> tuple[dict[str, Any], dict[KeyPath, int]]:
    """The document, and the line on which each key or list item starts."""
    try:
        document = _loads(text)
    except ValueError:
        typed = text.split("\n")
        text = _repair(_without_title(typed, top_keys))
        try:
            document = _loads(text)
        except ValueError as error:
            raise InputError(_explain(str(error), typed, name)) from None
    return document, _Locator(text).lines


def parse_override(override: str) -> tuple[KeyPath, Typed]:
    path: list[str | int] = []
    position = 0
    while (part := _KEY_PART.match(override, position)) and (part[1] or part[2].strip()):
        path.append(part[1][1:-1] if part[1] else part[2].strip())
        path += map(int, re.findall(r"\d+", part[3]))
        position = part.end()
        text = override[position:].strip()
        if part[4] == "=" and text:
            return tuple(path), Typed(text, _override_value(text))
    raise InputError(
        f"--set {quote(override)}: expected key=value, such as filter.rank=7 or "
        "observations.sensors[0].std=0.1."
    )


def _override_value(text: str) -> Any:
    for attempt in (f"value = {text}\n", _repair(f"value = {text}\n")):
        try:
            document = _loads(attempt)
        except ValueError:
            continue
        # A # in a bare value belongs to it, as in run#2.csv.
        if len(document) == 1 and ("#" not in text or text[0] in "\"'[{"):
            return document["value"]
    return text


def _loads(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("Lists or tables are nested too deeply") from None


def _repair(text: str) -> str:
    repairs = list(_REPAIRS.values())
    return _SLIP.sub(
        lambda slip: repairs[slip.lastindex - 1](slip[0]) if slip.lastindex else slip[0], text
    )


def _without_title(lines: list[str], top_keys: Collection[str]) -> str:
    """Blank the prose above the first setting, but never a mistyped one such as ``seed: 3``."""
    for index, line in enumerate(lines):
        content = line.partition("#")[0].strip()
        short = re.fullmatch(r"(\w+)[\w.]*\s*:?\s*\S*", content)
        if "=" in content or content.startswith("[") or (short and suggest(short[1], top_keys)):
            return "\n" * index + "\n".join(lines[index:]) + "\n"
    return "\n".join(lines) + "\n"


def _explain(problem: str, lines: list[str], name: str) -> str:
    position = re.search(r" \(at line (\d+), column \d+\)$", problem)
    if position is None:
        return f"{name}: not valid TOML: {problem}. Check that every bracket and quote is closed."
    problem, number = problem[: position.start()], min(int(position[1]), len(lines))
    line = lines[number - 1]
    if re.search("twice|overwrite|Duplicate|redefine|mutate", problem):
        hint = "Give each key and each [table] once."
    else:
        hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line[:500]))
        hint = next(hints, "A line holds key = value, a [table] or a # comment.")
    return f"{name}, line {number}: {quote(line)} is not valid TOML ({problem}). {hint}"


class _Locator:
    """Walks a valid document, since tomllib keeps no positions."""

    def __init__(self, text: str) -> None:
        self.lines: dict[KeyPath, int] = {}
        self._line = 1
        self._tokens = self._tokenize(text)
        table: KeyPath = ()
        last_index: dict[KeyPath, int] = {}
        for token in self._tokens:
            if token == "[":
                table = self._header(last_index)
            elif token not in ("\n", "]"):
                self._assignment(table, token, "\n")

    def _tokenize(self, text: str) -> Iterator[str]:
        for token in _TOKEN.findall(text + "\n"):
            if not token.startswith("#"):
                yield token
                self._line += token.count("\n")

    def _record(self, path: KeyPath) -> KeyPath:
        for length in range(1, len(path) + 1):
            self.lines.setdefault(path[:length], self._line)
        return path

    def _key(self, first: str, end: str) -> list[str]:
        nested: Any = tomllib.loads(first + "".join(iter(self._tokens.__next__, end)) + "=0")
        parts = []
        while isinstance(nested, dict):
            ((part, nested),) = nested.items()
            parts.append(part)
        return parts

    def _header(self, last_index: dict[KeyPath, int]) -> KeyPath:
        first = next(self._tokens)
        parts = self._key("" if first == "[" else first, "]")
        path: KeyPath = ()
        for count, part in enumerate(parts, start=1):
            path += (part,)
            if first == "[" and count == len(parts):
                last_index[path] = last_index.get(path, -1) + 1
            if path in last_index:
                path += (last_index[path],)
        return self._record(path)

    def _assignment(self, table: KeyPath, first: str, ends: str) -> str:
        path = self._record((*table, *self._key(first, "=")))
        return self._value(path, next(self._tokens), ends)

    def _value(self, path: KeyPath, token: str, ends: str) -> str:
        """Walk the value that starts with `token`, and return which of `ends` follows it."""
        if token in ("[", "{"):
            closer, index = "]" if token == "[" else "}", 0
            while token != closer:
                token = next(self._tokens)
                if token in ("\n", closer):
                    continue
                if closer == "}":
                    token = self._assignment(path, token, ",}")
                else:
                    token = self._value(self._record((*path, index)), token, ",]")
                    index += 1
        return next(token for token in self._tokens if len(token) == 1 and token in ends)
