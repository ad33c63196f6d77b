"""Parses an AUX file, which names the follower's part of an MPS file."""

from __future__ import annotations

import math
import re
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pyomo_lpcc.modelling.files.text import lines_of, located, number_in, read_text
from pyomo_lpcc.problem import ModelError

KEYS = ("N", "M", "LC", "LR", "LO", "OS", "IC", "IB")
_VALUED = {"@NUMVAR": "N", "@NUMCONSTR": "M", "@NUMCONST": "M", "@OBJSENSE": "OS"}
_NAMED = ("@NAME", "@MPS", "@LP")
_LIST = re.compile(r"@(VAR|CONSTR?)S?(BEGIN|END)")
_INDEX = re.compile(r"-?[0-9]{1,18}")
_SENSES = {"1": 1, "+1": 1, "-1": -1, "MIN": 1, "MAX": -1, "MINIMIZE": 1, "MAXIMIZE": -1}


@dataclass(frozen=True)
class Word:
    text: str
    file: str
    line: int
    is_name: bool = False  # whether it stands where only a name can

    def fault(self, complaint: str) -> ModelError:
        return ModelError(located(self.file, self.line, complaint))

    def number(self) -> float:
        if not math.isfinite(value := number_in(self.text)):
            raise self.fault(f"expected a number such as -1.5, and found {self.text!r}.")
        return value


class Auxiliary:
    """``words`` holds the values of each of ``KEYS``, whichever way the file gives them."""

    def __init__(self, path: Path) -> None:
        self.file = path.name
        self.words: dict[str, list[Word]] = defaultdict(list)
        self._waiting: tuple[str, Word] | None = None
        self._section: str | None = None
        self._last = Word("", self.file, 1)
        for line in _lines(path):
            self._last = line[0]
            rest = deque(line)
            while rest:
                self._read(rest)
        self._expect_no_value()
        for count, key, what in (("N", "LC", "columns"), ("M", "LR", "rows"), ("N", "LO", "costs")):
            stated, found = self.single(count), len(self.words[key])
            if stated is None:
                raise self._last.fault(
                    f"the file ends without the number of the follower's {what}."
                )
            if stated.number() != found:
                raise stated.fault(
                    f"the follower is said to have {stated.text} {what}, but {found} are listed."
                )

    def single(self, key: str) -> Word | None:
        if not self.words[key]:
            return None
        first, *others = self.words[key]
        for other in others:
            if other.text != first.text:
                raise other.fault(
                    f"{key} is {other.text} here, but {first.text} on line {first.line}."
                )
        return first

    @property
    def sense(self) -> int:
        word = self.single("OS")
        if word is None:
            return 1
        sense = _SENSES.get(word.text.upper()) or word.number()
        if abs(sense) != 1:
            raise word.fault(
                f"the sense is {word.text}, and must be 1 (minimise) or -1 (maximise)."
            )
        return int(sense)

    def _read(self, rest: deque[Word]) -> None:
        """Take a heading, a value that one waits for, or else the rest of the line."""
        if rest[0].text.startswith("@"):
            self._open(rest)
            return
        if self._waiting:
            self.words[self._waiting[0]].append(rest.popleft())
            self._waiting = None
            return
        line = list(rest)
        rest.clear()
        if self._section is None or self._is_key_line(line):
            self._read_keys(line)
        elif self._section == "CON":
            self.words["LR"] += map(_as_name, line)
        elif self._section == "VAR":
            if len(line) % 2:
                raise line[0].fault("expected a column's name and then its cost.")
            self.words["LC"] += map(_as_name, line[::2])
            self.words["LO"] += line[1::2]
        else:
            self._section = None  # a name takes one line

    def _open(self, rest: deque[Word]) -> None:
        self._expect_no_value()
        head, self._section = rest.popleft(), None
        key = head.text.upper()
        if listing := _LIST.fullmatch(key):
            self._section = listing[1][:3] if listing[2] == "BEGIN" else None
        elif key in _NAMED:
            self._section = None if rest else "NAME"
            while rest and not rest[0].text.startswith("@"):
                rest.popleft()
        elif (valued := _VALUED.get(key.removesuffix("S"))) is not None:
            self._waiting = valued, head
        else:
            raise head.fault(f"{head.text} is not a section of an AUX file.")

    def _is_key_line(self, line: list[Word]) -> bool:
        """In a section with no end marker. A column may be called N, so the count decides."""
        if len(line) != 2 or line[0].text.upper() not in KEYS:
            return False
        counts = self.words["N"]
        return self._section != "VAR" or bool(
            counts and counts[0].number() <= len(self.words["LC"])
        )

    def _read_keys(self, line: list[Word]) -> None:
        self._section = None
        for place in range(0, len(line), 2):
            word, key = line[place], line[place].text.upper()
            if key not in KEYS:
                raise word.fault(
                    f"expected one of {', '.join(KEYS)} or a section, and found {word.text!r}."
                )
            if place + 1 == len(line):
                self._waiting = key, word
            else:
                self.words[key].append(line[place + 1])

    def _expect_no_value(self) -> None:
        if self._waiting:
            raise self._waiting[1].fault(f"{self._waiting[1].text} has no value.")


def _as_name(word: Word) -> Word:
    return Word(word.text, word.file, word.line, is_name=True)


def _lines(path: Path) -> Iterator[list[Word]]:
    for number, text in lines_of(read_text(path), path.name):
        words = text.split()
        if not words[0].startswith(("#", "*")):
            yield [Word(word, path.name, number) for word in words]


def positions(words: list[Word], names: list[str], what: str) -> list[int]:
    """Keys list indices if all are whole numbers in range, and otherwise names."""
    numbered = all(word.text.isdigit() and _INDEX.fullmatch(word.text) for word in words)
    exact = {name: place for place, name in enumerate(names)}
    named = all(word.text in exact for word in words)
    in_range = numbered and all(int(word.text) < len(names) for word in words)
    by_index = numbered and not (named and (not in_range or any(w.is_name for w in words)))
    folded = defaultdict(list)
    for place, name in enumerate(names):
        folded[name.casefold()].append(place)
    found: dict[int, Word] = {}
    for word in words:
        alike = [exact[word.text]] if word.text in exact else folded[word.text.casefold()]
        if by_index or (not alike and _INDEX.fullmatch(word.text)):
            alike = [int(word.text)]
            if not 0 <= alike[0] < len(names):
                raise word.fault(
                    f"there is no {what} {word.text}: they count from 0 to {len(names) - 1}."
                )
        if len(alike) != 1:
            raise word.fault(f"the MPS file has no {what} named {word.text!r}.")
        if alike[0] in found:
            raise word.fault(f"{what} {word.text} is also listed on line {found[alike[0]].line}.")
        found[alike[0]] = word
    return list(found)
