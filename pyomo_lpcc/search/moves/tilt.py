"""A curve whose cost has a random charge on every side, which leaves it bounded if it was."""

from __future__ import annotations

from dataclasses import replace

from pyomo_lpcc.search.moves.restart import drawn
from pyomo_lpcc.search.turn import Move, Turn


def _run(turn: Turn) -> None:
    best, rng = turn.part.best, turn.rng
    unit = turn.walks.typical_pressure(best) * 10 ** rng.uniform(-1.5, 0.5)
    charges = unit * rng.exponential(size=(2, len(turn.walks.weights)))
    turn.track(replace(drawn(rng, False, turn.part.best_curve[1]), charges=charges))


MOVE = Move("tilt", _run, is_curve=True)
