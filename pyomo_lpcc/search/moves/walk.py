"""LPs under a rising penalty, from the incumbent or from between it and another point."""

from __future__ import annotations

from pyomo_lpcc.search.moves.recombine import Crossing
from pyomo_lpcc.search.turn import Move, Turn


def _run(turn: Turn) -> None:
    part, cross = turn.part, Crossing(turn.at_best())
    while turn.goes_on():
        others = [part.relaxed] if part.relaxed else []
        others += [candidate.vertex for candidate in part.candidates[1:]]
        best, attempt = part.newest_best, int(turn.rng.integers(24))
        if found := turn.take(turn.walks.near(best, others, attempt, turn.rng, turn.nodes_left)):
            turn.take(cross(best, found))


MOVE = Move("walk", _run, share=3)
