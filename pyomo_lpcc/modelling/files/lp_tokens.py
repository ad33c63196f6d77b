"""Splits an LP file into headings, names, numbers and signs."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_lpcc.modelling.files.text import lines_of

_SENSE = r"(?P<sense>(?:min|max)(?:imize|imise|imum)?)(?:\s*:|(?![^\s+\-\\]))"
_OPENING = re.compile(rf"\s*(?:\\|{_SENSE})", re.I)
_HEADING = re.compile(
    r"\s*(?:(?P<rows>(?:subject\s+to|such\s+that|user\s+cuts)(?:\s*:)?|s\.t\.?|st\.?"
    r"|lazy\s+constraints(?:\s+-?\d\s*$)?)"
    r"|(?P<unsupported>general\s+constraints?|semi-continuous|semis?|sos[12]?|pwl(?:obj)?"
    r"|gencons|scenario)"
    r"|(?P<bounds>bounds?)|(?P<integer>gen(?:erals?)?|int(?:egers?)?)"
    r"|(?P<binary>bin(?:ary|aries)?)|(?P<end>end))(?!\S)(?!\s*(?:[:<>=]|free\s*$))",
    re.I,
)
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_INITIAL = r"[^\s\d.,;+\-<>=:*^\[\]\u2010-\u2015]"
_SYMBOL = r"(?P<relation>[<>]=?|=[<>=]?)|(?P<sign>[+-])|(?P<other>[:*]|\S+)"
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})|(?P<name>{_INITIAL}(?:\[[^\s\[\]]*\]|[^\s+\-<>=:*^])*)|{_SYMBOL}"
)
# Gurobi and SCIP put a space after each term, and leave signs in names as they are.
_SPACED_WRITER = re.compile(r"\\ (SCIP STATISTICS|LP format - for model browsing)", re.I)
_SPACED_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER}(?![^\s<>=]))"
    rf"|(?P<name>{_INITIAL}(?:\[[^\s\[\]]*\]|[^\s<>=:])*)|{_SYMBOL}"
)
_LABEL = re.compile(r"\s*([^\s<>=]+(?=:\s)|(?:\[[^\s\[\]]*\]|[^\s:<>=\[])+)\s*:")


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    opens: str = ""  # the section that it opens, unless it turns out to be a column's name


def is_lp(text: str) -> bool:
    return bool(_OPENING.match(text))


def tokens_of(text: str, file: str) -> Iterator[Token]:
    """The last has the kind "nothing"."""
    pattern, margin, number = _TOKEN, None, 1
    for number, whole in lines_of(text, file):
        if margin is None and _SPACED_WRITER.search(whole):
            pattern = _SPACED_TOKEN
        comment = r"(?<!\S)\\" if pattern is _SPACED_TOKEN else r"\\"
        line, start = re.split(comment, whole, maxsplit=1)[0].replace("\u2212", "-"), 0
        indent = len(line) - len(line.lstrip())
        if margin is None and (found := _OPENING.match(line)):
            margin, start = indent, found.end()
            yield Token("sense", found["sense"], number)
        elif found := _HEADING.match(line):
            word, start = found[0].strip(), found.end()
            if indent <= (margin or 0) or len(word.split()) > 1:
                yield Token("heading", word, number, found.lastgroup or "")
            else:
                is_name = pattern is _SPACED_TOKEN or line[start:].lstrip().startswith(("+", "-"))
                yield Token("name", word, number, "" if is_name else found.lastgroup or "")
        if found := _LABEL.match(line, start):
            start = found.end()
            yield Token("label", found[1], number)
        for found in pattern.finditer(line, start):
            yield Token(found.lastgroup or "", found[0], number)
    yield Token("nothing", "", number)
