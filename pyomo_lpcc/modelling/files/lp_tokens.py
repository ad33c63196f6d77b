"""Splits the text of an LP file into tokens: headings, labels, names, numbers and signs."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_lpcc.modelling.files.text import lines_of

_SENSE = r"(?P<sense>(?:min|max)(?:imize|imise|imum)?)(?:\s*:|(?![^\s+\-\\]))"
# An LP file starts with a comment, which is a backslash, or with the objective's sense.
_OPENING = re.compile(rf"\s*(?:\\|{_SENSE})", re.IGNORECASE)
# The name of the group that matches is the section that the heading opens. A word that is
# followed by a colon, a relation or "free" is a row or a column, and no heading.
_HEADING = re.compile(
    r"\s*(?:(?P<rows>(?:subject\s+to|such\s+that|user\s+cuts)(?:\s*:)?|s\.t\.?|st\.?"
    r"|lazy\s+constraints(?:\s+-?\d\s*$)?)"
    r"|(?P<unsupported>general\s+constraints?|semi-continuous|semis?|sos[12]?|pwl(?:obj)?"
    r"|gencons|scenario)"
    r"|(?P<bounds>bounds?)|(?P<integer>gen(?:erals?)?|int(?:egers?)?)"
    r"|(?P<binary>bin(?:ary|aries)?)|(?P<end>end))(?!\S)(?!\s*(?:[:<>=]|free\s*$))",
    re.IGNORECASE,
)
# A row's name and its colon. The name may hold a colon itself, as in t[9:30].
_LABEL = re.compile(r"\s*([^\s<>=]+(?=:\s)|(?:\[[^\s\[\]]*\]|[^\s:<>=\[])+)\s*:")

_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NAME_START = r"[^\s\d.,;+\-<>=:*^\[\]\u2010-\u2015]"
_INDEX = r"\[[^\s\[\]]*\]"
_SYMBOL = r"(?P<relation>[<>]=?|=[<>=]?)|(?P<sign>[+-])|(?P<other>[:*]|\S+)"


class _Dialect(NamedTuple):
    """The patterns for one way of writing LP files."""

    token: re.Pattern[str]  # the name of the group that matches is the token's kind
    comment: re.Pattern[str]


# A sign ends a name, so 2x+y is two terms.
_USUAL = _Dialect(
    token=re.compile(
        rf"(?P<number>{_NUMBER})|(?P<name>{_NAME_START}(?:{_INDEX}|[^\s+\-<>=:*^])*)|{_SYMBOL}"
    ),
    comment=re.compile(r"\\"),
)
# Gurobi and SCIP put a space after each term, and leave signs and backslashes in names.
_SPACED = _Dialect(
    token=re.compile(
        rf"(?P<number>{_NUMBER}(?![^\s<>=]))"
        rf"|(?P<name>{_NAME_START}(?:{_INDEX}|[^\s<>=:])*)|{_SYMBOL}"
    ),
    comment=re.compile(r"(?<!\S)\\"),
)
_SPACED_WRITER = re.compile(r"\\ (SCIP STATISTICS|LP format - for model browsing)", re.IGNORECASE)


class Token(NamedTuple):
    """One word or symbol of an LP file."""

    # "sense", "heading", "label", "name", "number", "sign", "relation" or "other". The token
    # that marks the end of the text has the kind "nothing".
    kind: str
    text: str
    line: int
    # The section that a heading opens. An indented name such as "bin" has one too, and the
    # reader takes it as a heading unless a column has that name.
    opens: str = ""


def is_lp(text: str) -> bool:
    """Say whether a text starts as an LP file does: with a backslash, Minimize or Maximize."""
    return bool(_OPENING.match(text))


def tokens_of(text: str, file: str) -> Iterator[Token]:
    """Yield the tokens of an LP file without its comments, and last one of the kind "nothing"."""
    dialect = _USUAL
    margin: int | None = None  # how far Minimize or Maximize is indented, once it is found
    number = 1
    for number, whole_line in lines_of(text, file):
        if margin is None and _SPACED_WRITER.search(whole_line):
            dialect = _SPACED
        line = dialect.comment.split(whole_line, maxsplit=1)[0].replace("\u2212", "-")
        position = 0
        opening = _OPENING.match(line) if margin is None else None
        heading = _HEADING.match(line)
        if opening:
            margin = _indentation(line)
            position = opening.end()
            yield Token("sense", opening["sense"], number)
        elif heading:
            position = heading.end()
            yield _heading_or_name(heading, number, margin or 0, dialect)
        label = _LABEL.match(line, position)
        if label:
            position = label.end()
            yield Token("label", label[1], number)
        for found in dialect.token.finditer(line, position):
            yield Token(str(found.lastgroup), found[0], number)
    yield Token("nothing", "", number)


def _heading_or_name(heading: re.Match[str], number: int, margin: int, dialect: _Dialect) -> Token:
    """Return the token for a word such as "bin" at the start of the line with this ``number``.

    Writers indent names and not headings. So the word is a heading if it is indented no more
    than ``margin``, and a name if a sign follows it or Gurobi or SCIP wrote it. Otherwise it is
    a name that may yet turn out to be a heading.
    """
    line = heading.string
    word = heading[0].strip()
    section = str(heading.lastgroup)
    if _indentation(line) <= margin or len(word.split()) > 1:
        return Token("heading", word, number, opens=section)
    is_before_sign = line[heading.end() :].lstrip().startswith(("+", "-"))
    if dialect is _SPACED or is_before_sign:
        return Token("name", word, number)
    return Token("name", word, number, opens=section)


def _indentation(line: str) -> int:
    """Return the number of blank characters at the start of a line."""
    return len(line) - len(line.lstrip())
