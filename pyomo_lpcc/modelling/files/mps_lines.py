"""Tells the headings of an MPS file from its data, and splits the data into fields."""

from __future__ import annotations

import math
import re

from pyomo_lpcc.modelling.files.text import number_in

PREAMBLE = ("", "NAME", "OBJSENSE", "OBJNAME")
ROW_LISTS = ("ROWS", "LAZYCONS", "USERCUTS")
_NOT_LINEAR = (
    "SOS", "SETS", "QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "INDICATORS",
    "GENCONS", "PWLOBJ", "PWLNAM", "PWLCON", "SCENARIOS",
)  # fmt: skip
_HEADINGS = {*PREAMBLE, *ROW_LISTS, *_NOT_LINEAR, "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
# Numbers may overrun their twelve places, as far as the next name.
_FIXED = re.compile(r" (.{2}) (.{8})  (.{8})  (.{14}) (.{8})  (.*)")


def is_heading(words: list[str], section: str) -> bool:
    """Indentation is no guide, and a column may be called RHS, so the other words decide."""
    if words[0].upper() not in _HEADINGS:
        return False
    if len(words) == 1 or section in PREAMBLE or section in ROW_LISTS:
        return True
    return len(words) == 2 and math.isnan(number_in(words[1]))


def fixed_fields(line: str) -> list[str]:
    """The fields by their places, so a name may hold spaces. A line that is off them is split."""
    found = _FIXED.fullmatch(line.ljust(49))
    if not found or "'MARKER'" in line.upper():
        return line.split()
    return [field.strip() for field in found.groups() if field.strip()]
