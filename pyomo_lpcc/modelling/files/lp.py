"""Reads an LP file, as people type it and as CPLEX, Gurobi, SCIP, HiGHS and Pyomo write it.

The file is an objective followed by sections, such as::

    Minimize
     cost: x + 2 y
    Subject To
     demand: x + y >= 4
    Bounds
     x <= 3
    Generals
     y
    End

The reader takes the tokens from ``lp_tokens.py`` in order, and looks one token ahead.
"""

from __future__ import annotations

import re
from math import inf, isfinite

from pyomo_lpcc.modelling.files.lp_names import advice_on, suspicion_of
from pyomo_lpcc.modelling.files.lp_tokens import Token, tokens_of
from pyomo_lpcc.modelling.files.program import MAXIMISE, MINIMISE, Draft, Program
from pyomo_lpcc.problem import ModelError

_INFINITIES = ("inf", "infinity")
_TURNED_ROUND = {"<=": ">=", ">=": "<=", "=": "="}
_SIGN_OUTSIDE_BRACKETS = re.compile(r"[^\[]*[-+*^]")
# These two know a writer by the comment that it puts at the top of the file.
_LISTS_UNUSED_COLUMNS = re.compile(r"\s*\\ (SCIP STATISTICS|File written by HiGHS)", re.IGNORECASE)
_WRITTEN_BY_A_PROGRAM = re.compile(
    r"^\\.*(SCIP STATISTICS|written by HiGHS|for model browsing|ENCODING=|Source Pyomo model)",
    re.MULTILINE,
)


def parse_lp(text: str, file: str) -> Program:
    """Return the program in the text of an LP file. ``file`` is the name to give in messages."""
    return _LpReader(text, file).read()


