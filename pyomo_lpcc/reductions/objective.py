"""Orders the rewrites of a quadratic objective."""

from __future__ import annotations

from dataclasses import replace

from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.problem import LPCC
from pyomo_lpcc.reductions.chain import Chain
from pyomo_lpcc.reductions.linearise import Linearised, linearise
from pyomo_lpcc.reductions.squares import Lifted, Squares, recovered, troublesome

# Squares up to this many times the rest's curvature hide none of it when they are multiplied out.
MILD = 1e6


def rewritten(
    problem: LPCC, written: Squares | None, earlier: Linearised | None = None
) -> tuple[Chain, Linearised | None]:
    """Sets squares aside, makes the rest linear or convex if it can, and then lifts them."""
    chain = Chain(problem)
    if problem.hessian is None:
        return chain, None
    squares = written and troublesome(written, problem.hessian)
    squares = recovered(squares.rest if squares else problem, squares)
    rest = squares.rest if squares else problem
    flat = linearise(rest, earlier=earlier)
    if squares and not flat and rest.hessian is not None and not is_semidefinite(rest.hessian):
        # It may take the squares to make the rest convex.
        is_mild = abs(squares.hessian()).max() <= MILD * abs(rest.hessian.data).min()
        if is_mild and is_semidefinite(problem.hessian):
            squares = recovered(problem, None)
        elif is_mild and (flat := linearise(problem)):
            squares = None
    if flat:
        chain, squares = chain.then(flat), squares and replace(squares, rest=flat.problem)
    return chain.then(Lifted(squares)) if squares else chain, flat
