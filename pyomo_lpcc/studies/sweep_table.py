"""What a sweep returns."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pyomo_lpcc.optional import require
from pyomo_lpcc.report.text import label_legend, table, write_csv_row

COLUMNS = ("status", "objective", "bound")


@dataclass(frozen=True)
class SweepRow:
    """``row[name]`` is a recorded expression's value. Numbers are None where there is no point."""

    value: Any
    status: str
    objective: float | None
    bound: float | None
    recorded: dict[str, float | None]

    def __getitem__(self, name: str) -> Any:
        is_field = name not in self.recorded and name in ("value", *COLUMNS)
        return getattr(self, name) if is_field else self.recorded[name]


@dataclass(frozen=True, repr=False)
class Sweep:
    """If it was ``interrupted``, ``rows`` holds only the values that had been solved."""

    parameter: str
    rows: tuple[SweepRow, ...]
    interrupted: bool

    def __repr__(self) -> str:
        header, *rows = self._cells()
        texts = (
            [f"{x:.8g}" if isinstance(x, float) else "" if x is None else str(x) for x in row]
            for row in rows
        )
        return table(header, texts) + "\nInterrupted, so rows may be missing." * self.interrupted

    def to_csv(self, file: Any) -> None:
        with open(file, "w", newline="", encoding="utf-8") as stream:
            for cells in self._cells():
                write_csv_row(stream, cells)

    def plot(self, file: Any = None) -> Any:
        """Draw the objective and its bound, and what was recorded. Returns the figure."""
        names = self._names()
        figure, panels = require("matplotlib.pyplot").subplots(
            1 + bool(names),
            sharex=True,
            squeeze=False,
            figsize=(7.5, 4 + 2 * bool(names)),
            layout="constrained",
        )
        top, bottom, x = panels[0, 0], panels[-1, 0], [row.value for row in self.rows]
        if not all(isinstance(number, Real) for number in x):
            labels, x = [str(scenario)[:30] for scenario in x], list(range(len(x)))
            bottom.set_xticks(x, labels, rotation=45, ha="right", parse_math=False)
        order, place = np.argsort(x), {"loc": "upper left", "bbox_to_anchor": (1, 1)}

        def draw(axes: Any, numbers: list[Any], *style: Any, **named: Any) -> Any:
            return axes.plot(np.array(x)[order], np.array(numbers, float)[order], *style, **named)[
                0
            ]

        lines = [
            draw(top, [row.objective for row in self.rows], "o-", color="black", markersize=3),
            draw(top, [row.bound for row in self.rows], "--", color="grey"),
        ]
        label_legend(top, lines, ["objective", "bound"], **place)
        if names:
            lines = [draw(bottom, [row[name] for row in self.rows], ".-") for name in names]
            label_legend(bottom, lines, names, **place)
        bottom.set_xlabel(self.parameter, parse_math=False)
        if file is not None:
            figure.savefig(file, dpi=110)
        return figure

    def _names(self) -> list[str]:
        return list(self.rows[0].recorded) if self.rows else []

    def _cells(self) -> list[list[Any]]:
        return [["value", *COLUMNS, *self._names()]] + [
            [
                row.value if isinstance(row.value, Real) else str(row.value),
                *(getattr(row, name) for name in COLUMNS),
                *row.recorded.values(),
            ]
            for row in self.rows
        ]
