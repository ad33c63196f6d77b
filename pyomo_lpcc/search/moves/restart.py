"""A curve with its own seed and schedule, which knows nothing of the points so far."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_lpcc.homotopy.tailored import Schedule
from pyomo_lpcc.search.curves import Start
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn


def drawn(rng: np.random.Generator, is_lost: bool, best: Schedule | None = None) -> Start:
    """Each constant is as likely as not to be that of the ``best`` schedule so far.

    While there is no point the curves are cautious: the penalty has local minima where pairs stay
    open, uneven weights make more of them, and a quick rise traps the curve in one.
    """
    fresh: dict[str, Any] = {
        "penalty_onset": Schedule.penalty_onset * 10 ** rng.uniform(-1.7, 0.8),
        "objective_scale": 10 ** rng.uniform(0, 2.5),
        "weight_noise": 10 ** rng.uniform(-1.5, -0.5 if is_lost else 0),
        "rise_exponent": rng.uniform(0.15, 1) if is_lost else 1.0,
        "stuck_share": 0.05 if is_lost else 10 ** rng.uniform(-1.7, 0),
        "model_units": rng.random() < 0.75,
    }
    chosen = {name: value for name, value in fresh.items() if not best or rng.random() < 0.5}
    return Start(rng, replace(best or Schedule(), **chosen))


def _applies(part: Part) -> bool:
    return part.choices > 0 or not part.is_convex


def _run(turn: Turn) -> None:
    turn.from_scratch = turn.track(
        drawn(turn.rng, not turn.part.candidates, turn.part.best_curve[1])
    )


MOVE = Move("restart", _run, _applies, share=2, is_curve=True)
