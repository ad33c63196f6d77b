"""A file's lines, however it was saved."""

from __future__ import annotations

import codecs
import gzip
import re
import zlib
from pathlib import Path

from pyomo_lpcc.problem import ModelError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path) -> list[str]:
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ModelError(f"{path.name} is a damaged gzip file: {error}.") from error
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(b"\0"), "utf-8")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    # A byte that is not UTF-8 stays distinct, so a name still matches itself in the other file.
    text = data.decode(encoding, errors="backslashreplace")
    text = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a\0")
    return re.split(r"\r*\n|\r", text)
