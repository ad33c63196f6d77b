"""Reads an MPS file, in free or fixed format.

An MPS file is a list of sections. ROWS declares each row with a type: N for the objective, and
L, G or E for <=, >= or =. COLUMNS lists the matrix column by column. RHS and RANGES give the
rows' limits, BOUNDS gives the columns', and ENDATA ends the file. docs/files.md says how each
doubtful form is read.
"""

from __future__ import annotations

from math import inf

from pyomo_lpcc.modelling.files.mps_lines import (
    ROW_LISTS,
    fixed_fields,
    is_heading,
    without_comment,
)
from pyomo_lpcc.modelling.files.program import MAXIMISE, MINIMISE, Draft, Program
from pyomo_lpcc.modelling.files.text import lines_of
from pyomo_lpcc.problem import ModelError

_SENSES = {
    **dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE", "MINIMUM"), MINIMISE),
    **dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE", "MAXIMUM"), MAXIMISE),
}
_DATA_SECTIONS = {*ROW_LISTS, "COLUMNS", "RHS", "RANGES", "BOUNDS"}
# Lower, upper, fixed, and the lower and upper bound of an integer.
_BOUNDS_WITH_A_VALUE = ("LO", "UP", "FX", "LI", "UI")
# Free, minus infinity, plus infinity, and binary.
_BOUNDS_WITHOUT_A_VALUE = ("FR", "MI", "PL", "BV")


def parse_mps(text: str, file: str) -> Program:
    """Return the program in the text of an MPS file, trying the free format and then the fixed.

    ``file`` is the name to give in errors and warnings.
    """
    free_reader = _MpsReader(file, is_fixed_format=False)
    try:
        return free_reader.read(text)
    except ModelError as free_error:
        fixed_reader = _MpsReader(file, is_fixed_format=True)
        try:
            return fixed_reader.read(text)
        except ModelError as fixed_error:
            # The reader that got further had the right format, so its error is the real one.
            if fixed_reader.line > free_reader.line:
                raise fixed_error from None
            raise free_error from None


