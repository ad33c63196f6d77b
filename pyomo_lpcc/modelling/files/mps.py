"""Reads an MPS file, in free or fixed format."""

from __future__ import annotations

from math import inf

from pyomo_lpcc.modelling.files.mps_lines import ROW_LISTS, fixed_fields, is_heading
from pyomo_lpcc.modelling.files.program import Draft, Program
from pyomo_lpcc.modelling.files.text import lines_of
from pyomo_lpcc.problem import ModelError

_SENSES = {
    start + ending: sense
    for start, sense in (("MIN", 1), ("MAX", -1))
    for ending in ("", "IMIZE", "IMISE", "IMUM")
}
_VALUED_BOUNDS = ("LO", "UP", "FX", "LI", "UI")
_BARE_BOUNDS = ("FR", "MI", "PL", "BV")


def parse_mps(text: str, file: str) -> Program:
    free, fixed = _Reader(file), _Reader(file)
    try:
        return free.read(text, by_place=False)
    except ModelError as fault:
        try:
            return fixed.read(text, by_place=True)
        except ModelError as other:
            # The reading that got further had the right format.
            raise (other if fixed.line > free.line else fault) from None


class _Reader(Draft):
    def __init__(self, file: str) -> None:
        super().__init__(file)
        self.section, self.column, self.marked = "", "", False
        self.objective = ""
        self.kinds: dict[str, str] = {}
        self.stated: dict[str, str] = {}
        self.negative: dict[str, int] = {}
        self.sides: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}

    def read(self, text: str, by_place: bool) -> Program:
        readers = dict.fromkeys(ROW_LISTS, self._row) | dict.fromkeys(self.sides, self._side)
        readers |= {"COLUMNS": self._column, "BOUNDS": self._bound}
        for number, line in lines_of(text, self.file):
            self.line, words = number, line.split()
            if line[0] == "*" or words[0] == "*":
                if words[0].upper() == "*SENSE:MAXIMIZE" and not self.section:  # PuLP's way
                    self.sense = -1
            elif is_heading(words, self.section):
                self._open(words)
            elif self.section not in readers:
                self._other(line.strip())
            else:
                words = self._fields(line, by_place)
                if len(words) == 1:
                    raise self.fault(f"{words[0]!r} is neither a heading nor a whole entry.")
                readers[self.section](words)
        if self.section != "ENDATA":
            raise self.fault("the file has no ENDATA line: it is cut short, or is not MPS or LP.")
        for j in self.integer - self.binary - self.lower.keys() - self.upper.keys():
            self.upper[j] = 1.0
        for name, line_of_bound in self.negative.items():
            if self.columns[name] not in self.lower:
                self.line, self.lower[self.columns[name]] = line_of_bound, -inf
                self.doubt("has only a negative upper bound, and is taken as free below.", name)
        return self.program()

    def _fields(self, line: str, by_place: bool) -> list[str]:
        for start in (14, 39):
            field = line[start : start + 8].rstrip()
            if by_place and self._starts_comment(field) and line[start - 1] == " ":
                line = line[:start]
        words = fixed_fields(line) if by_place else line.split()
        first = 2 if self.section in (*ROW_LISTS, "BOUNDS") else 1
        for place in range(1, len(words)):
            if words[place] == "$" or (place >= first and self._starts_comment(words[place])):
                return words[:place]
        return words

    def _starts_comment(self, word: str) -> bool:
        names = self.columns if self.section == "BOUNDS" else self.kinds
        return word.startswith("$") and word not in names

    def _open(self, words: list[str]) -> None:
        if self.section == "ENDATA":
            raise self.fault(f"the section {words[0]} comes after ENDATA.")
        self.section = words[0].upper()
        if self.section in ("NAME", "OBJSENSE", "OBJNAME") and words[1:]:
            self._other(" ".join(words[1:]))
        if self.section == "COLUMNS" and self.objective and self.kinds.get(self.objective) != "N":
            raise self.fault(f"OBJNAME is {self.objective!r}, but no N row above has that name.")

    def _other(self, text: str) -> None:
        earlier = self.stated.setdefault(self.section, text)
        if self.section in ("OBJSENSE", "OBJNAME") and earlier != text:
            raise self.fault(f"{self.section} is already {earlier!r}, and {text!r} follows.")
        if self.section == "OBJSENSE":
            if text.upper() not in _SENSES:
                raise self.fault(f"the sense is {text!r}, and must be MIN or MAX.")
            self.sense = _SENSES[text.upper()]
        elif self.section == "OBJNAME":
            if self.columns and text != self.objective:
                raise self.fault("OBJNAME must come before COLUMNS.")
            self.objective = text
        elif self.section == "NAME" and text == earlier:
            return
        elif self.section in ("", "ENDATA") or (self.section == "NAME" and text[0] == "#"):
            self.doubt("is outside every section, and is passed over.", text)
        elif self.section == "NAME":
            raise self.fault(f"expected a heading such as ROWS, and found {text!r}.")
        else:
            raise self.fault(f"the section {self.section} is not supported: only linear ones are.")

    def _row(self, words: list[str]) -> None:
        kind, name = words[0].upper(), words[1]
        if len(words) > 2 or kind not in ("N", "L", "G", "E"):
            raise self.fault(f"expected N, L, G or E and a name, and found {' '.join(words)!r}.")
        if name in self.kinds:
            raise self.fault(f"two rows are named {name!r}.")
        self.kinds[name] = kind
        if kind == "N":
            self.objective = self.objective or name
        else:
            self.new_row(name)
            self._limit_row(name)

    def _pairs(self, words: list[str]) -> list[tuple[str, str]]:
        if len(words) % 2:
            raise self.fault(f"expected rows, each with a value, and found {' '.join(words)!r}.")
        for name in words[::2]:
            if name not in self.kinds:
                raise self.fault(f"there is no row named {name!r}.")
        return list(zip(words[::2], words[1::2], strict=True))

    def _column(self, words: list[str]) -> None:
        if words[1].upper() == "'MARKER'":
            marker = " ".join(words[2:]).upper()
            if marker not in ("'INTORG'", "'INTEND'"):
                raise self.fault(f"the marker is {marker}, and must be 'INTORG' or 'INTEND'.")
            self.marked = marker == "'INTORG'"
            return
        if words[0] != self.column and words[0] in self.columns:
            raise self.fault(f"two columns are named {words[0]!r}, or its lines are not together.")
        self.column = words[0]
        j = self.columns.setdefault(self.column, len(self.columns))
        if self.marked:
            self.integer.add(j)
        for row, word in self._pairs(words[1:]):
            value, i = self.finite(word), self.rows.get(row)
            if not value or (i is None and row != self.objective):
                continue
            if j in self.cost if i is None else (i, j) in self.entries:
                raise self.fault(f"column {self.column!r} has two entries in row {row!r}.")
            if i is None:
                self.cost[j] = value
            else:
                self.entries[i, j] = value

    def _note_set(self, names: list[str]) -> None:
        if names and self.stated.setdefault(self.section, names[0]) != names[0]:
            self.doubt(f"is a second set of {self.section}, and is joined to the first.", names[0])

    def _side(self, words: list[str]) -> None:
        named, given = len(words) % 2, self.sides[self.section]
        self._note_set(words[:named])
        for row, word in self._pairs(words[named:]):
            if row in given:
                raise self.fault(f"row {row!r} has two values in {self.section}.")
            given[row] = self.limit(word)
            if row in self.rows:
                self._limit_row(row)
            elif row == self.objective and self.section == "RHS":
                self.constant = -self.finite(word)

    def _limit_row(self, name: str) -> None:
        kind, side = self.kinds[name], self.sides["RHS"].get(name, 0.0)
        width = self.sides["RANGES"].get(name, 0.0 if kind == "E" else inf)
        if kind == "L" or (kind == "E" and width < 0):
            low, high = -inf if abs(width) == inf else side - abs(width), side
        else:
            low, high = side, inf if abs(width) == inf else side + abs(width)
        self.check_limits(name, low, high)
        self.row_lower[self.rows[name]], self.row_upper[self.rows[name]] = low, high

    def _bound(self, words: list[str]) -> None:
        kind, names, value = words[0].upper(), words[1:], 0.0
        if kind not in _VALUED_BOUNDS + _BARE_BOUNDS:
            cause = "semi-continuous, which is not supported" if kind in ("SC", "SI") else "unknown"
            raise self.fault(f"the bound type {words[0]!r} is {cause}.")
        # The set's name is optional, and some writers put a value after every type.
        without_set = len(names) == 2 and names[0] in self.columns and names[1] not in self.columns
        if kind in _VALUED_BOUNDS or len(names) == 3 or without_set:
            value = self.limit(names.pop())
        if len(names) not in (1, 2):
            raise self.fault(f"expected a type, a set, a column and a value: {' '.join(words)!r}.")
        self._note_set(names[:-1])
        if (j := self.columns.get(name := names[-1])) is None:
            raise self.fault(f"there is no column named {name!r} in COLUMNS.")
        lows = {"LO": value, "LI": value, "FX": value, "FR": -inf, "MI": -inf}
        highs = {"UP": value, "UI": value, "FX": value, "FR": inf, "PL": inf}
        self.check_limits(name, lows.get(kind, -inf), highs.get(kind, inf))
        for side, known, new in (("lower", self.lower, lows), ("upper", self.upper, highs)):
            if kind in new and known.setdefault(j, new[kind]) != new[kind]:
                raise self.fault(f"column {name!r} already has the {side} bound {known[j]:g}.")
        if kind in ("UP", "UI") and value < 0:
            self.negative[name] = self.line
        if kind in ("LI", "UI", "BV"):
            (self.binary if kind == "BV" else self.integer).add(j)
