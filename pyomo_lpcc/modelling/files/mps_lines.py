"""Tells the headings of an MPS file from its data, and splits a line of data into fields."""

from __future__ import annotations

import math
import re
from collections.abc import Container

from pyomo_lpcc.modelling.files.text import number_in

# The sections before the rows, where "" is the text above the first heading.
PREAMBLE = ("", "NAME", "OBJSENSE", "OBJNAME")
# The sections that declare rows.
ROW_LISTS = ("ROWS", "LAZYCONS", "USERCUTS")
_NOT_LINEAR = (
    "SOS", "SETS", "QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "INDICATORS",
    "GENCONS", "PWLOBJ", "PWLNAM", "PWLCON", "SCENARIOS",
)  # fmt: skip
_HEADINGS = {*PREAMBLE, *ROW_LISTS, *_NOT_LINEAR, "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}

# The six fields of the fixed format: type, name, name, number, name, number. The first number
# may overrun its twelve places, as far as the next name.
_FIXED_FIELDS = re.compile(r" (.{2}) (.{8})  (.{8})  (.{14}) (.{8})  (.*)")
_SIXTH_FIELD_START = 49
# Where the third and the fifth field start. A $ in either place starts a comment.
_COMMENT_STARTS = (14, 39)
_NAME_WIDTH = 8


def is_heading(words: list[str], section: str) -> bool:
    """Say whether a line with these words, met inside ``section``, opens a new section.

    Indentation is no guide, and a column may be called RHS. So where data could start with such
    a name, the line is a heading only if it has at most one more word, which is not a number.
    """
    if words[0].upper() not in _HEADINGS:
        return False
    if len(words) == 1 or section in PREAMBLE or section in ROW_LISTS:
        return True
    return len(words) == 2 and math.isnan(number_in(words[1]))


def fixed_fields(line: str, names: Container[str]) -> list[str]:
    """Split a line at the places of the fixed format, in which a name may hold spaces.

    Empty fields are left out, and so is a comment: a third or fifth field that starts with $ and
    is not one of the declared ``names``. A line that does not fit the places is split at spaces.
    """
    for start in _COMMENT_STARTS:
        field = line[start : start + _NAME_WIDTH].rstrip()
        if field.startswith("$") and field not in names and line[start - 1] == " ":
            line = line[:start]
    found = _FIXED_FIELDS.fullmatch(line.ljust(_SIXTH_FIELD_START))
    if not found or "'MARKER'" in line.upper():
        return line.split()
    return [field.strip() for field in found.groups() if field.strip()]


def without_comment(fields: list[str], section: str, names: Container[str]) -> list[str]:
    """Return the fields of a line of data up to its comment, which starts with $.

    Names may start with $ too. So a field such as "$unit" is kept if it is one of the declared
    ``names``, or stands where the line declares a name: of a row, a column or a set.
    """
    # In these sections the type comes first, and the declared name second.
    declaring_place = 1 if section in ROW_LISTS or section == "BOUNDS" else 0
    for place, field in enumerate(fields[1:], start=1):
        if field == "$":
            return fields[:place]
        if field.startswith("$") and place > declaring_place and field not in names:
            return fields[:place]
    return fields
