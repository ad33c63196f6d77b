"""Reads an AUX file, which says which columns and rows of an MPS or LP file are the follower's.

Public files come in two styles, which may be mixed. These two say the same::

    N 1          @NUMVARS 1
    M 1          @NUMCONSTRS 1
    LC y         @VARSBEGIN
    LO 2.5       y 2.5
    LR need      @CONSTRSBEGIN
    OS 1         need

The reader stores both styles under the keys of the first, which ``KEYS`` explains.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from pyomo_lpcc.modelling.files.program import MAXIMISE, MINIMISE
from pyomo_lpcc.modelling.files.text import lines_of, located, number_in, read_text
from pyomo_lpcc.problem import ModelError

KEYS = (
    "N",  # the number of the follower's columns
    "M",  # the number of the follower's rows
    "LC",  # one of the follower's columns, by name or index
    "LR",  # one of the follower's rows, by name or index
    "LO",  # the follower's cost of one of its columns
    "OS",  # the follower's sense
    "IC",  # in an interdiction problem, the price of shutting one column
    "IB",  # in an interdiction problem, the leader's budget
)
# Headings that are followed by one value, without any final S, and the key that each stands for.
_KEY_OF_HEADING = {"@NUMVAR": "N", "@NUMCONSTR": "M", "@NUMCONST": "M", "@OBJSENSE": "OS"}
# Headings that are followed by the name of the problem or of a file, which is not used.
_NAME_HEADINGS = ("@NAME", "@MPS", "@LP")
_LIST_HEADING = re.compile(r"@(?P<list>VAR|CONSTR?)S?(?P<edge>BEGIN|END)")
_INDEX = re.compile(r"-?[0-9]{1,18}")
_SENSES = {"MIN": MINIMISE, "MINIMIZE": MINIMISE, "MAX": MAXIMISE, "MAXIMIZE": MAXIMISE}


@dataclass(frozen=True)
class Word:
    """One word of an AUX file, with its place for error messages."""

    text: str
    file: str
    line: int
    is_name: bool = False  # whether it stands where only a name can, and not an index

    def error(self, complaint: str) -> ModelError:
        """Return an error, for the caller to raise, that names this word's file and line."""
        return ModelError(located(self.file, self.line, complaint))

    def number(self) -> float:
        """Return the finite number that this word spells, or raise an error."""
        value = number_in(self.text)
        if not math.isfinite(value):
            raise self.error(f"expected a number such as -1.5, and found {self.text!r}.")
        return value


class _AwaitedValue(NamedTuple):
    """A key whose value is the next word, which may be on the next line."""

    key: str
    announced_by: Word


