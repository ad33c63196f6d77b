"""From an infeasible piece to a feasible one nearby."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import LEFT, ZERO, Box, Piece, piece_of

ROUNDS, MOST_CONFLICTS = 60, 30
# Repair gives up after this many rounds that leave no fewer pairs overlapping.
PATIENCE = 15
FIRST_WEIGHT, WEIGHT_RISE, HEAVIEST = 30.0, 4.0, 1e6


def switch_in_conflicts(
    lp: PieceLP, refuted: SubproblemResult, z: Vector
) -> SubproblemResult | None:
    """In each conflict, switch the pair whose other side is nearest to zero at ``z``.

    Unlike a penalty, that leaves the rest of a huge LP's solution standing.
    """
    sides = np.array(lp.problem.sides(z))
    distance = sides.max(axis=0) - sides.min(axis=0)
    for _ in range(MOST_CONFLICTS):
        if refuted.status != "infeasible" or not len(refuted.duals):
            break
        held = np.flatnonzero(lp.ranges.pairs_held(refuted.piece, refuted.duals))
        if not np.isfinite(distance[held]).any():
            break
        pair, piece = held[distance[held].argmin()], refuted.piece.copy()
        piece[pair] ^= 1
        distance[pair] = np.inf
        refuted = lp.solve(piece, refuted.box)
    return refuted if refuted.status == "optimal" else None


def repair(lp: PieceLP, piece: Piece, box: Box) -> SubproblemResult | None:
    """Penalise the pinned sides instead of pinning them, and follow where that leads.

    A pair that stays overlapped weighs more in each round, and changes sides when the
    rounds stop making progress.
    """
    problem = lp.problem
    cost, weights = problem.cost, np.full(problem.pairs, FIRST_WEIGHT)
    stuck, fewest, last_gain = False, np.inf, 0
    for turn in range(ROUNDS):
        on_left = weights * (piece == LEFT)
        penalty = on_left @ problem.left + (weights - on_left) @ problem.right
        vertex = lp.solve(lp.relaxed, box, cost=cost + penalty)
        if vertex.status == "unbounded" and cost.any():
            cost = np.zeros(problem.size)
            continue
        if vertex.status != "optimal":
            return None
        overlap = np.minimum(vertex.a, vertex.b) > ZERO
        nearest = np.where(
            np.maximum(vertex.a, vertex.b) > ZERO, piece_of(vertex.a, vertex.b), piece
        )
        if not overlap.any():
            found = lp.solve(nearest, box)
            return found if found.status == "optimal" else None
        if overlap.sum() < fewest:
            fewest, last_gain = overlap.sum(), turn
        if turn - last_gain >= PATIENCE:
            break
        was_stuck, stuck = stuck, np.array_equal(nearest, piece)
        piece = (nearest ^ overlap if stuck and was_stuck else nearest).astype(np.int8)
        weights[overlap] = np.minimum(WEIGHT_RISE * weights[overlap], HEAVIEST)
    return None
