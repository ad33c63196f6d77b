"""Pictures of a tracked curve, and of the search."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from pyomo_lpcc.homotopy.path import Path
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.report.text import label_legend
from pyomo_lpcc.result import result_within

MOST_VARIABLES, MOST_PAIRS = 8, 200


def plot_path(results: Any, variables: Any = None, *, scale: str = "log", file: Any = None) -> Any:
    """Draw a curve kept by ``keep_path=True``, and return the matplotlib figure.

    ``variables`` holds Pyomo variables, indexed or not, or column numbers; by default those
    that move most. ``scale='log'`` stretches the approach to lambda = 1, and 'linear' does not.
    """
    if scale not in ("log", "linear"):
        raise ValueError("scale must be 'log' or 'linear'.")
    path = result_within(results).path
    if path is None:
        raise ValueError(
            "These results hold no curve. Solve with keep_path=True, on a model that has pairs."
        )
    chosen = _chosen(path, variables)
    figure, (top, bottom) = require("matplotlib.pyplot").subplots(
        2, sharex=True, figsize=(7.5, 6), layout="constrained"
    )
    x = path.lambdas if scale == "linear" else _nines(path.lambdas)
    _draw_variables(top, x, path, chosen)
    _draw_pairs(bottom, x, path)
    bottom.set_xlabel("λ")
    if scale == "log":
        ticks = np.arange(0, x.max() + 0.5, 1 + x.max() // 6).astype(int)
        bottom.set_xticks(
            ticks, [f"{1 - 10.0**-k:g}" if k < 4 else f"$1-10^{{-{k}}}$" for k in ticks]
        )
    if file is not None:
        figure.savefig(file, dpi=110)
    return figure


def plot_history(results: Any, *, file: Any = None) -> Any:
    """Draw the objective and the bound against time, and return the matplotlib figure."""
    history = result_within(results).history
    if not history:
        raise ValueError("These results hold no history: the solve found no point and no bound.")
    figure, axes = require("matplotlib.pyplot").subplots(figsize=(7.5, 4), layout="constrained")
    seconds, values, bounds = np.array(
        [(g.seconds, g.objective, g.bound) for g in history], float
    ).T
    axes.step(seconds, values, where="post", color="black", label="objective")
    if not np.isnan(bounds).all():
        axes.step(seconds, bounds, "--", where="post", color="grey", label="bound")
    moves = np.array([gain.move for gain in history])
    is_better = ~np.isnan(values) & (values != np.r_[np.nan, values[:-1]])
    for move in dict.fromkeys(moves[is_better]):
        own = is_better & (moves == move)
        axes.plot(seconds[own], values[own], "o", label=move)
    axes.set(xlabel="seconds", ylabel="objective")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    if file is not None:
        figure.savefig(file, dpi=110)
    return figure


def _nines(lambdas: Vector) -> Vector:
    """-log10(1 - lambda), with a landing at 1 drawn where the approach to it ended."""
    left = 1 - lambdas
    return -np.log10(np.maximum(left, left[left > 0].min(initial=1.0)))


def _chosen(path: Path, variables: Any) -> list[tuple[str, int]]:
    names = {column: name for name, column in path.names.items()}
    if variables is None:
        travel = np.ptp(path.points, axis=0)[: len(names) or None]
        variables = np.sort(np.argsort(-travel, kind="stable")[:MOST_VARIABLES])
    if hasattr(variables, "is_indexed") and variables.is_indexed():
        variables = variables.values()
    if isinstance(variables, Integral):
        return [(names.get(int(variables), f"z[{variables}]"), int(variables))]
    if (
        isinstance(variables, Iterable)
        and not isinstance(variables, str)
        and not hasattr(variables, "is_indexed")
    ):
        return [entry for item in variables for entry in _chosen(path, item)]
    name = getattr(variables, "name", variables)
    if name not in path.names:
        raise ValueError(
            f"'{name}' is not on the curve: it is fixed, unused or from another model."
        )
    return [(name, path.names[name])]


def _draw_variables(axes: Any, x: Vector, path: Path, chosen: list[tuple[str, int]]) -> None:
    labels = [name for name, _ in chosen]
    values = path.points[:, [column for _, column in chosen]]
    handles = axes.plot(x, values)
    if path.folds.any():
        marks = axes.plot(x[path.folds], values[path.folds], "ko", markersize=4, fillstyle="none")
        handles, labels = handles + marks[:1], [*labels, "fold"]
    label_legend(axes, handles, labels, loc="upper left", bbox_to_anchor=(1, 1))
    axes.set_ylabel("value")


def _draw_pairs(axes: Any, x: Vector, path: Path) -> None:
    shown = slice(None, None, 1 + path.left.shape[1] // MOST_PAIRS)
    left, right = (abs(side[:, shown]) for side in (path.left, path.right))
    left_vanishes = left[-1] < right[-1]
    style = {"nonpositive": "mask", "linewidth": 1, "alpha": 0.8 if left.shape[1] < 20 else 0.35}
    stays = axes.semilogy(x, np.where(left_vanishes, right, left), color="tab:blue", **style)
    goes = axes.semilogy(x, np.where(left_vanishes, left, right), color="tab:red", **style)
    if stays:
        label_legend(
            axes,
            [stays[0], goes[0]],
            ["ends larger", "ends smaller"],
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
    axes.set_ylabel("|side| of each pair")