class _MpsReader(Draft):
    """Fills in a draft from an MPS file, one line at a time."""

    def __init__(self, file: str, is_fixed_format: bool) -> None:
        """Start above the first heading. In fixed format, fields are found by their places."""
        super().__init__(file)
        self.is_fixed_format = is_fixed_format
        self.section = ""
        self.current_column = ""
        self.is_between_integer_markers = False
        self.objective_row = ""
        self.row_types: dict[str, str] = {}  # N, L, G or E, by the row's name
        # By section: its one value, as in OBJSENSE, or the name of its first set, as in RHS.
        self.first_stated: dict[str, str] = {}
        self.lines_of_negative_bounds: dict[str, int] = {}  # upper bounds, by the column's name
        self.row_values: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}

    def read(self, text: str) -> Program:
        """Read every line of ``text``, and return the program."""
        for number, line in lines_of(text, self.file):
            self.line = number
            words = line.split()
            if line[0] == "*" or words[0] == "*":
                # A comment, though PuLP states the sense in one.
                if words[0].upper() == "*SENSE:MAXIMIZE" and not self.section:
                    self.sense = MAXIMISE
            elif is_heading(words, self.section):
                self._open_section(words)
            elif self.section in _DATA_SECTIONS:
                self._read_data(line, words)
            else:
                self._read_other_text(line.strip())
        if self.section != "ENDATA":
            raise self.error("the file has no ENDATA line: it is cut short, or is not MPS or LP.")
        self._add_implied_bounds()
        return self.finish()

    def _add_implied_bounds(self) -> None:
        """Add the bounds that MPS files leave unsaid, once all stated bounds are known.

        An integer column with no bound is binary. A column with a negative upper bound and no
        lower bound is free below.
        """
        for column in self.integer - self.binary - self.lower.keys() - self.upper.keys():
            self.upper[column] = 1.0
        for name, line in self.lines_of_negative_bounds.items():
            column = self.columns[name]
            if column not in self.lower:
                self.lower[column] = -inf
                self.line = line
                remark = "has only a negative upper bound, and is taken as free below."
                self.warn_later(name, remark)

    def _open_section(self, words: list[str]) -> None:
        """Enter the section that a heading names, and read any value on the heading's line."""
        if self.section == "ENDATA":
            raise self.error(f"the section {words[0]} comes after ENDATA.")
        self.section = words[0].upper()
        if self.section in ("NAME", "OBJSENSE", "OBJNAME") and len(words) > 1:
            self._read_other_text(" ".join(words[1:]))
        objective = self.objective_row
        if self.section == "COLUMNS" and objective and self.row_types.get(objective) != "N":
            raise self.error(f"OBJNAME is {objective!r}, but no N row above has that name.")

    def _read_other_text(self, text: str) -> None:
        """Read a line that is not about rows, columns or bounds.

        It is the problem's name, the objective's sense or name, stray text outside the sections,
        which draws a warning, or part of a section that is not linear, which is refused.
        """
        first = self.first_stated.setdefault(self.section, text)
        if self.section in ("OBJSENSE", "OBJNAME") and first != text:
            raise self.error(f"{self.section} is already {first!r}, and {text!r} follows.")
        if self.section == "OBJSENSE":
            if text.upper() not in _SENSES:
                raise self.error(f"the sense is {text!r}, and must be MIN or MAX.")
            self.sense = _SENSES[text.upper()]
        elif self.section == "OBJNAME":
            if self.columns and text != self.objective_row:
                raise self.error("OBJNAME must come before COLUMNS.")
            self.objective_row = text
        elif self.section == "NAME" and text == first:
            pass  # The problem's name is not used.
        elif self.section in ("", "ENDATA") or (self.section == "NAME" and text[0] == "#"):
            self.warn_later(text, "is outside every section, and is passed over.")
        elif self.section == "NAME":
            raise self.error(f"expected a heading such as ROWS, and found {text!r}.")
        else:
            raise self.error(f"the section {self.section} is not supported: only linear ones are.")

    def _read_data(self, line: str, words: list[str]) -> None:
        """Split a line of data into fields, and pass them to the current section's reader."""
        declared_names = self.columns if self.section == "BOUNDS" else self.row_types
        fields = fixed_fields(line, declared_names) if self.is_fixed_format else words
        if "$" in line:
            fields = without_comment(fields, self.section, declared_names)
        if not fields:
            return
        if len(fields) == 1:
            raise self.error(f"{fields[0]!r} is neither a heading nor a whole entry.")
        if self.section == "COLUMNS":
            self._read_column(fields)
        elif self.section == "BOUNDS":
            self._read_bound(fields)
        elif self.section in ROW_LISTS:
            self._read_row(fields)
        else:
            self._read_row_values(fields)

    def _read_row(self, fields: list[str]) -> None:
        """Declare a row from its type and name. The first N row is the objective by default."""
        row_type = fields[0].upper()
        name = fields[1]
        if len(fields) > 2 or row_type not in ("N", "L", "G", "E"):
            raise self.error(f"expected N, L, G or E and a name, and found {' '.join(fields)!r}.")
        if name in self.row_types:
            raise self.error(f"two rows are named {name!r}.")
        self.row_types[name] = row_type
        if row_type != "N":
            self.add_row(name)
            self._update_row_limits(name)
        elif not self.objective_row:
            self.objective_row = name

    def _rows_with_values(self, fields: list[str]) -> list[tuple[str, str]]:
        """Group the fields "row value row value" in twos, and check that each row is declared."""
        if len(fields) % 2:
            raise self.error(f"expected rows, each with a value, and found {' '.join(fields)!r}.")
        for name in fields[::2]:
            if name not in self.row_types:
                raise self.error(f"there is no row named {name!r}.")
        return list(zip(fields[::2], fields[1::2], strict=True))

    def _read_column(self, fields: list[str]) -> None:
        """Read a line of COLUMNS: a column's name and its coefficients, or an integer marker."""
        if fields[1].upper() == "'MARKER'":
            marker = " ".join(fields[2:]).upper()
            if marker not in ("'INTORG'", "'INTEND'"):
                raise self.error(f"the marker is {marker}, and must be 'INTORG' or 'INTEND'.")
            self.is_between_integer_markers = marker == "'INTORG'"
            return
        name = fields[0]
        if name != self.current_column and name in self.columns:
            raise self.error(f"two columns are named {name!r}, or its lines are not together.")
        self.current_column = name
        column = self.columns.setdefault(name, len(self.columns))
        if self.is_between_integer_markers:
            self.integer.add(column)
        for row_name, word in self._rows_with_values(fields[1:]):
            value = self.parse_coefficient(word)
            if value != 0:
                self._store_coefficient(row_name, column, value)

    def _store_coefficient(self, row_name: str, column: int, value: float) -> None:
        """Put a coefficient in the matrix or the objective. One in another N row is dropped."""
        is_repeated = False
        if row_name in self.rows:
            place = (self.rows[row_name], column)
            is_repeated = place in self.entries
            self.entries[place] = value
        elif row_name == self.objective_row:
            is_repeated = column in self.cost
            self.cost[column] = value
        if is_repeated:
            raise self.error(f"column {self.current_column!r} has two entries in row {row_name!r}.")

    def _note_set_name(self, name: str) -> None:
        """Warn if a line of RHS, RANGES or BOUNDS names another set than the section's first."""
        if self.first_stated.setdefault(self.section, name) != name:
            self.warn_later(name, f"is a second set of {self.section}, and is joined to the first.")

    def _read_row_values(self, fields: list[str]) -> None:
        """Read a line of RHS or RANGES: an optional set name, then rows with their values.

        A right side on the objective's row is minus the objective's constant, as is usual in MPS.
        """
        if len(fields) % 2:
            self._note_set_name(fields[0])
            fields = fields[1:]
        values = self.row_values[self.section]
        for name, word in self._rows_with_values(fields):
            if name in values:
                raise self.error(f"row {name!r} has two values in {self.section}.")
            values[name] = self.parse_limit(word)
            if name in self.rows:
                self._update_row_limits(name)
            elif name == self.objective_row and self.section == "RHS":
                self.constant = -self.parse_coefficient(word)

    def _update_row_limits(self, name: str) -> None:
        """Set a row's two limits from its type, and its right side and range as read so far.

        One limit is the right side, and the other lies |range| away: below it for an L row,
        above it for a G row, and as the range's sign says for an E row.
        """
        row_type = self.row_types[name]
        right_side = self.row_values["RHS"].get(name, 0.0)
        default_range = 0.0 if row_type == "E" else inf
        signed_range = self.row_values["RANGES"].get(name, default_range)
        width = abs(signed_range)
        # An infinite width is set apart, since the right side may be infinite too.
        if row_type == "L" or (row_type == "E" and signed_range < 0):
            low = -inf if width == inf else right_side - width
            high = right_side
        else:
            low = right_side
            high = inf if width == inf else right_side + width
        self.check_limits(name, low, high)
        self.row_lower[self.rows[name]] = low
        self.row_upper[self.rows[name]] = high

    def _read_bound(self, fields: list[str]) -> None:
        """Read a line of BOUNDS: a type, an optional set name, a column and perhaps a value."""
        bound_type = fields[0].upper()
        if bound_type in ("SC", "SI"):
            raise self.error(
                f"the bound type {fields[0]!r} is semi-continuous, which is not supported."
            )
        if bound_type not in _BOUNDS_WITH_A_VALUE + _BOUNDS_WITHOUT_A_VALUE:
            raise self.error(f"the bound type {fields[0]!r} is unknown.")
        names = fields[1:]
        # Some writers put a value after every type, also where none is needed.
        is_column_and_value = (
            len(names) == 2 and names[0] in self.columns and names[1] not in self.columns
        )
        value = 0.0
        if bound_type in _BOUNDS_WITH_A_VALUE or len(names) == 3 or is_column_and_value:
            value = self.parse_limit(names.pop())
        if len(names) not in (1, 2):
            raise self.error(f"expected a type, a set, a column and a value: {' '.join(fields)!r}.")
        if len(names) == 2:
            self._note_set_name(names[0])
        self._apply_bound(bound_type, names[-1], value)

    def _apply_bound(self, bound_type: str, name: str, value: float) -> None:
        """Give the named column the bounds and integrality that an entry of BOUNDS states."""
        column = self.columns.get(name)
        if column is None:
            raise self.error(f"there is no column named {name!r} in COLUMNS.")
        lower_by_type = {"LO": value, "LI": value, "FX": value, "FR": -inf, "MI": -inf}
        upper_by_type = {"UP": value, "UI": value, "FX": value, "FR": inf, "PL": inf}
        low = lower_by_type.get(bound_type, -inf)
        high = upper_by_type.get(bound_type, inf)
        self.check_limits(name, low, high)
        if bound_type in lower_by_type:
            stated = self.lower.setdefault(column, low)
            if stated != low:
                raise self.error(f"column {name!r} already has the lower bound {stated:g}.")
        if bound_type in upper_by_type:
            stated = self.upper.setdefault(column, high)
            if stated != high:
                raise self.error(f"column {name!r} already has the upper bound {stated:g}.")
        if bound_type in ("UP", "UI") and value < 0:
            self.lines_of_negative_bounds[name] = self.line
        if bound_type == "BV":
            self.binary.add(column)
        elif bound_type in ("LI", "UI"):
            self.integer.add(column)
