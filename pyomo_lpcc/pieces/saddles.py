"""For a nonconvex objective: proves a stationary point a minimum, or leaves it downhill."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.pieces.curvature import SMALL
from pyomo_lpcc.pieces.descent import cone
from pyomo_lpcc.pieces.nonconvex import NonconvexQP
from pyomo_lpcc.pieces.subproblem import SubproblemResult, Unbounded
from pyomo_lpcc.problem import Vector, recession
from pyomo_lpcc.ranges import piece_of

# A multiplier below this share of the gradient's terms may be zero, and so holds nothing.
WEAK = 1e-7


def second_order(lp: NonconvexQP, vertex: SubproblemResult) -> tuple[SubproblemResult, bool]:
    """Whether the point is a local minimum, after the same vertex or a better one.

    A quadratic has one where no direction with a level start curves down. That is exact.
    """
    ranges, judge = lp.ranges, lp.judge
    limits, (gradient, terms) = cone(judge, vertex), judge.gradient(vertex.z)
    held = limits[0] == limits[1]
    if vertex.strong:
        held |= abs(vertex.duals) > WEAK * terms.max(initial=0.0)

    def rates(direction: Vector) -> Vector:
        return (ranges.slope * ranges.activities(direction)[ranges.activity]).reshape(2, -1)

    def is_critical(direction: Vector) -> bool:
        on_a_piece = (rates(direction).min(axis=0)[vertex.biactive] <= SMALL).all()
        return bool(on_a_piece and gradient @ direction <= SMALL * (terms @ abs(direction)))

    proved, direction = lp.curvature.search(limits, held, is_critical)
    if direction is None:
        return vertex, proved
    direction[abs(direction) < 1e-12] = 0.0
    piece = np.where(vertex.biactive, piece_of(*rates(direction)), vertex.piece)
    lower, upper = ranges.limits(piece, vertex.box)
    if judge.in_cone(direction, (recession(lower), recession(upper))) and judge.curves_down(
        direction
    ):
        raise Unbounded(vertex.z, direction)
    lp.start_near(piece, vertex.box, lp.further(vertex.z, direction, (lower, upper)))
    lower_point = lp.solve(piece, vertex.box)
    return (lower_point if lower_point.value < vertex.value else vertex), False
