"""Solves the relaxation, in which both sides of a pair may be positive and integers are continuous.

Its value is the first bound. If it is infeasible, so is the problem. If it is unbounded, its ray
shows how to keep the curves bounded.

On a large problem the simplex method from scratch is far too slow. But the first curve has come
most of the way before its penalty comes in, so there the relaxation waits for that curve, and an
interior method finishes from its last point with no penalty.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_lpcc.engines.settings import HIGHS
from pyomo_lpcc.homotopy.interior import cold_start, interior_points
from pyomo_lpcc.pieces.conflict import conflict
from pyomo_lpcc.pieces.finish import with_descent
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Multipliers, Vector, count_nonzeros
from pyomo_lpcc.ranges import ZERO
from pyomo_lpcc.search.move import Move, Rounds, Turn
from pyomo_lpcc.search.part import Part, Relaxation
from pyomo_lpcc.search.settings import MOVES
from pyomo_lpcc.search.state import SearchState


class _InteriorPoint(NamedTuple):
    """A point near the optimum of the whole scaled problem's relaxation, and its multipliers."""

    z: Vector
    multipliers: Multipliers


class SolveRelaxation(Move):
    """Gives each part its first bound."""

    name = "relaxation"
    keeps_state = True
    visits_settled_parts = True

    def __init__(self) -> None:
        """Begin with no interior point."""
        self._interior: _InteriorPoint | None = None

    def rounds(self, search: SearchState) -> Rounds:
        """Ask for one round if it is time for the relaxation, after any interior solve."""
        if not self._is_due(search):
            return
        if _uses_interior_method(search):
            search.plan_curves()
            if search.curves.chain.problem.size:
                with search.clock.stage("relaxation"):
                    self._interior = _interior_solution(search)
        yield

    def _is_due(self, search: SearchState) -> bool:
        """Return whether some part lacks its relaxation, and now is the time to solve it."""
        if search.bound == np.inf or not any(self.is_ready(part) for part in search.parts):
            return False
        if search.warm_start_suffices:
            # On a large problem the bound alone would cost more than the whole warm solve.
            is_small = (
                count_nonzeros(search.reduced.paired)
                < MOVES.relaxation_warm_size_share * HIGHS.large_nonzeros
            )
            return is_small or search.budget.proves_globally
        return bool(search.tracked) or not _uses_interior_method(search)

    def is_ready(self, part: Part) -> bool:
        """Return whether the part's relaxation has yet to be solved."""
        return part.relaxation is None

    def run(self, turn: Turn) -> None:
        """Take the interior point's bound if it checks, and else solve the relaxation."""
        part = turn.part
        solver = turn.solver
        if self._interior is not None and _is_large(part) and part.is_convex:
            z = self._interior.z[part.where.columns]
            bound = _interior_bound(part, self._interior) if part.choices else None
            if bound is not None:
                left, right = part.problem.sides(z)
                solution = SubproblemResult(
                    "optimal", solver.relaxed, value=bound, bound=bound, z=z, left=left, right=right
                )
                part.note_relaxation(Relaxation(bound, solution))
                return
            solver.start_near(solver.relaxed, box=None, z=z)
        _solve_as_piece(turn, solver)


def _solve_as_piece(turn: Turn, solver: PieceLP) -> None:
    """Solve the part with every pair left free, and record what that shows."""
    part = turn.part
    cost = None
    if not part.is_convex and part.choices > MOVES.relaxation_nonconvex_choices:
        # A nonconvex objective is unlikely to give a bound, so only feasibility is asked.
        cost = np.zeros(part.problem.size)
    found = solver.solve(solver.relaxed, cost=cost)
    if found.status == "infeasible" and solver.marginal:
        # It is infeasible by less than the tolerance, so there may be a point within that.
        part.allow_tolerance()
        solver = part.piece_solver(turn.clock)
        found = solver.solve(solver.relaxed, cost=cost)

    if found.status == "infeasible":
        if not part.pool:
            part.note_relaxation(Relaxation(found.bound, conflict=conflict(solver, found)))
    elif found.status == "optimal":
        if not part.choices:
            # With nothing to choose, the relaxation is the problem.
            for point, finish in with_descent(solver, found, "piece LP"):
                part.offer(point, "relaxation", finish)
        part.note_relaxation(Relaxation(found.bound, found if cost is None else None))
    elif found.status == "unbounded" and len(found.z) and part.problem.pairs:
        part.note_relaxation(Relaxation(found.bound, guide=_guide(part, found)))
    else:
        part.note_relaxation(Relaxation(found.bound))


