"""Gives a file's text, lines and numbers, whatever editor or system saved it."""

from __future__ import annotations

import gzip
import io
import json
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from pyomo_lpcc.modelling.files.settings import FILE_LIMITS
from pyomo_lpcc.problem import ModelError

_GZIP_SIGNATURE = b"\x1f\x8b"
# Python's "surrogateescape" decodes a byte b that is not UTF-8 as the character 0xDC00 + b. This
# table reads those bytes as Windows does, which also covers the Latin-1 that CPLEX writes.
_STRAY_BYTES_AS_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_NUMBER_AS_IN_PYTHON = str.maketrans("dD\u2212", "ee-")


def located(file: str, line: int, complaint: str) -> str:
    """Return the message "FILE, line N: complaint", with the middle of a long one left out."""
    if len(complaint) > FILE_LIMITS.longest_complaint:
        half = FILE_LIMITS.longest_complaint // 2
        complaint = f"{complaint[:half]} ... {complaint[-half:]}"
    return f"{file}, line {line}: {complaint}"


def read_text(path: Path) -> str:
    """Return a file's text with Unix line ends, whatever its encoding, and gzipped or not.

    Raises a ``ModelError`` if the file is too large, is damaged or is not text.
    """
    data = _unpacked_bytes(path)
    encoding = json.detect_encoding(data)  # any UTF, with or without a byte-order mark
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if b"\0" in data.rstrip(b"\0"):
            raise ModelError(f"{path.name} is neither text nor text packed with gzip.") from error
        text = data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES_AS_WINDOWS)
    # Drop byte-order marks, and the end-of-file marks and padding of old systems.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unpacked_bytes(path: Path) -> bytes:
    """Return a file's bytes, unpacked if it is gzipped. Refuse it if they pass the size limit."""
    limit = FILE_LIMITS.most_bytes
    too_large = ModelError(f"{path.name} holds more than the limit of {limit:,} bytes.")
    if path.stat().st_size > limit:
        raise too_large
    with path.open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:  # a pipe has no size until it is read
        raise too_large
    if not data.startswith(_GZIP_SIGNATURE):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as packed:
            # Seeking measures the unpacked size, and keeps nothing in memory.
            if packed.seek(limit + 1) > limit:
                raise too_large
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"{path.name} is a damaged gzip file: {error}.") from error


def lines_of(text: str, file: str) -> Iterator[tuple[int, str]]:
    """Yield (line number, line) for each line of ``text`` that is not blank, counting from 1.

    The line keeps its indentation. ``file`` is the name to give if a line is too long.
    """
    longest = FILE_LIMITS.longest_line
    number = 1
    end = 0  # of the line that was yielded last
    for found in re.finditer(r"\S.*", text):
        number += text.count("\n", end, found.start())
        start = text.rfind("\n", end, found.start()) + 1
        end = found.end()
        if end - start > longest:
            complaint = f"the line is longer than the limit of {longest:,} characters."
            raise ModelError(located(file, number, complaint))
        yield number, text[start:end]


def number_in(word: str) -> float:
    """Return the number that ``word`` spells, or NaN if it spells none.

    Fortran's 1D3 and a typeset minus sign are accepted. Python's 1_000 is not.
    """
    if "_" in word:
        return math.nan
    try:
        return float(word)
    except ValueError:
        plain = word.translate(_NUMBER_AS_IN_PYTHON)
        if plain == word:
            return math.nan
        return number_in(plain)
