"""The slope of the optimal objective at one solution, from the tangent problem.

Let the parameter move by t, and the solution z by t d. To first order, an activity a'z that is at
its limit b stays feasible if a'd >= b_t - a_t'z, where the subscript marks a rate of change of the
data. Activities with slack do not limit d. So the slope is the least value of::

    gradient'd + f_t(z)

over those conditions, where f_t is the objective formed from the rates. A side of a pair stays at
zero if its partner is positive. A biactive pair, whose sides are both zero, is a pair in d too. So
the tangent problem is an LPCC, and on each of its pieces it is the dual of the LP that picks the
multipliers. It has no step in it, so a limit that is close but slack has no effect.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_lpcc.problem import Vector
from pyomo_lpcc.studies.problem_data import (
    ActiveSet,
    ProblemData,
    solve_accurately,
    with_distance_cost,
)
from pyomo_lpcc.studies.settings import SENSITIVITY


class NotStationary(Exception):
    """Say that the objective can fall from the point with no change of the parameter."""


@dataclass(frozen=True)
class Slope:
    """Hold the change of the minimised objective per unit that the parameter moves.

    ``error`` estimates how far ``value`` can be out. ``direction`` is a change of the variables
    that achieves it. Others may do so too, as when the objective is flat along a face.
    """

    value: float
    error: float
    direction: Vector


def tangent_slope(data: ProblemData, rates: ProblemData, z: Vector) -> Slope | None:
    """Return the best slope with which the solution ``z`` can follow the data, or None if none.

    Raises ``NotStationary`` if ``z`` is not a solution after all. ``rates`` are the changes of
    ``data`` per unit that a parameter moves. The slope is the least first-order change of the
    objective, over the directions that keep ``z`` feasible.
    """
    errors = data.errors(z)
    active = data.active_set(z, errors)
    lower, upper = _direction_limits(data, rates, z, active)
    if (lower > upper).any():
        return None

    # The problem is homogeneous, so it is solved for a move that changes some limit by 1.
    limits = np.r_[lower, upper]
    unit = abs(limits[np.isfinite(limits)]).max(initial=0.0)
    if unit == 0:
        unit = 1.0
    gradient = data.cost + data.hessian @ z
    tangent = replace(data.with_linear_objective(gradient), lower=lower / unit, upper=upper / unit)
    is_biactive = active.at_lower[data.left] & active.at_lower[data.right]
    problem = tangent.as_problem(kept_pairs=is_biactive)

    # At a smooth optimum the gradient along the face is zero only up to its error, which would
    # make the tangent problem unbounded. So each variable is charged that error for moving.
    for share in SENSITIVITY.gradient_errors:
        gradient_error = share * data.gradient_terms(z) + abs(data.hessian) @ errors
        result = solve_accurately(with_distance_cost(problem, np.zeros(data.size), gradient_error))
        if result.status == "unbounded":
            continue
        if result.z is None:
            return None
        direction = unit * result.z[: data.size]
        value = gradient @ direction + rates.objective(z) + rates.constant
        # A point whose gradient is out by some share is itself out by about that share.
        point_errors = errors + share * abs(z)
        error = gradient_error @ abs(direction) + _direct_error(rates, z, point_errors)
        return Slope(float(value), float(error), direction)
    raise NotStationary


def _direction_limits(
    data: ProblemData, rates: ProblemData, z: Vector, active: ActiveSet
) -> tuple[Vector, Vector]:
    """Return the lower and upper limits on ``matrix @ d``, for a direction d that stays feasible.

    ``matrix`` stacks the variables, the rows and the sides, and ``errors`` is by variable.
    Only the limits in ``active`` count. A side whose partner is positive has equal limits.
    ``rates`` are the changes of ``data`` per unit that a parameter moves, and d is the change of
    the point ``z`` per such unit.
    """
    drift = rates.matrix @ z
    drift_error = abs(rates.matrix) @ (data.errors(z) + SENSITIVITY.cancellation * abs(z))

    def rate_to_keep_up(limit_rate: Vector) -> Vector:
        """Return how fast each activity must move to stay on a limit that moves at this rate."""
        needed = limit_rate - drift
        return np.where(abs(needed) <= drift_error, 0.0, needed)

    lower = np.where(active.at_lower, rate_to_keep_up(rates.lower), -np.inf)
    upper = np.where(active.at_upper, rate_to_keep_up(rates.upper), np.inf)
    limits_move_together = np.isclose(lower, upper, rtol=SENSITIVITY.cancellation, atol=0.0)
    stays_on_lower = limits_move_together | with_positive_partner(data, active).at_lower
    return lower, np.where(stays_on_lower, lower, upper)


def with_positive_partner(data: ProblemData, active: ActiveSet) -> ActiveSet:
    """Mark the sides that must stay at zero, because the other side of their pair is not."""
    at_lower = np.zeros(len(data.lower), bool)
    at_lower[data.left] = ~active.at_lower[data.right]
    at_lower[data.right] = ~active.at_lower[data.left]
    return ActiveSet(at_lower, np.zeros(len(data.lower), bool))


def _direct_error(rates: ProblemData, z: Vector, errors: Vector) -> float:
    """Estimate the error in the objective's rate of change at a point that does not move."""
    of_variables = rates.gradient_terms(z) @ errors
    return float(of_variables + SENSITIVITY.cancellation * abs(rates.constant))
