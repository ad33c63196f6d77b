"""Two heuristics that go from an infeasible piece to a feasible one nearby."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.settings import REPAIR
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import LEFT, Box, Piece, piece_of


def switch_in_conflicts(
    solver: PieceLP, refuted: SubproblemResult, z: Vector
) -> SubproblemResult | None:
    """Switch one pair at a time until a piece is feasible, and return its optimum, or else None.

    ``refuted`` is the result for an infeasible piece. Of the pairs that its Farkas ray rests on,
    the one whose two sides are closest at ``z`` changes sides, and no pair does so twice. Unlike a
    penalty, that leaves the rest of a huge LP's solution standing.
    """
    left, right = solver.problem.sides(z)
    separation = abs(left - right)
    result = refuted
    for _ in range(REPAIR.conflicts):
        if result.status != "infeasible" or not len(result.duals):
            break
        in_conflict = np.flatnonzero(solver.ranges.pairs_held(result.piece, result.duals))
        if not np.isfinite(separation[in_conflict]).any():
            break
        pair = in_conflict[separation[in_conflict].argmin()]
        separation[pair] = np.inf
        piece = result.piece.copy()
        piece[pair] ^= 1
        result = solver.solve(piece, result.box)
    return result if result.status == "optimal" else None


def repair(solver: PieceLP, piece: Piece, box: Box) -> SubproblemResult | None:
    """Find a feasible piece near ``piece`` by penalties, and return its optimum, or else None.

    Each round solves the relaxation, with the piece's pinned sides penalised instead of pinned,
    and takes the piece nearest to that point. A pair that *overlaps*, with both sides positive,
    weighs more in the next round. If the piece stays the same twice running, those pairs change
    sides.
    """
    problem = solver.problem
    cost = problem.cost
    weights = np.full(problem.pairs, REPAIR.first_weight)
    unchanged_rounds = 0
    fewest_overlaps = np.inf
    round_of_last_gain = 0
    for round_number in range(REPAIR.rounds):
        on_left = np.where(piece == LEFT, weights, 0.0)
        on_right = weights - on_left
        penalty = on_left @ problem.left + on_right @ problem.right
        point = solver.solve(solver.relaxed, box, cost=cost + penalty)
        if point.status == "unbounded" and cost.any():
            cost = np.zeros(problem.size)  # the penalty alone is bounded below
            continue
        if point.status != "optimal":
            return None

        overlapping = point.overlapping
        nearest = np.where(point.biactive, piece, piece_of(point.left, point.right))
        if not overlapping.any():
            found = solver.solve(nearest, box)
            return found if found.status == "optimal" else None
        if overlapping.sum() < fewest_overlaps:
            fewest_overlaps = overlapping.sum()
            round_of_last_gain = round_number
        if round_number - round_of_last_gain >= REPAIR.stall_limit:
            break

        if np.array_equal(nearest, piece):
            unchanged_rounds += 1
        else:
            unchanged_rounds = 0
        piece = nearest.astype(np.int8)
        if unchanged_rounds >= 2:
            piece[overlapping] ^= 1
        heavier = REPAIR.weight_growth * weights[overlapping]
        weights[overlapping] = np.minimum(heavier, REPAIR.heaviest_weight)
    return None
