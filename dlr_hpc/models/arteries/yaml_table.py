"""Tables of a YAML file, read key by key so that a message can give the line."""

import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Literal

import yaml

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.number_format import quote
from dlr_hpc.io.text import MEGABYTE, read_text, suggest

_LIMIT = 5 * MEGABYTE
# Wider than YAML 1.1, to which 700.0e3 is a string.
_NUMBER = re.compile(r"[+-]?(\d[\d_]*\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_DEEPEST_MERGE = 10

Sign = Literal["positive", "zero or positive", "any"]


class Table:
    """A YAML mapping. Spaces and hyphens in keys count as underscores, and empty values as absent.

    Attributes:
        subject: what the table describes, such as "vessel 'aorta'".
    """

    def __init__(self, path: Path, node: yaml.Node, subject: str) -> None:
        self.path, self.node, self.subject = path, node, subject
        self._typed: dict[str, str] = {}
        self._values = self._collect(node, 0, {})

    @classmethod
    def read(cls, path: Path, what: str) -> "Table":
        text = read_text(path, what, _LIMIT).replace("\u00a0", " ").expandtabs(2)
        try:
            documents = list(yaml.compose_all(text, Loader=yaml.SafeLoader))
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise InputError(
                f"{path}, line {line}: this is not YAML ({error.problem}). Check the indentation "
                "and the colons on this line and the one before."
            ) from None
        except (yaml.YAMLError, RecursionError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"{path}: this is not YAML ({reason}). Check the file.") from None
        documents = [document for document in documents if document.value]
        if not documents:
            raise InputError(f"{path}: the {what} is empty. Check that it is the right file.")
        if len(documents) > 1:
            raise InputError(
                f"{path}: the {what} must hold one YAML document, not {len(documents)}."
            )
        return cls(path, documents[0], f"the {what}")

    def _collect(
        self, node: yaml.Node, depth: int, merged: dict[int, dict[str, yaml.Node]]
    ) -> dict[str, yaml.Node]:
        if not isinstance(node, yaml.MappingNode) or depth > _DEEPEST_MERGE:
            raise self._error_at(node, "must be a table of 'key: value' lines.")
        own: dict[str, yaml.Node] = {}
        inherited: dict[str, yaml.Node] = {}
        for key, value in node.value:
            name = re.sub(r"[ -]", "_", key.value) if isinstance(key, yaml.ScalarNode) else "?"
            if name == "<<":
                for base in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if id(base) not in merged:
                        merged[id(base)] = self._collect(base, depth + 1, merged)
                    inherited = merged[id(base)] | inherited
            elif name in own:
                raise self._error_at(key, f"has {quote(name)} twice. Is a '- ' missing above?")
            else:
                own[name] = value
                self._typed[name] = key.value
        return {k: v for k, v in (inherited | own).items() if not v.tag.endswith(":null")}

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def respelt(self, key: str) -> bool:
        """Whether the file has this key with a space or a hyphen for an underscore."""
        return key in self and self._typed[key] != key

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.node.start_mark.line + 1}"

    def _error_at(self, node: yaml.Node, problem: str) -> InputError:
        return InputError(f"{self.path}, line {node.start_mark.line + 1}: {self.subject} {problem}")

    def error(self, key: str, problem: str) -> InputError:
        """An error at the line of `key`, or of the table if the key is absent."""
        return self._error_at(self._values.get(key, self.node), problem)

    def allow(self, keys: Collection[str]) -> None:
        """Refuse any other key: a misspelt one would silently take its default."""
        for key in self._values:
            if key not in keys:
                hint = suggest(key, keys) or f"The keys are {', '.join(keys)}."
                raise self.error(key, f"has the unknown key {quote(key)}. {hint}")

    def _get(self, key: str) -> yaml.Node:
        if key not in self._values:
            raise self.error(key, f"has no {key}. Add it.")
        return self._values[key]

    def text(self, key: str) -> str:
        node = self._get(key)
        if not isinstance(node, yaml.ScalarNode):
            raise self.error(key, f"needs a single value for {key}.")
        return str(node.value).strip()

    def choice(self, key: str, choices: Collection[str]) -> str:
        word = self.text(key).lower()
        if word not in map(str.lower, choices):
            raise self.error(key, f"has {key}: {quote(word)}. Use one of {', '.join(choices)}.")
        return word

    def flag(self, key: str) -> bool:
        return key in self and _TRUTH[self.choice(key, _TRUTH)]

    def _parse(self, key: str, node: yaml.Node) -> float:
        word = node.value.strip().replace("−", "-") if isinstance(node, yaml.ScalarNode) else "…"
        if _NUMBER.fullmatch(word):
            value = float(word.lower().replace("_", "").replace("d", "e"))
            if math.isfinite(value):
                return value
        raise self._error_at(
            node, f"has {key}: {quote(word)}. Write a number in SI units, such as 1.25e-2."
        )

    def number(self, key: str, sign: Sign = "positive", default: float | None = None) -> float:
        if key not in self and default is not None:
            return default
        value = self._parse(key, self._get(key))
        if sign != "any" and (value < 0 or (value == 0 and sign == "positive")):
            raise self.error(key, f"has {key}: {value:g}, which must be {sign}.")
        return value

    def whole(self, key: str, sign: Sign = "any") -> int:
        value = self.number(key, sign)
        if not value.is_integer():
            raise self.error(key, f"has {key}: {value:g}, which must be a whole number.")
        return int(value)

    def _items(self, key: str) -> list[yaml.Node]:
        node = self._get(key)
        if not isinstance(node, yaml.SequenceNode):
            raise self.error(key, f"needs a list for {key}, with '- ' before each entry.")
        return list(node.value)

    def numbers(self, key: str) -> list[float]:
        return [self._parse(key, node) for node in self._items(key)] if key in self else []

    def table(self, key: str) -> "Table":
        return Table(self.path, self._get(key), f"'{key}'")

    def tables(self, key: str, noun: str) -> list["Table"]:
        items = enumerate(self._items(key), start=1)
        return [Table(self.path, node, f"{noun} {number}") for number, node in items]
