"""Descends across the pieces that meet at a point.

A pair is *biactive* if both of its sides are zero. The point then lies on the pieces that pin
either side, so the pair may change sides at no loss. If the pinned side has a negative
multiplier, the objective is likely to fall once it does.

A point is *strongly stationary* if its multipliers have the right signs with all biactive pairs
left free. Then no piece through the point has a direction of descent.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_lpcc.judge import Judge
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.settings import DESCENT
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import FREE, Limits, Piece, piece_of


def around(point: SubproblemResult) -> Piece:
    """Return the point's piece with its biactive pairs freed, which holds all pieces through it.

    A pair is biactive if both of its sides are zero.
    """
    return np.where(point.biactive, np.int8(FREE), point.piece)


def cone(judge: Judge, point: SubproblemResult) -> Limits:
    """Return the limits on a small step from a point, with its biactive pairs left free.

    For each activity (a variable or row), a limit is zero if the point is on it, else infinite.
    """
    ranges = judge.ranges
    limits = ranges.limits(around(point), point.box)
    on_lower, on_upper = judge.active(ranges.activities(point.z), limits)
    # Both sides of a biactive pair are at their limits, even if only to within the tolerance.
    is_zero_side = np.tile(point.biactive, 2)
    on_lower[ranges.activity[is_zero_side & (ranges.slope > 0)]] = True
    on_upper[ranges.activity[is_zero_side & (ranges.slope < 0)]] = True
    return np.where(on_lower, 0.0, -np.inf), np.where(on_upper, 0.0, np.inf)


def wrong_signs(duals: Vector, limits: Limits) -> Mask:
    """Mark the duals that are positive with no lower limit, or negative with no upper limit."""
    lower, upper = limits
    return np.isinf(np.where(duals > 0, lower, upper)) & (duals != 0)


def with_strong_duals(
    judge: Judge, point: SubproblemResult, duals: Vector
) -> SubproblemResult | None:
    """Return the point marked as strongly stationary if ``duals`` prove that, or else None.

    The result carries the multipliers as the judge has cleaned them. A multiplier with the wrong
    sign counts for what it could gain before the next limit, and all such gains must be negligible.
    Strongly stationary means that the signs are right even with the pairs freed that have both
    sides zero.
    """
    ranges = judge.ranges
    activities = ranges.activities(point.z)
    lower, upper = ranges.limits(around(point), point.box)
    cone_lower, cone_upper = cone(judge, point)
    least_changes = np.where(cone_lower == 0, 0.0, lower - activities)
    greatest_changes = np.where(cone_upper == 0, 0.0, upper - activities)
    enough = -DESCENT.negligible_gain * judge.gap.unit / judge.gap.parts
    gradient, terms = judge.gradient(point.z)
    proof = judge.bound(
        duals[judge.size :], (least_changes, greatest_changes), enough, gradient, terms
    )
    if proof.bound >= enough:
        return replace(point, duals=proof.duals, strong=True)
    return None


def descend(solver: PieceLP, point: SubproblemResult) -> Iterator[SubproblemResult]:
    """Yield points that are each no worse than the last, by switching the sides of biactive pairs.

    ``point`` is the optimum of a complete piece. Each round switches every biactive pair whose
    pinned side has a negative multiplier. When that stalls, a dive looks for a way down. If the
    last point proves strongly stationary, it is yielded again with the multipliers that show it. A
    pair is biactive if both of its sides are zero.
    """
    gap = solver.judge.gap
    stalled_rounds = 0
    while True:
        strong = with_strong_duals(solver.judge, point, point.duals)
        if strong is not None:
            yield strong
            return
        to_switch = solver.ranges.pairs_held(point.piece, point.duals) & point.biactive
        if not to_switch.any():
            return
        solver.stay_at(point)
        to_beat = gap.just_below(point.value)
        if stalled_rounds < DESCENT.stall_limit:
            neighbour = solver.solve(point.piece ^ to_switch, point.box)
            if neighbour.status != "optimal" or gap.just_below(neighbour.value) > point.value:
                neighbour = point
                stalled_rounds = DESCENT.stall_limit
        else:
            neighbour = _dive(solver, point)
            if not neighbour.value < to_beat:
                yield neighbour
                return
        if neighbour.value < to_beat:
            stalled_rounds = 0
        else:
            stalled_rounds += 1
        point = neighbour
        yield point


def _dive(solver: PieceLP, point: SubproblemResult) -> SubproblemResult:
    """Look for a better point by freeing the biactive pairs, and pinning only those that overlap.

    Each round solves the relaxation, and pins the smaller side of every pair with both sides
    positive. If no pair overlaps, the gain is real, and that better point is returned. If the gain
    has gone, ``point`` is returned with the relaxation's multipliers, which rest on few pins.
    """
    piece = around(point)
    to_beat = solver.judge.gap.just_below(point.value)
    for _ in range(DESCENT.dive_depth):
        relaxed = solver.solve(piece, point.box)
        if relaxed.status not in ("optimal", "unbounded"):
            break
        is_free = piece == FREE
        if relaxed.value >= to_beat:
            pinned = np.where(is_free, point.piece, piece)
            same_point = replace(point, piece=pinned, duals=relaxed.duals)
            strong = with_strong_duals(solver.judge, same_point, relaxed.duals)
            return same_point if strong is None else strong
        nearest = np.where(is_free, piece_of(relaxed.left, relaxed.right), piece)
        overlapping = relaxed.overlapping & is_free
        if not overlapping.any():
            found = solver.solve(nearest, point.box)
            return found if found.value < to_beat else point
        piece = np.where(overlapping, nearest, piece)
    return point
