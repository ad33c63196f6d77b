"""A curve that is charged heavily for a few open sides of the incumbent, and lightly for its
closed ones.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lpcc.ranges import ZERO
from pyomo_lpcc.search.moves.restart import drawn
from pyomo_lpcc.search.turn import Move, Turn

HEAVY = 30.0


def _run(turn: Turn) -> None:
    best, rng = turn.part.best, turn.rng
    sides, unit = turn.walks.sides(best), turn.walks.typical_pressure(best)
    charges = unit * 10 ** rng.uniform(-2, 0) * rng.exponential(size=sides.shape) * (sides <= ZERO)
    is_open = np.flatnonzero(sides > ZERO)
    count = int(len(is_open) ** rng.uniform(0, 0.5))
    charges.ravel()[rng.permutation(is_open)[:count]] = HEAVY * unit
    turn.track(replace(drawn(rng, False, turn.part.best_curve[1]), charges=charges))


MOVE = Move("kick", _run, is_curve=True)
