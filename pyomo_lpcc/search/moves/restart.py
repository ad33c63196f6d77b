"""A curve with its own seed and schedule, which knows nothing of the points so far."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.homotopy.tailored import Schedule
from pyomo_lpcc.search.curves import Start
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn


def drawn(rng: np.random.Generator, is_lost: bool) -> Start:
    """``is_lost`` says that there is no point yet.

    A penalty has local minima where pairs stay open. Uneven weights make more of them, and a quick
    rise traps the curve in one. So until there is a point, the curves are cautious.
    """
    warmth, stiffness = Schedule.warmth * 10 ** rng.uniform(-1.3, 1), 10 ** rng.uniform(0, 2.5)
    noise, model_units, haste = 10 ** rng.uniform(-0.7, 0), rng.random() < 0.75, 1.0
    if is_lost:
        noise, haste = 10 ** rng.uniform(-1.5, -0.5), rng.uniform(0.15, 1)
    return Start(rng, Schedule(warmth, noise, model_units, haste, stiffness=stiffness))


def _applies(part: Part) -> bool:
    return part.choices > 0


def _run(turn: Turn) -> None:
    turn.track(drawn(turn.rng, not turn.part.candidates))


MOVE = Move("restart", _run, _applies, is_curve=True)
