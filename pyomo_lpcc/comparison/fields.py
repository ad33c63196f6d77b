"""A JSON file's objects, whose keys are all accounted for and known by their lines."""

from __future__ import annotations

import difflib
import json
import logging
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pyomo_lpcc.modelling.files.text import located, read_text
from pyomo_lpcc.problem import ModelError

logger = logging.getLogger("pyomo.lpcc")

DEEPEST_NESTING = 100
_NEAR_MISS = 0.8
_DESCRIPTIVE = (
    "source", "note", "start", "convex", "published", "proved", "proved_by", "z",
)  # fmt: skip
_STRUCTURE = re.compile(r'("[^"\\]*(?:\\.[^"\\]*)*"?)(\s*:)?|[\[\]{}]')


class Fields:
    """One object. ``expect`` must be called before any key is looked up."""

    def __init__(self, file: str, line: int, members: list[tuple[str, Any, int]]) -> None:
        self.file, self.line, self._members = file, line, members
        self._values: dict[str, Any] = {}
        self._lines: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self._members)

    def fault(self, key: str, complaint: str) -> ModelError:
        return _fault(self.file, self._lines.get(key, self.line), complaint)

    def expect(self, known: Collection[str], misplaced: Collection[str] = ()) -> Fields:
        """Refuse a key that was likely meant to shape the problem, and warn of any other."""
        absent = set(known) - {_plain(key) for key, value, _ in self._members if value is not None}
        for key, value, line in self._members:
            plain = _plain(key)
            if plain in self._values and self._values[plain] != value:
                complaint = f"{key!r} was already given on line {self._lines[plain]}."
                raise _fault(self.file, line, complaint)
            if plain in known:
                self._values[plain], self._lines[plain] = value, line
            elif plain in misplaced:
                raise _fault(self.file, line, f"the key {key!r} does not belong here.")
            elif plain not in _DESCRIPTIVE:
                near = difflib.get_close_matches(plain[:100], absent, 1, _NEAR_MISS)
                if near and not _is_prose(value):
                    complaint = f"the key {key!r} is unknown. Did you mean {near[0]!r}?"
                    raise _fault(self.file, line, complaint)
                logger.warning(located(self.file, line, f"the unknown key {key!r} is not used."))
        return self

    def get(self, key: str, default: Any = None) -> Any:
        return self._values.get(key, default)

    def __getitem__(self, key: str) -> Any:
        if key not in self._values:
            raise self.fault(key, f"the object that starts here lacks the field {key!r}.")
        return self._values[key]

    def has(self, key: str) -> bool:
        return any(_plain(given) == key for given, _, _ in self._members)

    def part(self, key: str) -> Fields:
        if not isinstance(part := self[key], Fields):
            raise self.fault(key, f"{key!r} must be an object.")
        return part


def read_fields(path: Path) -> Fields:
    text = read_text(path)
    places = iter(_places(text, path.name))

    def fields(pairs: list[tuple[str, Any]]) -> Fields:
        start, *lines = next(places)
        return Fields(path.name, start, [(*p, line) for p, line in zip(pairs, lines, strict=True)])

    try:
        whole = json.loads(text, object_pairs_hook=fields, parse_int=_integer)
    except json.JSONDecodeError as error:
        complaint = f"invalid JSON at column {error.colno}. {error.msg}."
        raise _fault(path.name, error.lineno, complaint) from error
    if not isinstance(whole, Fields):
        raise _fault(path.name, 1, "it must hold one JSON object.")
    return whole


def _places(text: str, file: str) -> list[list[int]]:
    """The lines of each object and its keys, in the order in which the objects close."""
    opened: list[list[int]] = []
    closed, line, place = [], 1, 0
    for found in _STRUCTURE.finditer(text):
        line, place = line + text.count("\n", place, found.start()), found.start()
        if found[0] in "[{":
            opened.append([line])
            if len(opened) > DEEPEST_NESTING:
                raise _fault(file, line, f"it nests deeper than the limit of {DEEPEST_NESTING}.")
        elif not opened:
            break
        elif found[2]:
            opened[-1].append(line)
        elif not found[1]:
            lines = opened.pop()
            if found[0] == "}":
                closed.append(lines)
    return closed


def _integer(digits: str) -> float:
    """A float overflows to infinity, where a long int would raise at some later step."""
    return int(digits) if len(digits) < 20 else float(digits)


def _plain(key: str) -> str:
    return key.strip().lower()


def _is_prose(value: Any) -> bool:
    return all(isinstance(item, str) for item in (value if isinstance(value, list) else [value]))


def _fault(file: str, line: int, complaint: str) -> ModelError:
    return ModelError(located(f"{file} is not an instance file", line, complaint))
