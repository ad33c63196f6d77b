"""Finds rays along which a nonconvex objective falls in a straight line.

With x in [1, 2] and y >= 0, the objective x^2 - x y falls without limit as y grows, although it
never curves down and H d is not zero. In general, let the rows of N be the normals of some
activities that a direction d holds still. Then

    N d = 0  and  H d = N' w  for some w    imply    d' H d = w' N d = 0.

These conditions are linear in (d, w), so an LP finds the steepest such direction.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import HighsLP
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.matrices import stacked
from pyomo_lpcc.pieces.settings import RAYS
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import Limits, recession_cone


def flat_ray(judge: Judge, z: Vector, limits: Limits, clock: Clock) -> Vector | None:
    """Return a checked ray within the limits on which the objective falls linearly from ``z``.

    The activities held still are first those with two finite limits, which no ray can move.
    Then they are also those that have stayed near a limit while ``z`` has grown.
    """
    lower, upper = limits
    cone = recession_cone(limits)
    activities = judge.ranges.activities(z)
    distance_to_limit = np.minimum(activities - lower, upper - activities)
    enclosed = np.isfinite(lower) & np.isfinite(upper)
    left_behind = enclosed | (distance_to_limit <= RAYS.left_behind * abs(z).max())
    choices = [enclosed]
    if (left_behind != enclosed).any():
        choices.append(left_behind)
    for held in choices:
        ray = _steepest_flat_direction(judge, z, cone, held, clock)
        if ray is not None and judge.falls_without_limit(z, ray, cone):
            return ray
    return None


def _steepest_flat_direction(
    judge: Judge, z: Vector, cone: Limits, held: Mask, clock: Clock
) -> Vector | None:
    """Minimise the slope at ``z`` over the cone's d with |d| <= 1, N d = 0 and H d = N' w.

    The rows of N are the normals of the ``held`` activities. Return d, or None if the LP fails. H
    is the Hessian and w is free, so the objective has no curvature along d.
    """
    problem = judge.problem
    matrix = judge.ranges.matrix
    size = problem.size
    normals = stacked(matrix, identity_at=0)[np.flatnonzero(held)]
    rows = sp.block_array([[matrix, None], [problem.hessian, -normals.T]], format="csr")
    lower = np.where(held, 0.0, cone[0])
    upper = np.where(held, 0.0, cone[1])
    lowest_entries = np.maximum(lower[:size], -1.0)
    highest_entries = np.minimum(upper[:size], 1.0)
    held_count = normals.shape[0]
    lp = HighsLP(
        rows,
        np.concatenate([problem.gradient(z), np.zeros(held_count)]),
        np.concatenate(
            [lowest_entries, np.full(held_count, -np.inf), lower[size:], np.zeros(size)]
        ),
        np.concatenate(
            [highest_entries, np.full(held_count, np.inf), upper[size:], np.zeros(size)]
        ),
        clock,
    )
    if lp.solve() != "optimal":
        return None
    direction = lp.refined_point(lp.solution()[0])[:size]
    direction[abs(direction) <= RAYS.lp_noise] = 0.0
    return np.clip(direction, lowest_entries, highest_entries)
