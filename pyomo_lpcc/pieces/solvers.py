"""Chooses the solver of pieces that suits a problem's objective."""

from __future__ import annotations

from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.nonconvex import NonconvexQP
from pyomo_lpcc.pieces.qp import PieceQP
from pyomo_lpcc.problem import LPCC


def solver_for(problem: LPCC) -> type[PieceLP]:
    """Return the class that solves the pieces of a linear, convex or nonconvex problem."""
    if problem.hessian is None:
        return PieceLP
    if is_semidefinite(problem.hessian):
        return PieceQP
    return NonconvexQP
