"""Writes logs, tables, CSV and legends so that the names of a user's components stay text.

A name may hold any character. Left alone, some would break a table, run as a spreadsheet's
formula, be typeset as mathematics or fail to encode.
"""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def encodable(text: str, stream: object) -> str:
    """Return ``text`` with backslash escapes for the characters that ``stream`` cannot encode."""
    encoding = getattr(stream, "encoding", None)
    if not encoding:
        encoding = "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table whose columns are also aligned as plain text."""
    cells = [[_as_table_cell(text) for text in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = []
    for row in cells:
        padded = [text.ljust(width) for text, width in zip(row, widths, strict=True)]
        lines.append("| " + " | ".join(padded) + " |")
    return "\n".join(lines)


def _as_table_cell(text: str) -> str:
    """Return ``text`` with unprintable characters as spaces and | escaped, to fill one cell."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return printable.replace("|", "\\|")


def write_csv_row(stream: TextIO, cells: Iterable[object]) -> None:
    """Write one row of CSV, in which no text cell can fail to encode or run as a formula."""
    safe_cells = []
    for cell in cells:
        if isinstance(cell, str):
            cell = _not_a_formula(encodable(cell, stream))
        safe_cells.append(cell)
    csv.writer(stream).writerow(safe_cells)


def _not_a_formula(text: str) -> str:
    """Return ``text``, after an apostrophe if a spreadsheet would take it for a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        return "'" + text
    return text


def label_legend(
    axes: Axes, handles: Sequence[Artist], labels: Sequence[str], **style: Any
) -> None:
    """Add a legend that shows each label exactly as it is. ``style`` goes to ``axes.legend``.

    Left alone, matplotlib would hide a label that starts with _, and typeset one that holds $.
    So the legend is made with placeholders, whose text is then replaced.
    """
    legend = axes.legend(handles, ["label"] * len(labels), frameon=False, **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
