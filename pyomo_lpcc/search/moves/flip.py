"""Wanders among neighbouring pieces: one pair changes sides, and others follow where they must."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.ranges import ZERO
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn

MOST_CONFLICTS, TRIES = 10, 4


def _applies(part: Part) -> bool:
    return bool(part.candidates and part.problem.pairs)


def _run(turn: Turn) -> None:
    """It goes to a neighbour that is no worse, or else to the best of a few, but never back."""
    here, rejected = turn.part.newest_best, []
    seen = {here.z.round(9).tobytes()}
    turn.at_best()
    while turn.goes_on():
        found = _neighbour(turn, here)
        if found and found.z.round(9).tobytes() not in seen:
            rejected.append(found)
            found = min(rejected, key=lambda vertex: vertex.value)
            if turn.lp.judge.gap.just_below(found.value) <= here.value or len(rejected) >= TRIES:
                seen.add(found.z.round(9).tobytes())
                here, rejected = turn.take(found) or found, []


def _neighbour(turn: Turn, here: SubproblemResult) -> SubproblemResult | None:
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
