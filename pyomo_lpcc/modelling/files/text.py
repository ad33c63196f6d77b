"""A file's text, lines and numbers, however it was saved."""

from __future__ import annotations

import gzip
import io
import json
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from pyomo_lpcc.problem import ModelError

MOST_BYTES, LONGEST_LINE = 512 * 2**20, 16 * 2**20
_LONGEST_COMPLAINT = 300
# A byte that is not UTF-8 is taken as Windows means it, which covers CPLEX's Latin-1.
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
_AS_IN_PYTHON = str.maketrans("dD\u2212", "ee-")


def located(file: str, line: int, complaint: str) -> str:
    if len(complaint) > _LONGEST_COMPLAINT:
        half = _LONGEST_COMPLAINT // 2
        complaint = f"{complaint[:half]} ... {complaint[-half:]}"
    return f"{file}, line {line}: {complaint}"


def read_text(path: Path) -> str:
    data = _unpacked(path)
    encoding = json.detect_encoding(data)  # any UTF, with or without a byte-order mark
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if b"\0" in data.rstrip(b"\0"):
            raise ModelError(f"{path.name} is neither text nor text packed with gzip.") from error
        text = data.decode("utf-8", "surrogateescape").translate(_WESTERN)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unpacked(path: Path) -> bytes:
    too_long = ModelError(f"{path.name} holds more than the limit of {MOST_BYTES:,} bytes.")
    with path.open("rb") as file:
        if path.stat().st_size > MOST_BYTES or len(data := file.read(MOST_BYTES + 1)) > MOST_BYTES:
            raise too_long
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as packed:
            if packed.seek(MOST_BYTES + 1) > MOST_BYTES:  # seeking keeps nothing in memory
                raise too_long
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"{path.name} is a damaged gzip file: {error}.") from error


def lines_of(text: str, file: str) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, after its number."""
    number, end = 1, 0
    for found in re.finditer(r"\S.*", text):
        number += text.count("\n", end, found.start())
        start, end = text.rfind("\n", end, found.start()) + 1, found.end()
        if end - start > LONGEST_LINE:
            complaint = f"the line is longer than the limit of {LONGEST_LINE:,} characters."
            raise ModelError(located(file, number, complaint))
        yield number, text[start:end]


def number_in(word: str) -> float:
    """NaN if ``word`` is no number. Fortran's 1D3 and a typeset minus are taken."""
    try:
        return math.nan if "_" in word else float(word)
    except ValueError:
        plain = word.translate(_AS_IN_PYTHON)
        return math.nan if plain == word else number_in(plain)
