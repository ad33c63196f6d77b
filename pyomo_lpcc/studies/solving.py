"""The ways in which a study calls the solver: quietly, and with sides of pairs held at zero."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.matrices import stacked
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import Mask, unchecked_copy_with
from pyomo_lpcc.reductions.solver_input import SolverInput, by_number
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
from pyomo_lpcc.solve import run_solver


def solve_quietly(solver_input: SolverInput, options: Options) -> Result:
    """Solve with no log and a time limit of its own, and raise ``KeyboardInterrupt`` on Ctrl-C.

    The solver itself answers Ctrl-C by returning its best point. A study would then go on to its
    next solve, so the interrupt is raised again here.
    """
    result = run_solver(solver_input, options, Clock(options.time_limit), Log())
    if result.stopped_by == "interrupt":
        raise KeyboardInterrupt
    return result


def with_zero_sides(solver_input: SolverInput, zero_left: Mask, zero_right: Mask) -> SolverInput:
    """Return the same problem with a row ``side <= 0`` for each marked side of a pair.

    Each mask has one entry for each pair. The columns and the pairs keep their places.
    """
    problem = solver_input.problem
    chosen = np.flatnonzero(np.r_[zero_left, zero_right])
    sides = stacked(problem.left, problem.right)[chosen]
    offsets = np.r_[problem.left_offset, problem.right_offset][chosen]
    new_rows = {
        "rows": stacked(problem.rows, sides),
        "row_lower": np.r_[problem.row_lower, np.full(len(chosen), -np.inf)],
        "row_upper": np.r_[problem.row_upper, -offsets],
    }
    # An objective that was written with squares comes with a second copy of the constraints.
    squares = solver_input.squares
    if squares is not None:
        squares = replace(squares, rest=unchecked_copy_with(squares.rest, **new_rows))
    restricted = unchecked_copy_with(problem, **new_rows)
    return replace(solver_input, problem=restricted, squares=squares, name=by_number)
