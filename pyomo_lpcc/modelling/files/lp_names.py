"""Tells the column names of an LP file from arithmetic that was typed by mistake.

The LP format allows almost any character in a name. So ``x/2``, ``(x`` and ``y;`` are all valid
names, and a person who types ``2 (x + y)`` would get two new columns and no error. This module
looks at each name, and says whether it is likely to be such a slip.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Container
from typing import NamedTuple

from pyomo_lpcc.modelling.files.settings import FILE_LIMITS
from pyomo_lpcc.modelling.files.text import number_in

_PLAIN_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_INNERMOST_BRACKETS = re.compile(r"\([^()\[\]{}]*\)|\[[^\[\]]*\]|\{[^()\[\]{}]*\}")
_FUNCTION_CALL = re.compile(r"(abs|sqrt|sqr|exp|log|log10|ln|pow|sin|cos|tan|min|max|sum)\(", re.I)
_PUNCTUATION_AT_AN_END = re.compile(r"""^[#$%&|!?"'`]|[.%&|!?"]$""")
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉"
_DIVISION_SIGNS = "/\u00f7\u2044\u2215"  # a slash, the obelus and two typeset slashes

BRACKETS = "The LP format has no brackets around terms: write 2 x + 2 y for 2 (x + y)."
DIVISION = "The LP format has no division: write 0.5 x for x/2."
SEMICOLON = "The LP format has no semicolons: leave them out."
COMMA = "Write numbers as 1234.5, and separate names by spaces, with no commas."
TYPESET = "Write linear terms with the plain signs +, -, <=, >= and =."
FUNCTION = "The LP format has no functions: write linear terms only."
PUNCTUATION = "A term is a number and a name, and a comment starts with a backslash."


class Suspicion(NamedTuple):
    """A reason to think that a name was not meant as one."""

    advice: str  # a sentence that says what to write instead
    is_strong: bool  # whether a person could hardly have meant it as a name


def suspicion_of(name: str, columns: Container[str]) -> Suspicion | None:
    """Return why ``name`` looks like typed arithmetic or punctuation, or None if it does not.

    ``columns`` holds all the column names of the file. ``x/2`` is strongly suspect if ``x`` is
    one of them, and ``km/h`` only mildly if ``km`` is not. Whatever stands inside an index, as
    in ``flow[a/b,2]``, is not suspect.
    """
    if name.lower() in ("inf", "infinity", "nan"):
        return Suspicion("A term needs a finite number.", is_strong=False)
    if _PLAIN_NAME.fullmatch(name):
        return None
    outside = _with_indices_hidden(name)
    if name[0] in "({" or any(bracket in outside for bracket in "()[]{}"):
        return Suspicion(BRACKETS, is_strong=True)
    places = [place for place, character in enumerate(outside) if advice_on(character)]
    if places:
        is_strong = name[-1] in ";," or _joins_known_terms(name, places, columns)
        return Suspicion(advice_on(name[places[0]]), is_strong)
    if _FUNCTION_CALL.match(name):
        return Suspicion(FUNCTION, is_strong=False)
    if _PUNCTUATION_AT_AN_END.search(name):
        return Suspicion(PUNCTUATION, is_strong=False)
    return None


def advice_on(character: str) -> str:
    """Return what to write in place of a character that LP files give no meaning, or else ""."""
    if character in _DIVISION_SIGNS:
        return DIVISION
    if character in "(){}":
        return BRACKETS
    if character == ";":
        return SEMICOLON
    if character == ",":
        return COMMA
    if character.isascii() or character in _SUBSCRIPTS:
        return ""
    # Letters, accents and digits of any script belong in names.
    category = unicodedata.category(character)
    if category[0] in "LM" or category == "Nd":
        return ""
    return TYPESET


def _with_indices_hidden(name: str) -> str:
    """Return ``name`` with each matched pair of brackets, and what it holds, as underscores."""
    # Real indices are a few brackets deep. The limit keeps the time linear in the name's length.
    for _ in range(FILE_LIMITS.deepest_index):
        name, count = _INNERMOST_BRACKETS.subn(lambda found: "_" * len(found[0]), name)
        if count == 0:
            break
    return name


def _joins_known_terms(name: str, places: list[int], columns: Container[str]) -> bool:
    """Say whether cutting out the characters at ``places`` leaves only numbers and columns."""
    starts = [0] + [place + 1 for place in places]
    ends = [*places, len(name)]
    for start, end in zip(starts, ends, strict=True):
        fragment = name[start:end]
        if fragment and fragment not in columns and math.isnan(number_in(fragment)):
            return False
    return True
