"""Wanders among neighbouring pieces: one pair changes sides, and others follow where they must."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.pieces.vertex import Vertex
from pyomo_lpcc.ranges import ZERO
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn

MOST_CONFLICTS = 10
# It may go on from a point that is worse than the incumbent by up to this share.
SLACK = 0.02


def _applies(part: Part) -> bool:
    return bool(part.candidates and part.problem.pairs)


def _run(turn: Turn) -> None:
    part, here = turn.part, turn.part.best
    turn.at_best()
    room = min(part.judge.gap.size(part.value), part.value - part.bound)
    allowed = SLACK * turn.rng.random() ** 2 * room
    while turn.goes_on():
        found = _neighbour(turn, here)
        if found and found.value <= part.value + allowed:
            here = turn.take(found) or here


def _neighbour(turn: Turn, here: Vertex) -> Vertex | None:
    """Opens a side that the objective presses on, at best one whose partners are nearly closed."""
    lp, rng, pairs = turn.lp, turn.rng, turn.part.problem.pairs
    # One variable may be pinned by many pairs, and then all of them must change.
    pinned = lp.ranges.activity[here.piece.astype(int) * pairs + np.arange(pairs)]
    distance = np.bincount(pinned, np.maximum(here.a, here.b))
    gain = np.bincount(pinned, np.maximum(turn.walks.pressure(here)[:pairs], 0)) * (distance > ZERO)
    luck = rng.exponential(size=len(gain))
    chosen = np.argmax(gain * luck / (distance + ZERO) ** rng.uniform(0, 5))
    piece, reluctance = here.piece, distance / luck
    lp.stay_at(here)
    for _ in range(min(MOST_CONFLICTS, turn.nodes_left)):
        piece, reluctance[chosen] = piece ^ (pinned == chosen), np.inf
        found = lp.solve(piece, here.box)
        if found.status != "infeasible":
            return found if found.status == "optimal" else None
        held = pinned[lp.ranges.pairs_held(piece, found.duals)]
        if not np.isfinite(reluctance[held]).any():
            break
        chosen = held[reluctance[held].argmin()]
    return None


MOVE = Move("flip", _run, _applies)
