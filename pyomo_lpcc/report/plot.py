"""Draws a tracked homotopy curve, and the progress of a solve over time.

matplotlib is an optional dependency, and is imported only when something is drawn.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from pyomo_lpcc.homotopy.path import Path
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.report.text import label_legend
from pyomo_lpcc.result import result_within

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class PlotSettings:
    """How much a picture shows."""

    # How many variables are drawn when the user chooses none.
    most_variables: int = 8
    # Of more pairs than this, an even sample is drawn.
    most_pairs: int = 200
    # From this many pairs on, their lines are drawn fainter.
    crowded_pairs: int = 20
    # The resolution of a saved picture, in dots per inch.
    dpi: int = 110


PLOT = PlotSettings()
_BESIDE_THE_AXES: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}


class _Variable(NamedTuple):
    """A variable to draw: its name in the legend, and its column in the path's points."""

    name: str
    column: int


def plot_path(
    results: object,
    variables: object = None,
    *,
    scale: str = "log",
    file: str | os.PathLike[str] | BinaryIO | None = None,
) -> Figure:
    """Draw the homotopy curve of a solve that was run with ``keep_path=True``.

    The upper panel shows variables against the curve's parameter λ, which runs from 0 to 1. The
    lower panel shows the two sides of each complementarity pair, of which one falls to zero.

    Parameters
    ----------
    results : Result or Pyomo results
        What the solve returned, through any interface.
    variables : optional
        A Pyomo variable, indexed or not, a variable's name, a column number, or a list of
        these. By default the eight variables that move most are drawn.
    scale : {"log", "linear"}, default "log"
        "log" stretches the approach to λ = 1, where most happens.
    file : str, path or binary file, optional
        Where to save the picture. Its suffix gives the format.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    ValueError
        If the results hold no curve, or a variable is not on it.
    ImportError
        If matplotlib is not installed.

    Examples
    --------
    >>> from pyomo_lpcc import LPCC, plot_path, solve
    >>> problem = LPCC([-1, -2], upper=[4, 3], left=[[1, 0]], right=[[0, 1]])
    >>> figure = plot_path(solve(problem, keep_path=True), [0, 1])
    >>> [axes.get_ylabel() for axes in figure.axes]
    ['value', '|side| of each pair']
    """
    if scale not in ("log", "linear"):
        raise ValueError("scale must be 'log' or 'linear'.")
    path = result_within(results).path
    if path is None:
        raise ValueError(
            "These results hold no curve. Solve with keep_path=True, on a model that has pairs."
        )
    chosen = _chosen_variables(path, variables)
    pyplot = require("matplotlib.pyplot")
    figure, (top, bottom) = pyplot.subplots(2, sharex=True, figsize=(7.5, 6), layout="constrained")
    positions = path.lambdas if scale == "linear" else _count_nines(path.lambdas)
    _draw_variables(top, positions, path, chosen)
    _draw_pairs(bottom, positions, path)
    bottom.set_xlabel("λ")
    if scale == "log":
        _label_nines(bottom, positions.max())
    if file is not None:
        figure.savefig(file, dpi=PLOT.dpi)
    return figure


def plot_history(
    results: object, *, file: str | os.PathLike[str] | BinaryIO | None = None
) -> Figure:
    """Draw the best objective and the bound of a solve against time.

    Each better point is marked in the colour of the move, or strategy, that found it.

    Parameters
    ----------
    results : Result or Pyomo results
        What the solve returned, through any interface.
    file : str, path or binary file, optional
        Where to save the picture. Its suffix gives the format.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    ValueError
        If the solve found no point and no bound.
    ImportError
        If matplotlib is not installed.

    Examples
    --------
    >>> from pyomo_lpcc import LPCC, plot_history, solve
    >>> problem = LPCC([-1, -2], upper=[4, 3], left=[[1, 0]], right=[[0, 1]])
    >>> plot_history(solve(problem)).axes[0].get_xlabel()
    'seconds'
    """
    history = result_within(results).history
    if not history:
        raise ValueError("These results hold no history: the solve found no point and no bound.")
    # As floats, a missing objective or bound becomes NaN, which is not drawn.
    seconds = np.array([gain.seconds for gain in history], dtype=float)
    objectives = np.array([gain.objective for gain in history], dtype=float)
    bounds = np.array([gain.bound for gain in history], dtype=float)
    moves = np.array([gain.move for gain in history])

    figure, axes = require("matplotlib.pyplot").subplots(figsize=(7.5, 4), layout="constrained")
    axes.step(seconds, objectives, where="post", color="black", label="objective")
    if not np.isnan(bounds).all():
        axes.step(seconds, bounds, "--", where="post", color="grey", label="bound")
    previous_objectives = np.r_[np.nan, objectives[:-1]]
    is_better_point = ~np.isnan(objectives) & (objectives != previous_objectives)
    for move in dict.fromkeys(moves[is_better_point]):
        by_this_move = is_better_point & (moves == move)
        axes.plot(seconds[by_this_move], objectives[by_this_move], "o", label=move)
    axes.set(xlabel="seconds", ylabel="objective")
    axes.legend(**_BESIDE_THE_AXES)
    if file is not None:
        figure.savefig(file, dpi=PLOT.dpi)
    return figure


