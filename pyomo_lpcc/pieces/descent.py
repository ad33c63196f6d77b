"""Descent across the pieces that meet at a point."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_lpcc.judge import Judge
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import FREE, Limits, Piece, piece_of

# Switching gives up after this many rounds in a row that gain nothing.
IDLE_ROUNDS = 3
MOST_DIVES = 30
NO_GAIN = 1e-10


def around(vertex: SubproblemResult) -> Piece:
    """The relaxation that holds every piece through the vertex."""
    return np.where(vertex.biactive, np.int8(FREE), vertex.piece)


def cone(judge: Judge, vertex: SubproblemResult) -> Limits:
    """The limits on a small move from the vertex within ``around``."""
    ranges = judge.ranges
    x, limits = ranges.activities(vertex.z), ranges.limits(around(vertex), vertex.box)
    on_lower, on_upper = judge.active(x, limits)
    zero = np.tile(vertex.biactive, 2)
    on_lower[ranges.activity[zero & (ranges.slope > 0)]] = True
    on_upper[ranges.activity[zero & (ranges.slope < 0)]] = True
    return np.where(on_lower, 0.0, -np.inf), np.where(on_upper, 0.0, np.inf)


def wrong_signs(duals: Vector, limits: Limits) -> Mask:
    return np.isinf(np.where(duals > 0, *limits)) & (duals != 0)


def with_strong_duals(
    judge: Judge, vertex: SubproblemResult, duals: Vector
) -> SubproblemResult | None:
    """The vertex with multipliers near ``duals`` that prove it strongly stationary, if any do."""
    ranges, (lower, upper) = judge.ranges, cone(judge, vertex)
    x, limits = ranges.activities(vertex.z), ranges.limits(around(vertex), vertex.box)
    # A wrong sign counts for what it could gain before the next limit, and that must be nothing.
    moves = np.where(lower == 0, 0.0, limits[0] - x), np.where(upper == 0, 0.0, limits[1] - x)
    nothing = -NO_GAIN * judge.gap.unit / judge.gap.parts
    proof = judge.bound(duals[judge.size :], moves, nothing, *judge.gradient(vertex.z))
    return replace(vertex, duals=proof.duals, strong=True) if proof.bound >= nothing else None


def descend(lp: PieceLP, vertex: SubproblemResult) -> Iterator[SubproblemResult]:
    """Yield ever better vertices, and last the same one again if it proves strongly stationary.

    A pair with both sides zero may change sides, and the point stays feasible.
    """
    gap, idle = lp.judge.gap, 0
    while True:
        if strong := with_strong_duals(lp.judge, vertex, vertex.duals):
            yield strong
            return
        switch = lp.ranges.pairs_held(vertex.piece, vertex.duals) & vertex.biactive
        if not switch.any():
            return
        lp.stay_at(vertex)
        if idle < IDLE_ROUNDS:
            neighbour = lp.solve(vertex.piece ^ switch, vertex.box)
            if neighbour.status != "optimal" or gap.just_below(neighbour.value) > vertex.value:
                neighbour, idle = vertex, IDLE_ROUNDS
        else:
            neighbour = _dive(lp, vertex)
            if not neighbour.value < gap.just_below(vertex.value):
                yield neighbour
                return
        idle = 0 if neighbour.value < gap.just_below(vertex.value) else idle + 1
        vertex = neighbour
        yield vertex


def _dive(lp: PieceLP, vertex: SubproblemResult) -> SubproblemResult:
    """Free the degenerate pairs, and pin only those that overlap, until the gain is real or gone.

    If it is gone, the vertex comes back with multipliers that hold down few degenerate pairs.
    """
    piece, enough = around(vertex), lp.judge.gap.just_below(vertex.value)
    for _ in range(MOST_DIVES):
        loose = lp.solve(piece, vertex.box)
        if loose.status not in ("optimal", "unbounded"):
            break
        if loose.value >= enough:
            pinned = np.where(piece == FREE, vertex.piece, piece)
            fewer = replace(vertex, piece=pinned, duals=loose.duals)
            return with_strong_duals(lp.judge, fewer, loose.duals) or fewer
        nearest = np.where(piece == FREE, piece_of(loose.a, loose.b), piece)
        overlapping = loose.overlapping & (piece == FREE)
        if not overlapping.any():
            leaf = lp.solve(nearest, vertex.box)
            return leaf if leaf.value < enough else vertex
        piece = np.where(overlapping, nearest, piece)
    return vertex
