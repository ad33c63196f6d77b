"""Checks that what was shown of the rewritten objective holds for the one that was written.

The search may work on an objective that was made linear or convex, and that equals the written one
at every exactly feasible point. A computed point is feasible only to a tolerance, so the two differ
a little there, by more the larger their terms are.
"""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_lpcc.problem import EARLIER_STEPS, LPCC, ROUNDING, Vector
from pyomo_lpcc.reductions.reduced import ReducedProblem
from pyomo_lpcc.verdict.settings import REWRITING


@dataclass(frozen=True)
class ObjectiveErrors:
    """How far the written objective may be from the rewritten one at a point, for two reasons."""

    rounding: float
    infeasibility: float


def written_value(reduced: ReducedProblem, z: Vector) -> float:
    """Return the objective at ``z``, from its squares if it has any, which is more accurate."""
    given = reduced.given
    if given.squares is not None:
        return given.squares.objective(z)
    return given.problem.objective(z)


def objective_errors(reduced: ReducedProblem, z: Vector) -> ObjectiveErrors:
    """Return how far the written objective may be from the one that was searched, at ``z``.

    ``z`` is a point of the given problem. One error is from rounding. The other arises only if the
    objective was linearised, since the two then agree only at exactly feasible points.
    """
    rounding = EARLIER_STEPS * ROUNDING * _size_of_terms(_without_squares(reduced), z)
    if reduced.linearised is None:
        return ObjectiveErrors(rounding, 0.0)
    size = _size_of_terms(reduced.linearised.problem, z)
    return ObjectiveErrors(rounding + REWRITING.rounding * size, REWRITING.tolerance * size)


def falls_along(reduced: ReducedProblem, z: Vector, direction: Vector) -> bool:
    """Return whether the objective as written truly falls far from ``z`` along ``direction``.

    The ray was found for a linearised or factorised form of a quadratic objective, which may differ
    by rounding. A linear objective needs no check. "Far" is by twice its magnitude at ``z``.
    """
    problem = reduced.given.problem
    hessian = _without_squares(reduced).hessian
    if hessian is None:
        return True
    slope = problem.gradient(z) @ direction
    if reduced.linearised is not None:
        # The slope must be more than the noise that rewriting may have left in the cost.
        assert problem.hessian is not None
        gradient_terms = abs(problem.cost) + abs(problem.hessian) @ abs(z)
        return bool(slope < -EARLIER_STEPS * ROUNDING * gradient_terms @ abs(direction))
    # In a fit, rounding may hide some curvature. Even with that, the fall must be large.
    hidden = ROUNDING * abs(direction) @ (abs(hessian) @ abs(direction))
    curvature = direction @ (hessian @ direction) + hidden
    return bool(slope**2 >= 4 * curvature * abs(written_value(reduced, z)))


def _without_squares(reduced: ReducedProblem) -> LPCC:
    """Return the given problem, with only the part of its objective that was multiplied out."""
    given = reduced.given
    return given.problem if given.squares is None else given.squares.rest


def _size_of_terms(problem: LPCC, z: Vector) -> float:
    """Return the sum of the magnitudes of the objective's terms at ``z``."""
    size = abs(problem.constant) + abs(problem.cost) @ abs(z)
    if problem.hessian is not None:
        size += abs(z) @ (abs(problem.hessian) @ abs(z))
    return float(size)
