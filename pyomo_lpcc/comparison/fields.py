"""Read a JSON file so that every key is accounted for, and every complaint can name its line.

Python's ``json`` module forgets where a key stood, and keeps only the last of two equal keys. Here
each JSON object becomes a ``Fields``, which knows the line of each key. Keys are matched in any
letter case. A key that is not expected is refused or named in a warning, and never just dropped.
"""

from __future__ import annotations

import difflib
import json
import logging
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_lpcc.comparison.settings import INSTANCE_FILES
from pyomo_lpcc.modelling.files.text import located, read_text
from pyomo_lpcc.problem import ModelError

logger = logging.getLogger("pyomo.lpcc")

# Keys that only describe a problem. They are allowed in any object, and are not used.
_DESCRIPTIVE_KEYS = ("source", "note", "start", "convex", "published", "proved", "proved_by", "z")
# This matches a bracket or a string. A string that is followed by a colon is a key.
_TOKEN = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"?(?P<colon>\s*:)?|[\[\]{}]')


class _Member(NamedTuple):
    """Hold one key of a JSON object as it was written, with its value and its line."""

    key: str
    value: Any
    line: int


class Fields:
    """Give access to one JSON object. Call ``expect`` before looking up any key."""

    def __init__(self, file: str, line: int, members: list[_Member]) -> None:
        """Store the members of the object that starts on this line of the named file."""
        self._file = file
        self._line = line
        self._members = members
        # The members that ``expect`` has accepted, by their keys in lower case.
        self._accepted: dict[str, _Member] = {}

    def __len__(self) -> int:
        """Return the number of keys, so that an empty object is false."""
        return len(self._members)

    def __getitem__(self, key: str) -> Any:
        """Return the value of an expected key, or raise a ``ModelError`` if it is absent."""
        if key not in self._accepted:
            raise self.error(key, f"the object that starts here lacks the field {key!r}.")
        return self._accepted[key].value

    def get(self, key: str) -> Any:
        """Return the value of an expected key, or None if it is absent."""
        if key not in self._accepted:
            return None
        return self._accepted[key].value

    def has(self, key: str) -> bool:
        """Say whether the object has this key. This may be asked before ``expect``."""
        return any(_normalised(member.key) == key for member in self._members)

    def object_at(self, key: str) -> Fields:
        """Return the object under this key, or raise a ``ModelError`` if it holds anything else."""
        value = self[key]
        if not isinstance(value, Fields):
            raise self.error(key, f"{key!r} must be an object.")
        return value

    def error(self, key: str, complaint: str) -> ModelError:
        """Return an error that names the key's line, or the object's if the key is absent."""
        line = self._accepted[key].line if key in self._accepted else self._line
        return _error(self._file, line, complaint)

    def expect(self, known: Collection[str], misplaced: Collection[str] = ()) -> None:
        """Make the ``known`` keys available for lookup, and check all the others.

        Raise a ``ModelError`` for a key that is given twice with different values, for one that is
        listed as ``misplaced``, and for a likely misspelling. Warn about any other unknown key.
        """
        given = {_normalised(member.key) for member in self._members if member.value is not None}
        absent = set(known) - given
        for member in self._members:
            key = _normalised(member.key)
            earlier = self._accepted.get(key)
            if earlier is not None and earlier.value != member.value:
                complaint = f"{member.key!r} was already given on line {earlier.line}."
                raise _error(self._file, member.line, complaint)
            if key in known:
                self._accepted[key] = member
            elif key in misplaced:
                complaint = f"the key {member.key!r} does not belong here."
                raise _error(self._file, member.line, complaint)
            elif key not in _DESCRIPTIVE_KEYS:
                self._report_unknown(member, absent)

    def _report_unknown(self, member: _Member, absent: set[str]) -> None:
        """Refuse an unknown key that holds data and resembles an absent key, or else warn of it."""
        # Comparing a very long key would be slow, and it resembles none of ours anyway.
        key = _normalised(member.key)[:100]
        similar = difflib.get_close_matches(key, absent, 1, INSTANCE_FILES.misspelling_similarity)
        if similar and not _is_text(member.value):
            complaint = f"the key {member.key!r} is unknown. Did you mean {similar[0]!r}?"
            raise _error(self._file, member.line, complaint)
        warning = f"the unknown key {member.key!r} is not used."
        logger.warning(located(self._file, member.line, warning))


def read_fields(path: Path) -> Fields:
    """Read a file that holds one JSON object. Raise a ``ModelError`` if it holds anything else."""
    text = read_text(path)
    lines_by_object = iter(_lines_of_objects(text, path.name))

    def to_fields(pairs: list[tuple[str, Any]]) -> Fields:
        """Join an object's keys and values to their lines. The parser calls this as it closes."""
        first_line, *key_lines = next(lines_by_object)
        members = [
            _Member(key, value, line) for (key, value), line in zip(pairs, key_lines, strict=True)
        ]
        return Fields(path.name, first_line, members)

    try:
        content = json.loads(text, object_pairs_hook=to_fields, parse_int=_parse_integer)
    except json.JSONDecodeError as error:
        complaint = f"invalid JSON at column {error.colno}. {error.msg}."
        raise _error(path.name, error.lineno, complaint) from error
    if not isinstance(content, Fields):
        raise _error(path.name, 1, "it must hold one JSON object.")
    return content


def _lines_of_objects(text: str, file: str) -> list[list[int]]:
    """Return for each JSON object the line where it starts, followed by the lines of its keys.

    The objects are listed in the order in which they close, which is the order in which the parser
    builds them. Raise a ``ModelError`` if the nesting is too deep for the parser.
    """
    deepest = INSTANCE_FILES.deepest_nesting
    still_open: list[list[int]] = []
    closed = []
    line = 1
    position = 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", position, match.start())
        position = match.start()
        token = match.group()
        if token in ("[", "{"):
            still_open.append([line])
            if len(still_open) > deepest:
                raise _error(file, line, f"it nests deeper than the limit of {deepest}.")
        elif not still_open:
            # The text is not one object, and the parser will say what is wrong with it.
            break
        elif match.group("colon"):
            still_open[-1].append(line)
        elif token == "]":
            still_open.pop()
        elif token == "}":
            closed.append(still_open.pop())
    return closed


def _parse_integer(digits: str) -> float:
    """Return a JSON integer as an int, or as a float if it is very long.

    A huge float just becomes infinite, whereas a huge int would raise an error at a later step.
    """
    if len(digits) < 20:
        return int(digits)
    return float(digits)


def _normalised(key: str) -> str:
    """Return the key in lower case, without the spaces around it."""
    return key.strip().lower()


def _is_text(value: object) -> bool:
    """Say whether a JSON value is a string, or a list that holds nothing but strings."""
    if isinstance(value, list):
        return all(isinstance(item, str) for item in value)
    return isinstance(value, str)


def _error(file: str, line: int, complaint: str) -> ModelError:
    """Return the error for a complaint about this line of an instance file."""
    return ModelError(located(f"{file} is not an instance file", line, complaint))
