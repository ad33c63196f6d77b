"""Wanders among neighbouring pieces: one pair changes sides, and others follow where they must."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.pieces.vertex import Vertex
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn

MOST_CONFLICTS, SLACK = 10, 0.02


def _applies(part: Part) -> bool:
    return bool(part.candidates and part.problem.pairs)


def _run(turn: Turn) -> None:
    part, here, rng = turn.part, turn.part.best, turn.rng
    turn.at_best()
    allowed = (
        SLACK * rng.random() ** 2 * min(part.judge.gap.size(part.value), part.value - part.bound)
    )
    while turn.goes_on():
        if (found := _neighbour(turn, here)) and found.value <= max(
            part.value + allowed, here.value
        ):
            here = found


def _neighbour(turn: Turn, here: Vertex) -> Vertex | None:
    lp, rng, pairs = turn.lp, turn.rng, turn.part.problem.pairs
    distance = np.maximum(here.a, here.b) * rng.exponential(size=pairs)
    gain = np.maximum(turn.walks.pressure(here)[:pairs], 0) * ~here.degenerate
    chosen = int(np.argmax(gain * rng.exponential(size=pairs) / (distance + 1e-9) ** rng.random()))
    piece = here.piece.copy()
    lp.stay_at(here)
    for _ in range(min(MOST_CONFLICTS, turn.nodes_left)):
        piece = piece.copy()
        piece[chosen] ^= 1
        distance[chosen] = np.inf
        found = lp.solve(piece, here.box)
        if found.status != "infeasible":
            return turn.take(found) if found.status == "optimal" else None
        held = np.flatnonzero(lp.ranges.pairs_held(piece, found.duals) & (distance < np.inf))
        if not len(held):
            break
        chosen = held[distance[held].argmin()]
    return None


MOVE = Move("flip", _run, _applies)
