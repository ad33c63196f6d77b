"""Reads an LP file, as CPLEX, Gurobi, SCIP, HiGHS and Pyomo write them."""

from __future__ import annotations

import re
from math import inf, isfinite

from pyomo_lpcc.modelling.files.lp_names import advice_on, suspicion_of
from pyomo_lpcc.modelling.files.lp_tokens import Token, tokens_of
from pyomo_lpcc.modelling.files.program import Draft, Program
from pyomo_lpcc.problem import ModelError

_INFINITIES = ("inf", "infinity")
_SIGN_OUTSIDE_BRACKETS = re.compile(r"[^\[]*[-+*^]")
_LISTS_UNUSED_COLUMNS = re.compile(r"\s*\\ (SCIP STATISTICS|File written by HiGHS)", re.I)
_WRITTEN_BY_A_PROGRAM = re.compile(
    r"^\\.*(SCIP STATISTICS|written by HiGHS|for model browsing|ENCODING=|Source Pyomo model)", re.M
)


def parse_lp(text: str, file: str) -> Program:
    return _Reader(text, file).read()


class _Reader(Draft):
    def __init__(self, text: str, file: str) -> None:
        super().__init__(file)
        self.tokens = tokens_of(text, file)
        self.next = next(self.tokens)
        self.spellings: dict[str, str] = {}
        self.first_lines: dict[str, int] = {}
        self.is_typed = not _WRITTEN_BY_A_PROGRAM.search(text)
        self.lists_unused = bool(_LISTS_UNUSED_COLUMNS.match(text))
        self.has_indents = bool(re.search(r"\n[ \t]+\S", text))

    def read(self) -> Program:
        sense = self._expect("sense", "Minimize or Maximize")
        self.sense = 1 if sense.lower().startswith("min") else -1
        self._label()
        if self.next.kind == "name":
            self.next = self.next._replace(opens="")
        self.cost, self.constant = self._sum()
        if not self._at_heading():
            raise self._unexpected("+, - or a heading such as Subject To")
        while (heading := self._take()).opens != "end":
            while not self._at_heading():
                self._entry(heading)
            if heading.opens in ("integer", "binary") and not self.has_indents:
                self._expect_no_namesake()
        if self.next.kind != "nothing":
            raise self._unexpected("nothing after End")
        self._check_names()
        return self.program()

    def _check_names(self) -> None:
        for name, line in self.first_lines.items():
            suspicion = suspicion_of(name, self.columns)
            if suspicion is None:
                continue
            if suspicion.is_strong and self.is_typed:
                self.line = line
                raise self.fault(f"{name!r} would be read as one column. {suspicion.advice}")
            if suspicion.is_strong or self.is_typed:
                self.line = line
                self.doubt(f"is read as the name of one column. {suspicion.advice}", name)

    def _entry(self, heading: Token) -> None:
        if self.next.kind == "nothing":
            raise self._unexpected("End")
        if heading.opens == "rows":
            self._row()
        elif heading.opens == "bounds":
            self._bound()
        elif heading.opens == "unsupported":
            raise self.fault(f"the section {heading.text} is not supported: only linear ones are.")
        else:
            (self.integer if heading.opens == "integer" else self.binary).add(self._listed()[1])

    def _take(self) -> Token:
        token, self.next = self.next, next(self.tokens, self.next)
        self.line = token.line
        return token

    def _expect(self, kind: str, wanted: str) -> str:
        if self.next.kind != kind:
            raise self._unexpected(wanted)
        return self._take().text

    def _unexpected(self, wanted: str) -> ModelError:
        self._check_names()
        found = self._take().text
        if found.startswith(("[", "^", "*")):
            return self.fault("quadratic terms are not supported.")
        if not found:
            return self.fault(f"expected {wanted}, and found no more.")
        return self.fault(f"expected {wanted}, and found {found!r}. {advice_on(found[0])}".strip())

    def _at_heading(self) -> bool:
        """A column may be called bin or gen. Writers indent names, and not headings."""
        token = self.next
        return token.kind == "heading" or bool(token.opens and token.text not in self.columns)

    def _expect_no_namesake(self) -> None:
        if self.next.text in self.columns and self.next.opens != "end":
            raise self.fault(f"{self._take().text!r} is a column and a heading: indent the names.")

    def _label(self) -> str | None:
        return self._take().text if self.next.kind == "label" else None

    def _sign(self) -> int:
        sign = 1
        while self.next.kind == "sign":
            sign *= -1 if self._take().text == "-" else 1
        return sign

    def _value(self) -> float:
        sign = self._sign()
        if self.next.kind != "number" and self.next.text.lower() not in _INFINITIES:
            raise self._unexpected("a number on this side of the relation")
        return sign * self.limit(self._take().text)

    def _column(self) -> int:
        name = self._expect("name", "a column's name")
        if name not in self.columns:
            self.spellings[name.casefold()] = name
            self.first_lines[name] = self.line
            if _SIGN_OUTSIDE_BRACKETS.match(name):
                self.doubt("is taken as one name, since it has no spaces.", name)
        return self.columns.setdefault(name, len(self.columns))

    def _listed(self) -> tuple[str, int]:
        """Some writers list columns that nothing uses, and so does a slip of the pen."""
        name = self.next.text
        if self.next.kind == "name" and name not in self.columns and not self.lists_unused:
            self.line = self.next.line
            if alike := self.spellings.get(name.casefold()):
                raise self.fault(f"{name!r} is in no row and not in the objective; {alike!r} is.")
            self.doubt("is in no row and not in the objective.", name)
        return name, self._column()

    def _sum(self) -> tuple[dict[int, float], float]:
        terms: dict[int, float] = {}
        constant, more = 0.0, self.next.kind != "relation" and not self._at_heading()
        while more:
            factor = float(self._sign())
            if has_number := self.next.kind == "number":
                factor *= self.finite(self._take().text)
            if starred := has_number and self.next.text == "*":
                self._take()
            if has_number and not starred and (self.next.kind != "name" or self._at_heading()):
                constant += factor
            else:
                j = self._column()
                terms[j] = terms.get(j, 0.0) + factor
            more = self.next.kind == "sign"
        if not all(map(isfinite, [constant, *terms.values()])):
            raise self.fault("the terms add up to an infinite number.")
        return terms, constant

    def _relation(self) -> int:
        """-1, 0 or 1, as what stands before it is less, equal or greater."""
        text = self._expect("relation", "+, -, <=, >= or =")
        return (">" in text) - ("<" in text)

    def _row(self) -> None:
        # Scripts index a row without a name as HiGHS would call it.
        name = self._label() or f"HiGHS_R{len(self.rows)}"
        i = self.new_row(name)
        terms, constant = self._sum()
        relation = self._relation()
        side = self._value() - constant
        if self.next.line == self.line and self.next.kind != "nothing":
            raise self._unexpected("the row to end with one number (no range or indicator)")
        low, high = side if relation >= 0 else -inf, side if relation <= 0 else inf
        self.check_limits(name, low, high)
        self.row_lower[i], self.row_upper[i] = low, high
        self.entries.update(((i, j), value) for j, value in terms.items())

    def _bound(self) -> None:
        limits = []
        if self.next.kind != "name" or self.next.text.lower() in _INFINITIES:
            limits.append((self._value(), -self._relation()))
        name, j = self._listed()
        if not limits and self.next.text.lower() == "free":
            self._take()
            limits = [(-inf, 1), (inf, -1)]
        elif not limits or self.next.kind == "relation":
            relation = self._relation()
            limits.append((self._value(), relation))
        if len(limits) == 2 and limits[0][1] * limits[1][1] != -1:
            raise self.fault(f"the two bounds on {name!r} must be a lower and an upper one.")
        for value, relation in limits:
            if relation >= 0:
                self.lower[j] = value
            if relation <= 0:
                self.upper[j] = value
        self.check_limits(name, self.lower.get(j, 0.0), self.upper.get(j, inf))
