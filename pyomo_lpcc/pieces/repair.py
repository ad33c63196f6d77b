"""From an infeasible piece to a feasible one nearby."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.vertex import Vertex
from pyomo_lpcc.ranges import LEFT, ZERO, Box, Piece, piece_of

ROUNDS = 60
# Repair gives up after this many rounds that leave no fewer pairs overlapping.
PATIENCE = 15
FIRST_WEIGHT, WEIGHT_RISE, HEAVIEST = 30.0, 4.0, 1e6


def repair(lp: PieceLP, piece: Piece, box: Box) -> Vertex | None:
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