class AuxFile:
    """The contents of an AUX file. ``values[key]`` lists the words given for each of ``KEYS``."""

    def __init__(self, path: Path) -> None:
        """Read the file, and check that it lists as many columns, rows and costs as it says.

        ``values`` gets the words under each key. N and M are the numbers of the follower's columns
        and rows, LC and LR list them, and LO lists its costs.
        """
        self.values: dict[str, list[Word]] = defaultdict(list)
        self._awaited: _AwaitedValue | None = None
        self._section: str | None = None  # "columns", "rows", "name", or None outside sections
        last_line_start = Word("", path.name, 1)
        for line in _words_by_line(path):
            last_line_start = line[0]
            self._read_line(deque(line))
        self._refuse_missing_value()
        self._check_count("N", "LC", "columns", last_line_start)
        self._check_count("M", "LR", "rows", last_line_start)
        self._check_count("N", "LO", "costs", last_line_start)

    def only_value(self, key: str) -> Word | None:
        """Return the one value of a key, or None if it is absent. Refuse two that differ."""
        if not self.values[key]:
            return None
        first, *others = self.values[key]
        for other in others:
            if other.text != first.text:
                raise other.error(
                    f"{key} is {other.text} here, but {first.text} on line {first.line}."
                )
        return first

    @property
    def sense(self) -> int:
        """Return 1 if the follower minimises, which is the default, and -1 if it maximises."""
        word = self.only_value("OS")
        if word is None:
            return MINIMISE
        if word.text.upper() in _SENSES:
            return _SENSES[word.text.upper()]
        if abs(word.number()) != 1:
            raise word.error(
                f"the sense is {word.text}, and must be 1 (minimise) or -1 (maximise)."
            )
        return int(word.number())

    def _check_count(self, count_key: str, list_key: str, what: str, last_word: Word) -> None:
        """Refuse the file unless the number under ``count_key`` is that of ``list_key``'s values.

        ``what`` names those values in the message. A missing count is blamed on ``last_word``.
        """
        stated = self.only_value(count_key)
        listed = len(self.values[list_key])
        if stated is None:
            raise last_word.error(f"the file ends without the number of the follower's {what}.")
        if stated.number() != listed:
            raise stated.error(
                f"the follower is said to have {stated.text} {what}, but {listed} are listed."
            )

    def _read_line(self, unread: deque[Word]) -> None:
        """Read one line: any @ headings and awaited values first, and the rest as data.

        ``unread`` holds the line's words, and is consumed. A value is awaited if the key or heading
        before it came without one.
        """
        while unread:
            if unread[0].text.startswith("@"):
                self._read_heading(unread)
            elif self._awaited is not None:
                self.values[self._awaited.key].append(unread.popleft())
                self._awaited = None
            else:
                self._read_data(list(unread))
                return

    def _read_data(self, words: list[Word]) -> None:
        """Store words that hold no heading: keys with values, or entries of the open section.

        The section "rows" lists the follower's rows, which go under the key LR. The section
        "columns" lists names and costs in turn, which go under LC and LO.
        """
        if self._section is None or self._is_key_line(words):
            self._section = None
            self._read_keys(words)
        elif self._section == "rows":
            self.values["LR"] += [replace(word, is_name=True) for word in words]
        elif self._section == "columns":
            if len(words) % 2:
                raise words[0].error("expected a column's name and then its cost.")
            self.values["LC"] += [replace(word, is_name=True) for word in words[::2]]
            self.values["LO"] += words[1::2]
        else:
            self._section = None  # The section "name" takes one line, which is not used.

    def _read_heading(self, unread: deque[Word]) -> None:
        """Take an @ heading from the front of ``unread``, and open or close its section.

        A heading that stands for a key, such as a count, makes the next word that key's value. The
        problem's name is skipped.
        """
        self._refuse_missing_value()
        heading = unread.popleft()
        text = heading.text.upper()
        list_heading = _LIST_HEADING.fullmatch(text)
        self._section = None
        if list_heading:
            if list_heading["edge"] == "BEGIN":
                self._section = "columns" if list_heading["list"] == "VAR" else "rows"
        elif text in _NAME_HEADINGS:
            if not unread:
                self._section = "name"  # The name is on the next line.
            while unread and not unread[0].text.startswith("@"):
                unread.popleft()
        elif text.removesuffix("S") in _KEY_OF_HEADING:
            self._awaited = _AwaitedValue(_KEY_OF_HEADING[text.removesuffix("S")], heading)
        else:
            raise heading.error(f"{heading.text} is not a section of an AUX file.")

    def _is_key_line(self, words: list[Word]) -> bool:
        """Say whether a line inside a section is a key with its value, which ends the section.

        A line such as "N 1" could also be a column called N with the cost 1. It is taken as a
        column until as many columns are listed as the file has announced.
        """
        if len(words) != 2 or words[0].text.upper() not in KEYS:
            return False
        if self._section != "columns":
            return True
        counts = self.values["N"]
        return bool(counts) and counts[0].number() <= len(self.values["LC"])

    def _read_keys(self, words: list[Word]) -> None:
        """Store the words "key value key value". A last key waits for its value."""
        for place in range(0, len(words), 2):
            word = words[place]
            key = word.text.upper()
            if key not in KEYS:
                raise word.error(
                    f"expected one of {', '.join(KEYS)} or a section, and found {word.text!r}."
                )
            if place + 1 == len(words):
                self._awaited = _AwaitedValue(key, word)
            else:
                self.values[key].append(words[place + 1])

    def _refuse_missing_value(self) -> None:
        """Raise an error if a key is still waiting for its value."""
        if self._awaited is not None:
            word = self._awaited.announced_by
            raise word.error(f"{word.text} has no value.")


def _words_by_line(path: Path) -> Iterator[list[Word]]:
    """Yield the words of each line of a file that is neither blank nor a # or * comment."""
    for number, line in lines_of(read_text(path), path.name):
        texts = line.split()
        if not texts[0].startswith(("#", "*")):
            yield [Word(text, path.name, number) for text in texts]


def indices_of(words: list[Word], names: list[str], what: str) -> list[int]:
    """Return the index in ``names`` of the column or row that each word of an AUX file lists.

    A word is a name or an index from 0. A name may be in another letter case if it then matches
    only one. ``what`` is "column" or "row", for messages. An entry listed twice is refused.
    """
    index_by_name = {name: index for index, name in enumerate(names)}
    indices_by_loose_name = defaultdict(list)
    for index, name in enumerate(names):
        indices_by_loose_name[_loose(name)].append(index)
    are_indices = _are_indices(words, index_by_name)
    listed: dict[int, Word] = {}
    for word in words:
        if word.text in index_by_name:
            matches = [index_by_name[word.text]]
        else:
            matches = indices_by_loose_name[_loose(word.text)]
        if are_indices or (not matches and _INDEX.fullmatch(word.text)):
            index = int(word.text)
        elif len(matches) == 1:
            index = matches[0]
        else:
            raise word.error(f"the MPS file has no {what} named {word.text!r}.")
        if not 0 <= index < len(names):
            raise word.error(
                f"there is no {what} {word.text}: they count from 0 to {len(names) - 1}."
            )
        if index in listed:
            raise word.error(f"{what} {word.text} is also listed on line {listed[index].line}.")
        listed[index] = word
    return list(listed)


def _are_indices(words: list[Word], index_by_name: dict[str, int]) -> bool:
    """Say whether a list of words is one of indices, though columns may have names like "7".

    Whole numbers that are all names too count as indices only if they are all in range, and
    none stands in an @ section, where only names can.
    """
    if not all(word.text.isdigit() and _INDEX.fullmatch(word.text) for word in words):
        return False
    if not all(word.text in index_by_name for word in words):
        return True
    are_in_range = all(int(word.text) < len(index_by_name) for word in words)
    return are_in_range and not any(word.is_name for word in words)


def _loose(name: str) -> str:
    """Return a name in a form that ignores letter case, and how an editor encoded its accents."""
    return unicodedata.normalize("NFC", name).casefold()
