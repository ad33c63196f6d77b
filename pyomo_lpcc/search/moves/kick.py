"""Tracks a curve with a changed objective, and finishes it on the true problem.

The change is a random charge on each side, and often a heavy one on a few sides that are open at
the incumbent, which kicks the curve away from it. Sides are never negative, so the charges leave a
bounded relaxation bounded.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import ZERO
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.moves.restart import random_start
from pyomo_lpcc.search.settings import MOVES


class Kick(Move):
    """Tracks one curve with random charges on the sides in each turn."""

    name = "kick"
    tracks_curves = True

    def run(self, turn: Turn) -> None:
        """Draw the charges and a schedule, track that curve, and finish from its endpoint."""
        charges = _random_charges(turn)
        best_schedule = turn.part.curve_record.best_schedule
        start = random_start(turn.rng, has_point=True, best=best_schedule)
        turn.track_and_finish(replace(start, charges=charges))


def _random_charges(turn: Turn) -> Vector:
    """Return a cost for each side, in the shape of ``Start.charges``.

    Their unit is the typical *pressure* at the best point: the multiplier of a pinned side.
    """
    best = turn.part.newest_best
    rng = turn.rng
    sides = turn.penalty_walk.sides(best)
    unit = turn.penalty_walk.typical_pressure(best)
    size = unit * 10 ** rng.uniform(*MOVES.kick_exponents)
    charges = size * rng.exponential(size=sides.shape)
    if rng.random() < MOVES.kick_heavy_chance:
        # With charges on the closed sides alone, the rest of the point stays near the incumbent.
        open_sides = np.flatnonzero(sides > ZERO)
        charges.flat[open_sides] = 0.0
        count = int(len(open_sides) ** rng.uniform(0, MOVES.kick_count_exponent))
        charges.flat[rng.permutation(open_sides)[:count]] = MOVES.kick_heavy_charge * unit
    return charges