class _LpReader(Draft):
    """Fills in a draft from an LP file. ``upcoming`` is the first token not yet taken."""

    def __init__(self, text: str, file: str) -> None:
        """Stand before the first token, and note which program, if any, wrote the file."""
        super().__init__(file)
        self.tokens = tokens_of(text, file)
        self.upcoming = next(self.tokens)
        self.names_by_lower_case: dict[str, str] = {}
        self.first_lines: dict[str, int] = {}  # where each column is first named
        self.is_typed = not _WRITTEN_BY_A_PROGRAM.search(text)
        self.writer_lists_unused_columns = bool(_LISTS_UNUSED_COLUMNS.match(text))
        self.has_indented_lines = bool(re.search(r"\n[ \t]+\S", text))

    def read(self) -> Program:
        """Read the objective and then each section up to End, and return the program."""
        self._read_objective()
        heading = self._take()
        while heading.opens != "end":
            while not self._is_at_heading():
                self._read_entry(heading)
            if heading.opens in ("integer", "binary") and not self.has_indented_lines:
                self._refuse_heading_that_is_a_column()
            heading = self._take()
        if self.upcoming.kind != "nothing":
            raise self._unexpected("nothing after End")
        self._check_names()
        return self.finish()

    # The parts of the file

    def _read_objective(self) -> None:
        """Read the sense, an optional label and the objective's terms, up to the first heading."""
        sense = self._take_kind("sense", "Minimize or Maximize")
        self.sense = MINIMISE if sense.lower().startswith("min") else MAXIMISE
        if self.upcoming.kind == "label":
            self._take()
        if self.upcoming.kind == "name":
            # An indented word such as "gen" is a column here, and no heading.
            self.upcoming = self.upcoming._replace(opens="")
        self.cost, self.constant = self._read_sum()
        if not self._is_at_heading():
            raise self._unexpected("+, - or a heading such as Subject To")

    def _read_entry(self, heading: Token) -> None:
        """Read one row, one bound or one integer column, as the section's ``heading`` asks."""
        if self.upcoming.kind == "nothing":
            raise self._unexpected("End")
        if heading.opens == "rows":
            self._read_row()
        elif heading.opens == "bounds":
            self._read_bound()
        elif heading.opens == "integer":
            self.integer.add(self._read_listed_column())
        elif heading.opens == "binary":
            self.binary.add(self._read_listed_column())
        else:
            raise self.error(f"the section {heading.text} is not supported: only linear ones are.")

    def _read_row(self) -> None:
        """Read a row such as "demand: x + y >= 4", whose number must end its line."""
        # Scripts index a row without a label by the name that HiGHS would give it.
        name = f"HiGHS_R{len(self.rows)}"
        if self.upcoming.kind == "label":
            name = self._take().text
        row = self.add_row(name)
        coefficients, constant = self._read_sum()
        relation = self._read_relation()
        right_side = self._read_limit() - constant
        if self.upcoming.line == self.line and self.upcoming.kind != "nothing":
            raise self._unexpected("the row to end with one number (no range or indicator)")
        low = -inf if relation == "<=" else right_side
        high = inf if relation == ">=" else right_side
        self.check_limits(name, low, high)
        self.row_lower[row] = low
        self.row_upper[row] = high
        for column, coefficient in coefficients.items():
            self.entries[row, column] = coefficient

    def _read_bound(self) -> None:
        """Read a bound in one of the forms "x <= 4", "4 >= x", "1 <= x <= 4" or "x free"."""
        bounds: dict[str, float] = {}  # by the relation, written with the column on the left
        starts_with_number = (
            self.upcoming.kind != "name" or self.upcoming.text.lower() in _INFINITIES
        )
        if starts_with_number:
            value = self._read_limit()
            bounds[_TURNED_ROUND[self._read_relation()]] = value
        name = self.upcoming.text
        column = self._read_listed_column()
        if not starts_with_number and self.upcoming.text.lower() == "free":
            self._take()
            bounds = {">=": -inf, "<=": inf}
        elif not starts_with_number or self.upcoming.kind == "relation":
            relation = self._read_relation()
            bounds[relation] = self._read_limit()
            if starts_with_number and set(bounds) != {"<=", ">="}:
                raise self.error(f"the two bounds on {name!r} must be a lower and an upper one.")
        for relation, value in bounds.items():
            if relation in (">=", "="):
                self.lower[column] = value
            if relation in ("<=", "="):
                self.upper[column] = value
        self.check_limits(name, self.lower.get(column, 0.0), self.upper.get(column, inf))

    # Terms, numbers and names

    def _read_sum(self) -> tuple[dict[int, float], float]:
        """Read terms such as "2 x - y + 3". Return the coefficients by column, and the constant."""
        coefficients: dict[int, float] = {}
        constant = 0.0
        has_more = self.upcoming.kind != "relation" and not self._is_at_heading()
        while has_more:
            factor, column = self._read_term()
            if column is None:
                constant += factor
            else:
                coefficients[column] = coefficients.get(column, 0.0) + factor
            has_more = self.upcoming.kind == "sign"
        if not all(map(isfinite, [constant, *coefficients.values()])):
            raise self.error("the terms add up to an infinite number.")
        return coefficients, constant

    def _read_term(self) -> tuple[float, int | None]:
        """Read "- 2 x", "2 * x", "x" or "3". Return the factor, and the column if there is one."""
        factor = self._read_signs()
        if self.upcoming.kind == "number":
            factor *= self.parse_coefficient(self._take().text)
            if self.upcoming.text == "*":
                self._take()
            elif self.upcoming.kind != "name" or self._is_at_heading():
                return factor, None
        return factor, self._read_column()

    def _read_signs(self) -> float:
        """Take any plus and minus signs that come next, and return their product, 1 or -1."""
        sign = 1.0
        while self.upcoming.kind == "sign":
            if self._take().text == "-":
                sign = -sign
        return sign

    def _read_limit(self) -> float:
        """Read a right side or a bound: a signed number, which may be infinite."""
        sign = self._read_signs()
        if self.upcoming.kind != "number" and self.upcoming.text.lower() not in _INFINITIES:
            raise self._unexpected("a number on this side of the relation")
        return sign * self.parse_limit(self._take().text)

    def _read_relation(self) -> str:
        """Read a relation in any spelling, such as < or =<, and return "<=", ">=" or "="."""
        text = self._take_kind("relation", "+, -, <=, >= or =")
        if "<" in text:
            return "<="
        if ">" in text:
            return ">="
        return "="

    def _read_column(self) -> int:
        """Read a column's name and return its index. A name not met before adds a column."""
        name = self._take_kind("name", "a column's name")
        if name not in self.columns:
            self.columns[name] = len(self.columns)
            self.names_by_lower_case[name.casefold()] = name
            self.first_lines[name] = self.line
            if _SIGN_OUTSIDE_BRACKETS.match(name):
                self.warn_later(name, "is taken as one name, since it has no spaces.")
        return self.columns[name]

    def _read_listed_column(self) -> int:
        """Read a column's name in Bounds, Generals or Binaries, and return its index.

        A name that is in no row and not in the objective is probably misspelt. It draws a
        warning, or an error if it differs from another only in letter case.
        """
        name = self.upcoming.text
        is_new = self.upcoming.kind == "name" and name not in self.columns
        if is_new and not self.writer_lists_unused_columns:
            self.line = self.upcoming.line
            alike = self.names_by_lower_case.get(name.casefold())
            if alike:
                raise self.error(f"{name!r} is in no row and not in the objective; {alike!r} is.")
            self.warn_later(name, "is in no row and not in the objective.")
        return self._read_column()

    def _check_names(self) -> None:
        """Refuse or warn of column names that look like typed arithmetic, such as x/2 or (x.

        In a typed file a strong suspicion is an error, and a mild one a warning. A program may
        write any name, so in its files only a strong suspicion counts, and is a warning.
        """
        for name, line in self.first_lines.items():
            suspicion = suspicion_of(name, self.columns)
            if suspicion is None:
                continue
            if suspicion.is_strong and self.is_typed:
                self.line = line
                raise self.error(f"{name!r} would be read as one column. {suspicion.advice}")
            if suspicion.is_strong or self.is_typed:
                self.line = line
                self.warn_later(name, f"is read as the name of one column. {suspicion.advice}")

    # Tokens

    def _take(self) -> Token:
        """Return the upcoming token and move past it. At the end, "nothing" keeps coming."""
        token = self.upcoming
        self.upcoming = next(self.tokens, token)
        self.line = token.line
        return token

    def _take_kind(self, kind: str, wanted: str) -> str:
        """Take a token of this kind and return its text, or else raise "expected ``wanted``"."""
        if self.upcoming.kind != kind:
            raise self._unexpected(wanted)
        return self._take().text

    def _unexpected(self, wanted: str) -> ModelError:
        """Return the error that says that the upcoming token stands where ``wanted`` should.

        If an earlier name was typed arithmetic, as "/2" is in "1/2 x", that is the real cause,
        and its error is raised here instead.
        """
        self._check_names()
        found = self._take().text
        if not found:
            return self.error(f"expected {wanted}, and found no more.")
        if found.startswith(("[", "^", "*")):
            return self.error("quadratic terms are not supported.")
        return self.error(f"expected {wanted}, and found {found!r}. {advice_on(found[0])}".strip())

    def _is_at_heading(self) -> bool:
        """Say whether the upcoming token opens a section.

        An indented word such as "bin" or "gen" does so only if no column has that name.
        """
        token = self.upcoming
        if token.kind == "heading":
            return True
        return bool(token.opens) and token.text not in self.columns

    def _refuse_heading_that_is_a_column(self) -> None:
        """Refuse an upcoming heading such as "gen" if a column has that name.

        In a list of integer columns with no indentation, nothing tells the two apart.
        """
        if self.upcoming.text in self.columns and self.upcoming.opens != "end":
            raise self.error(f"{self._take().text!r} is a column and a heading: indent the names.")
