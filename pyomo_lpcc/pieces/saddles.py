"""Proves a stationary point of a nonconvex quadratic a local minimum, or leaves it downhill.

A feasible direction d is *critical* if the objective starts level along it, so that g'd = 0 for
the gradient g. A stationary point of a quadratic is a local minimum exactly if d'Hd >= 0 for
every critical d.
"""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.pieces.descent import cone
from pyomo_lpcc.pieces.nonconvex import NonconvexQP
from pyomo_lpcc.pieces.settings import SECOND_ORDER
from pyomo_lpcc.pieces.subproblem import SubproblemResult, Unbounded
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import Ranges, piece_of, recession_cone


def second_order(solver: NonconvexQP, point: SubproblemResult) -> tuple[SubproblemResult, bool]:
    """Test whether a stationary point is a local minimum, and move to a better one if it is not.

    Return the point and True if it is proved a minimum. Otherwise return a better point, or the
    same one if the test is undecided, and False. Raise ``Unbounded`` if the way down never ends.
    """
    judge = solver.judge
    feasible_directions = cone(judge, point)
    gradient, terms = judge.gradient(point.z)
    held = feasible_directions[0] == feasible_directions[1]
    if point.strong:
        # Leaving a limit that has a multiplier raises the objective at once, so is not critical.
        held |= abs(point.duals) > SECOND_ORDER.weak_multiplier * terms.max(initial=0.0)

    def is_critical(direction: Vector) -> bool:
        """Return whether a direction keeps one side of each pair at zero, and does not start up."""
        smaller_rates = _rates_of_sides(solver.ranges, direction).min(axis=0)
        stays_on_a_piece = (smaller_rates[point.biactive] <= SECOND_ORDER.no_change).all()
        starts_level = gradient @ direction <= SECOND_ORDER.no_change * (terms @ abs(direction))
        return bool(stays_on_a_piece and starts_level)

    is_minimum, direction = solver.curvature.search(feasible_directions, held, is_critical)
    if direction is None:
        return point, is_minimum
    return _follow(solver, point, direction), False


def _follow(solver: NonconvexQP, point: SubproblemResult, direction: Vector) -> SubproblemResult:
    """Go along a direction of negative curvature, solve the piece there, and keep the better point.

    Raise ``Unbounded`` if the direction never meets a limit.
    """
    judge = solver.judge
    direction[abs(direction) < SECOND_ORDER.direction_noise] = 0.0
    left_rates, right_rates = _rates_of_sides(solver.ranges, direction)
    piece = np.where(point.biactive, piece_of(left_rates, right_rates), point.piece)
    limits = solver.ranges.limits(piece, point.box)
    if judge.in_cone(direction, recession_cone(limits)) and judge.curves_down(direction):
        raise Unbounded(point.z, direction)
    solver.start_near(piece, point.box, solver.line_search(point.z, direction, limits))
    reached = solver.solve(piece, point.box)
    return reached if reached.value < point.value else point


def _rates_of_sides(ranges: Ranges, direction: Vector) -> Vector:
    """Return how fast each side changes along a direction: left sides in row 0, right in row 1."""
    return (ranges.slope * ranges.activities(direction)[ranges.activity]).reshape(2, -1)