def _guide(part: Part, far: SubproblemResult) -> Vector | None:
    """Return the multiples of the pairs' products that just cancel the objective's fall on a ray.

    ``far`` is a point far along that ray. For the KKT conditions of a QP, adding these multiples to
    the objective gives back the QP. If the ray opens both sides of some pair, its product grows
    quadratically and any penalty stops the fall. No guide is needed then, and the result is None.
    """
    weights = part.curves.usual_weights()
    fall = -part.problem.objective(far.z)
    products = weights @ np.maximum(far.left * far.right, 0.0)
    largest_overlap = np.minimum(far.left, far.right).max()
    largest_side = np.maximum(far.left, far.right).max()
    grows_linearly = largest_overlap < MOVES.relaxation_overlap_share * largest_side
    if grows_linearly and fall > 0 and products > ZERO:
        return weights * (fall / products)
    return None


def _is_large(part: Part) -> bool:
    """Return whether the part's relaxation is too large for the simplex method from scratch."""
    return part.ranges.matrix.nnz >= HIGHS.large_nonzeros


def _uses_interior_method(search: SearchState) -> bool:
    """Return whether a large part has pairs, and the curves can give it a start."""
    has_large_part = any(_is_large(part) and part.problem.pairs for part in search.parts)
    return has_large_part and search.options.jumping


def _interior_solution(search: SearchState) -> _InteriorPoint | None:
    """Take interior steps on the whole relaxation until they prove each large part's bound.

    If they never do, return the last point, from which a crossover can start.
    """
    curves = search.curves
    start = search.unpenalised_point
    if not start:
        start = [*cold_start(curves.system, np.random.default_rng(search.budget.seed))]
    large_parts = [part for part in search.parts if _is_large(part)]
    last = None
    with np.errstate(all="ignore"):
        for step in interior_points(curves.system, *start):
            search.clock.check()
            search.log.still_working("relaxation: working")
            if step is None:
                continue
            last = _InteriorPoint(*curves.chain_from_scaled.restore_solution(*step))
            if all(_interior_bound(part, last) is not None for part in large_parts):
                break
    return last


def _interior_bound(part: Part, interior: _InteriorPoint) -> float | None:
    """Return the bound that an interior point proves, if it solves the part's relaxation."""
    ranges = part.ranges
    z = interior.z[part.where.columns]
    lower, upper = ranges.limits(ranges.relaxed)
    activities = ranges.activities(z)
    violation = np.maximum(lower - activities, activities - upper).max()
    if not violation <= MOVES.relaxation_violation:
        return None
    value = part.problem.objective(z)
    enough = value - MOVES.relaxation_gap * (1 + abs(value))
    return bound_from_multipliers(part, z, interior.multipliers, enough)


def bound_from_multipliers(
    part: Part, z: Vector, multipliers: Multipliers, enough: float
) -> float | None:
    """Return the lower bound that multipliers prove for a part, or None if it is below ``enough``.

    The multipliers are those of the whole scaled problem. The objective must be convex, and is
    replaced by its tangent at the part's point ``z``, which lies below it.
    """
    ranges = part.ranges
    where = part.where
    on_sides = np.concatenate([multipliers.left[where.pairs], multipliers.right[where.pairs]])
    # A side of one variable is a bound on it, and needs no multiplier here.
    on_rows = np.concatenate([multipliers.row[where.rows], on_sides[~ranges.single]])
    gradient, term_sizes = part.judge.gradient(z)
    intercept = part.problem.objective(z) - float(gradient @ z)
    limits = ranges.limits(ranges.relaxed)
    proof = part.judge.bound(on_rows, limits, enough - intercept, gradient, term_sizes)
    if not intercept + proof.bound >= enough:
        return None
    return intercept + proof.bound - proof.rounding
