"""A curve with a changed cost, which is finished on the true problem.

The cost is tilted by random charges on the sides, and kicked by heavy ones on a few that are open
at the incumbent. Sides are never negative, so a bounded relaxation stays bounded.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lpcc.ranges import ZERO
from pyomo_lpcc.search.moves.restart import drawn
from pyomo_lpcc.search.turn import Move, Turn

HEAVY = 30.0


def _run(turn: Turn) -> None:
    best, rng = turn.part.newest_best, turn.rng
    sides, unit = turn.walks.sides(best), turn.walks.typical_pressure(best)
    charges = unit * 10 ** rng.uniform(-2, 0.3) * rng.exponential(size=sides.shape)
    if rng.random() < 2 / 3:
        # Charges on the closed sides alone keep the rest of the point near the incumbent.
        is_open = np.flatnonzero(sides > ZERO)
        charges.ravel()[is_open] = 0.0
        count = int(len(is_open) ** rng.uniform(0, 0.5))
        charges.ravel()[rng.permutation(is_open)[:count]] = HEAVY * unit
    turn.track(replace(drawn(rng, False, turn.part.best_curve[1]), charges=charges))


MOVE = Move("kick", _run, is_curve=True)
