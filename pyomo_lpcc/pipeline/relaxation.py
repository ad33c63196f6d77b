"""The relaxation of a large problem, for which the simplex from scratch is far too slow.

Without its penalty the tailored map is an interior method, and one that suits the problem's fill.
"""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import weighted_limits
from pyomo_lpcc.homotopy.jump import track_jumping
from pyomo_lpcc.homotopy.tailored import Schedule, TailoredMap
from pyomo_lpcc.pieces.ranges import Ranges
from pyomo_lpcc.pipeline.prepared import Trackable
from pyomo_lpcc.problem import Vector

NO_PENALTY = Schedule(penalty=0.0, pull=0.1, shrink=0.2, accuracy=1e-8)
MOST_STEPS = 150
NEARLY_FEASIBLE, CLOSED_GAP = 1e-6, 1e-8


def interior_solution(
    trackable: Trackable, ranges: Ranges, clock: Clock
) -> tuple[Vector | None, float | None]:
    """A scaled point near the optimum, and the optimal value if the multipliers prove it."""
    system, presolved = trackable.system, trackable.presolved
    if system is None or presolved is None:
        return None, None
    homotopy = TailoredMap(
        system.form, NO_PENALTY, np.ones(system.form.pairs), np.random.default_rng(0)
    )
    with np.errstate(all="ignore"):
        curve = track_jumping(homotopy, system, MOST_STEPS, lambda *_: clock.check())
    z, problem = presolved.restore(curve.z), ranges.problem
    lower, upper = ranges.limits(ranges.relaxed)
    activities = ranges.activities(z)
    if (
        curve.ending == "diverged"
        or not np.maximum(lower - activities, activities - upper).max() <= NEARLY_FEASIBLE
    ):
        return None, None
    duals = presolved.restore_multipliers(curve.multipliers)
    y = np.r_[duals.row, np.r_[duals.left, duals.right][ranges.activity >= problem.size]]
    bound = weighted_limits(np.r_[problem.cost - ranges.transposed @ y, y], lower, upper).sum()
    value = problem.cost @ z
    return z, float(bound) if abs(value - bound) <= CLOSED_GAP * (1 + abs(value)) else None
