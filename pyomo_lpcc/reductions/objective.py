"""Chooses and orders the two rewrites of a quadratic objective.

Heavy squares are set aside first (``squares.py``), since they would swamp the rest. The rest is
made linear or convex if that is possible (``linearise.py``). Then the squares come back, each as a
new variable with a row that defines it.
"""

from __future__ import annotations

from dataclasses import replace

from pyomo_lpcc.chain import Reduction
from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.problem import LPCC
from pyomo_lpcc.reductions.linearise import Linearised, linearise
from pyomo_lpcc.reductions.settings import SQUARES
from pyomo_lpcc.reductions.squares import Lifted, Squares, recover_squares, troublesome_squares


def objective_reductions(
    problem: LPCC, written: Squares | None, earlier: Linearised | None = None
) -> list[Reduction]:
    """Return the rewrites of the problem's objective that apply, in order. There are at most two.

    ``written`` has the squares that the objective was written with. ``earlier`` is the linear form
    from an earlier solve, which is used again if it still fits. One makes the objective linear or
    convex by taking off multiples of the pairs' products, which are zero at feasible points. The
    other gives the inside of each ill-conditioned square a variable and a row.
    """
    if problem.hessian is None:
        return []
    squares = None if written is None else troublesome_squares(written, problem.hessian)
    squares = recover_squares(problem if squares is None else squares.rest, squares)
    if squares is None:
        linearised = linearise(problem, earlier=earlier)
        return [] if linearised is None else [linearised]

    linearised = linearise(squares.rest, earlier=earlier)
    if linearised is not None:
        return [linearised, Lifted(replace(squares, rest=linearised.problem))]
    if _may_need_its_squares(squares):
        if is_semidefinite(problem.hessian):
            convex_squares = recover_squares(problem, None)
            return [] if convex_squares is None else [Lifted(convex_squares)]
        linearised = linearise(problem)
        if linearised is not None:
            return [linearised]
    return [Lifted(squares)]


def _may_need_its_squares(squares: Squares) -> bool:
    """Return whether the objective is nonconvex without its squares, and they are mild.

    Mild squares are not so much heavier than the rest that they would swamp it if put back.
    """
    rest = squares.rest.hessian
    if rest is None or is_semidefinite(rest):
        return False
    return bool(abs(squares.hessian()).max() <= SQUARES.mild_ratio * abs(rest.data).min())
