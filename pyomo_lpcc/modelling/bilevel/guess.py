"""Completes a warm start with the followers' multipliers, which the model does not keep."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.problem import Vector

# An error in stationarity costs this many times the largest slack.
ERROR_WEIGHT = 100.0


def with_follower_multipliers(extraction: Extraction, z: Vector, clock: Clock) -> Vector:
    """``z`` with the multipliers that give the least duality gap at its other values."""
    problem = extraction.problem
    hidden = {id(y) for c in extraction.followers for y in c.block.multiplier.values()}
    columns = np.flatnonzero([id(variable) in hidden for variable in extraction.variables])
    rows = np.flatnonzero(np.diff(problem.rows[:, columns].indptr))
    if not len(rows):
        return z
    gap = np.maximum(problem.sides(z)[1], 0) @ problem.left[:, columns]
    errors = sp.eye_array(len(rows))
    lower = np.r_[problem.lower[columns], np.zeros(2 * len(rows))]
    found = linprog(
        np.r_[gap, np.full(2 * len(rows), ERROR_WEIGHT * max(1.0, gap.max()))],
        A_eq=sp.hstack([problem.rows[rows][:, columns], errors, -errors]),
        b_eq=(problem.row_lower - problem.rows @ z)[rows],
        bounds=np.column_stack([lower, np.full(len(lower), np.inf)]),
        options={"time_limit": clock.remaining()},
    )
    if found.success:
        z = z.copy()
        z[columns] = found.x[: len(columns)]
    return z