def _count_nines(lambdas: Vector) -> Vector:
    """Return -log10(1 - λ), so that 0.9 gives 1 and 0.99 gives 2.

    λ = 1 would give infinity, and gets the value of the nearest λ below 1.
    """
    distances = 1 - lambdas
    least_distance = distances[distances > 0].min(initial=1.0)
    return -np.log10(np.maximum(distances, least_distance))


def _label_nines(axes: Axes, most_nines: float) -> None:
    """Label an x axis that runs in -log10(1 - λ) with up to seven values of λ: 0, 0.9, 0.99..."""
    spacing = 1 + most_nines // 6
    ticks = np.arange(0, most_nines + 0.5, spacing).astype(int)
    labels = [f"{1 - 10.0**-nines:g}" if nines < 4 else f"$1-10^{{-{nines}}}$" for nines in ticks]
    axes.set_xticks(ticks, labels)


def _chosen_variables(path: Path, choice: Any) -> list[_Variable]:
    """Return the name and column of each variable in ``plot_path``'s argument ``variables``."""
    if choice is None:
        return _chosen_variables(path, _columns_that_move_most(path))
    if isinstance(choice, Integral):
        name_by_column = {column: name for name, column in path.names.items()}
        column = int(choice)
        return [_Variable(name_by_column.get(column, f"z[{column}]"), column)]
    if hasattr(choice, "is_indexed"):  # a Pyomo component
        if choice.is_indexed():
            return _chosen_variables(path, choice.values())
    elif isinstance(choice, Iterable) and not isinstance(choice, str):
        return [variable for item in choice for variable in _chosen_variables(path, item)]
    name = getattr(choice, "name", choice)
    if name not in path.names:
        raise ValueError(
            f"'{name}' is not on the curve: it is fixed, unused or from another model."
        )
    return [_Variable(name, path.names[name])]


def _columns_that_move_most(path: Path) -> list[int]:
    """Return, in order, the columns of the few variables with the widest range along the curve."""
    ranges = np.ptp(path.points, axis=0)
    if path.names:
        # The columns after a Pyomo model's own were added by the solver.
        ranges = ranges[: len(path.names)]
    widest_first = np.argsort(-ranges, kind="stable")
    return sorted(widest_first[: PLOT.most_variables].tolist())


def _draw_variables(axes: Axes, positions: Vector, path: Path, chosen: list[_Variable]) -> None:
    """Draw the chosen variables against ``positions``, with a ring wherever the curve folds."""
    labels = [variable.name for variable in chosen]
    values = path.points[:, [variable.column for variable in chosen]]
    lines = axes.plot(positions, values)
    if path.folds.any():
        rings = axes.plot(
            positions[path.folds], values[path.folds], "ko", markersize=4, fillstyle="none"
        )
        lines += rings[:1]
        labels.append("fold")
    label_legend(axes, lines, labels, **_BESIDE_THE_AXES)
    axes.set_ylabel("value")


def _draw_pairs(axes: Axes, positions: Vector, path: Path) -> None:
    """Draw the size of both sides of the pairs on a log scale, the one that ends smaller in red.

    ``positions`` has the x coordinate of each point of the path. Of many pairs, only a sample is
    drawn.
    """
    stride = 1 + path.left.shape[1] // PLOT.most_pairs
    left = abs(path.left[:, ::stride])
    right = abs(path.right[:, ::stride])
    left_ends_smaller = left[-1] < right[-1]
    larger = np.where(left_ends_smaller, right, left)
    smaller = np.where(left_ends_smaller, left, right)
    opacity = 0.8 if left.shape[1] < PLOT.crowded_pairs else 0.35
    style: dict[str, Any] = {"nonpositive": "mask", "linewidth": 1, "alpha": opacity}
    blue_lines = axes.semilogy(positions, larger, color="tab:blue", **style)
    red_lines = axes.semilogy(positions, smaller, color="tab:red", **style)
    if blue_lines:
        labels = ["ends larger", "ends smaller"]
        label_legend(axes, [blue_lines[0], red_lines[0]], labels, **_BESIDE_THE_AXES)
    axes.set_ylabel("|side| of each pair")
