"""Tracks a curve with its own seed and schedule, which knows nothing of the points so far."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_lpcc.homotopy.tailored import Schedule
from pyomo_lpcc.search.curves import Start
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import CURVES


class Restart(Move):
    """Tracks one random curve in each turn."""

    name = "restart"
    share = 2.0
    tracks_curves = True

    def is_ready(self, part: Part) -> bool:
        """Return whether the part can have more than one local minimum."""
        return part.choices > 0 or not part.is_convex

    def run(self, turn: Turn) -> None:
        """Track a random curve, and finish from its endpoint."""
        part = turn.part
        start = random_start(turn.rng, bool(part.pool), part.curve_record.best_schedule)
        turn.independent_value = turn.track_and_finish(start)


def random_start(rng: np.random.Generator, has_point: bool, best: Schedule | None = None) -> Start:
    """Return a start with a random schedule. About half of its values are ``best``'s, if given.

    While there is no point, the schedule is cautious. The penalty has local minima at which pairs
    overlap. Uneven weights make more of those, and a quick rise traps the curve in one.
    """
    drawn: dict[str, Any] = {}
    drawn["penalty_onset"] = Schedule.penalty_onset * 10 ** rng.uniform(*CURVES.onset_exponents)
    drawn["objective_scale"] = 10 ** rng.uniform(*CURVES.objective_scale_exponents)
    if has_point:
        drawn["weight_noise"] = 10 ** rng.uniform(*CURVES.weight_noise_exponents)
        drawn["rise_exponent"] = 1.0
        drawn["stuck_share"] = 10 ** rng.uniform(*CURVES.stuck_share_exponents)
    else:
        drawn["weight_noise"] = 10 ** rng.uniform(*CURVES.cautious_weight_noise_exponents)
        drawn["rise_exponent"] = rng.uniform(*CURVES.cautious_rise_exponents)
        drawn["stuck_share"] = CURVES.cautious_stuck_share
    drawn["model_units"] = rng.random() < CURVES.model_units_chance
    if best is None:
        return Start(rng, Schedule(**drawn))
    changes = {name: value for name, value in drawn.items() if rng.random() < CURVES.redraw_chance}
    return Start(rng, replace(best, **changes))
