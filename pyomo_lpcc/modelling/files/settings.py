"""The limits that keep a damaged or enormous file from using up memory and time."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class FileLimits:
    """How much of a file is read, and how much of it is quoted in a message."""

    # The largest file that is read, packed or unpacked, in bytes.
    most_bytes: int = 512 * 2**20
    # The longest line that is read, in characters.
    longest_line: int = 16 * 2**20
    # A longer error message loses its middle, in characters.
    longest_complaint: int = 300
    # How many levels of brackets inside a name are recognised as an index.
    deepest_index: int = 20


FILE_LIMITS = FileLimits()
