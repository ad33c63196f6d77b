"""A problem within narrower limits, whose columns and pairs keep their places."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lpcc.matrices import stacked
from pyomo_lpcc.problem import Mask, Vector, derived
from pyomo_lpcc.reductions.solver_input import SolverInput, by_number


def restricted_to(
    given: SolverInput, lower: Vector | float, upper: Vector | float, pinned: Mask | None = None
) -> SolverInput:
    """``pinned`` marks the left sides, and below them the right ones, that must be zero."""
    problem = given.problem
    sides = np.zeros(0, int) if pinned is None else np.flatnonzero(pinned)
    roots = -np.r_[problem.left_offset, problem.right_offset][sides]
    parts = {
        "lower": np.maximum(problem.lower, lower),
        "upper": np.minimum(problem.upper, upper),
        "rows": stacked(problem.rows, stacked(problem.left, problem.right)[sides]),
        "row_lower": np.r_[problem.row_lower, np.full(len(sides), -np.inf)],
        "row_upper": np.r_[problem.row_upper, roots],
    }
    squares = given.squares and replace(given.squares, rest=derived(given.squares.rest, **parts))
    return replace(given, problem=derived(problem, **parts), squares=squares, name=by_number)
