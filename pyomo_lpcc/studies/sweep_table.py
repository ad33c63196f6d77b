"""The table that a sweep returns, and how it is printed, saved and drawn."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_lpcc.optional import require
from pyomo_lpcc.report.text import label_legend, table, write_csv_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# The columns that every table has, before the recorded ones.
_FIXED_COLUMNS = ("value", "status", "objective", "bound")
_LEGEND_BESIDE_PANEL = {"loc": "upper left", "bbox_to_anchor": (1, 1)}


@dataclass(frozen=True)
class SweepRow:
    """Hold the answer for one value of a sweep. ``row[name]`` reads any column by its name.

    Attributes
    ----------
    value : object
        The entry of ``values`` that was solved for.
    status : str
        The solver's status, such as "optimal" or "infeasible".
    objective : float or None
        The objective in the model's own sense, or None if no point was found.
    bound : float or None
        A proved bound on the objective, if there is one.
    recorded : dict
        The value of each recorded expression by its name, or None where there is no point.

    Examples
    --------
    >>> row = SweepRow(4, "optimal", 20.0, 20.0, {"price": 7.0})
    >>> row["price"], row["objective"]
    (7.0, 20.0)
    """

    value: Any
    status: str
    objective: float | None
    bound: float | None
    recorded: dict[str, float | None]

    def __getitem__(self, name: str) -> Any:
        """Return the recorded value of this name, or else the field of this name."""
        if name in _FIXED_COLUMNS and name not in self.recorded:
            return getattr(self, name)
        return self.recorded[name]


@dataclass(frozen=True, repr=False)
class Sweep:
    """Hold the results of a sweep. It prints as a table.

    Attributes
    ----------
    parameter : str
        The names of the parameters that were changed, or "scenario" if none was listed.
    rows : tuple of SweepRow
        One row for each value, in the order given.
    interrupted : bool
        Whether Ctrl-C ended the sweep. Then ``rows`` holds only the values that had been solved.

    Examples
    --------
    >>> results = Sweep("demand", (SweepRow(4, "optimal", 20.0, 20.0, {"price": 7.0}),), False)
    >>> [row["price"] for row in results.rows]
    [7.0]
    """

    parameter: str
    rows: tuple[SweepRow, ...]
    interrupted: bool

    def __repr__(self) -> str:
        """Return the table as text, with a last line that says so if it was interrupted."""
        texts = [[_as_text(cell) for cell in _cells(row)] for row in self.rows]
        text = table(self._header(), texts)
        if self.interrupted:
            text += "\nInterrupted, so rows may be missing."
        return text

    def to_csv(self, file: str | PathLike[str]) -> None:
        """Write the table to a CSV file. A name that looks like a formula is kept as text.

        Parameters
        ----------
        file : str or path
            The file to write. One that exists is replaced.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> results = Sweep("demand", (SweepRow(4, "optimal", 20.0, 20.0, {}),), False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "demand.csv")
        ...     results.to_csv(file)
        ...     file.read_text().split()
        ['value,status,objective,bound', '4,optimal,20.0,20.0']
        """
        with open(file, "w", newline="", encoding="utf-8") as stream:
            write_csv_row(stream, self._header())
            for row in self.rows:
                write_csv_row(stream, _cells(row))

    def plot(self, file: str | PathLike[str] | None = None) -> Figure:
        """Draw the objective and its bound against the value, and below them what was recorded.

        It needs matplotlib.

        Parameters
        ----------
        file : str or path, optional
            Where to save the picture. By default it is not saved.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with one panel, or two if anything was recorded.

        Examples
        --------
        >>> results = Sweep("demand", (SweepRow(4, "optimal", 20.0, 20.0, {"price": 7.0}),), False)
        >>> len(results.plot().axes)
        2
        """
        names = self._recorded_names()
        panel_count = 2 if names else 1
        height = 6 if names else 4
        figure, panels = require("matplotlib.pyplot").subplots(
            panel_count, sharex=True, squeeze=False, figsize=(7.5, height), layout="constrained"
        )
        top = panels[0, 0]
        bottom = panels[-1, 0]
        positions = self._lay_out_values(bottom)

        objectives = [row.objective for row in self.rows]
        bounds = [row.bound for row in self.rows]
        lines = [
            _draw(top, positions, objectives, "o-", color="black", markersize=3),
            _draw(top, positions, bounds, "--", color="grey"),
        ]
        label_legend(top, lines, ["objective", "bound"], **_LEGEND_BESIDE_PANEL)
        if names:
            lines = []
            for name in names:
                lines.append(_draw(bottom, positions, [row[name] for row in self.rows], ".-"))
            label_legend(bottom, lines, names, **_LEGEND_BESIDE_PANEL)
        if file is not None:
            figure.savefig(file, dpi=110)
        return figure

    def _lay_out_values(self, axes: Axes) -> list[float]:
        """Label the horizontal axis, and return each row's position on it.

        Numbers stand at their own values. Other scenarios are evenly spaced, with a label each.
        """
        axes.set_xlabel(self.parameter, parse_math=False)
        values = [row.value for row in self.rows]
        if all(isinstance(value, Real) for value in values):
            return values
        positions = [float(index) for index in range(len(values))]
        labels = [str(scenario)[:30] for scenario in values]
        axes.set_xticks(positions, labels, rotation=45, ha="right", parse_math=False)
        return positions

    def _recorded_names(self) -> list[str]:
        """Return the names of the recorded expressions, which are the same in every row."""
        return list(self.rows[0].recorded) if self.rows else []

    def _header(self) -> list[str]:
        """Return the names of all the table's columns."""
        return [*_FIXED_COLUMNS, *self._recorded_names()]


def _cells(row: SweepRow) -> list[object]:
    """Return a row's entries in the order of the columns. A value that is no number is text."""
    value = row.value if isinstance(row.value, Real) else str(row.value)
    return [value, row.status, row.objective, row.bound, *row.recorded.values()]


def _as_text(cell: object) -> str:
    """Return a cell as it is printed: a float to eight digits, and None as nothing."""
    if cell is None:
        return ""
    if isinstance(cell, float):
        return f"{cell:.8g}"
    return str(cell)


def _draw(
    axes: Axes, positions: list[float], numbers: list[float | None], style: str, **looks: Any
) -> Line2D:
    """Draw the numbers as one line from left to right, with a gap at each None, and return it."""
    order = np.argsort(positions)
    heights = np.array(numbers, float)
    (line,) = axes.plot(np.array(positions)[order], heights[order], style, **looks)
    return line
