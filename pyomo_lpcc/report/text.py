"""Writes logs, tables, CSV and legends so that users' text stays text."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from typing import Any, TextIO


def encodable(text: str, stream: Any) -> str:
    """``text``, with escapes for the characters that the stream's encoding lacks."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """An aligned Markdown table."""
    lines = [[_one_cell(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _one_cell(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text).replace("|", "\\|")


def write_csv_row(stream: TextIO, cells: Iterable[Any]) -> None:
    cells = (encodable(cell, stream) if isinstance(cell, str) else cell for cell in cells)
    csv.writer(stream).writerow(map(_not_a_formula, cells))


def _not_a_formula(cell: Any) -> Any:
    runs = isinstance(cell, str) and (
        cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    )
    return "'" + cell if runs else cell


def label_legend(axes: Any, handles: Sequence[Any], labels: Sequence[str], **style: Any) -> None:
    """Left alone, matplotlib would hide a label that starts with _ and typeset one with $."""
    legend = axes.legend(handles, ["label"] * len(labels), frameon=False, **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
