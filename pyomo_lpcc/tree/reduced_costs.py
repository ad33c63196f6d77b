"""Reduced-cost fixing: rule out the choices that a node's multipliers show to cost too much.

Let a node's relaxation have the bound L, and let one quantity have the multiplier d there. Every
point of the node that moves this quantity by t against d has a value of at least L + |d t|. If that
reaches the cutoff, no such point is worth finding.

Each function also returns the least value of the points that it excludes, because the tree's own
bound must not pass that.
"""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import FREE, ZERO, Piece, Ranges
from pyomo_lpcc.tree.choices import with_partners_pinned
from pyomo_lpcc.tree.settings import REDUCED_COSTS


def fix_pairs(
    ranges: Ranges, piece: Piece, result: SubproblemResult, cutoff: float
) -> tuple[Piece, float] | None:
    """Pin the partner of each free side that cannot go to zero without reaching the cutoff.

    ``result`` is the solution of the relaxation of ``piece``. Return the new piece and a lower
    bound on the points that it leaves out, or None if no pair is decided.
    """
    gap = cutoff - result.bound
    cost_per_unit = -result.duals[ranges.activity] / ranges.slope
    side_values = np.concatenate([result.left, result.right])
    cost_of_pinning = (cost_per_unit * side_values).reshape(2, -1)
    too_costly = (cost_of_pinning >= gap) & (piece == FREE)
    if not np.count_nonzero(too_costly):
        return None
    excluded_bound = result.bound + cost_of_pinning[too_costly].min()
    return with_partners_pinned(piece, too_costly), excluded_bound


def fix_integers(
    ranges: Ranges, box: Vector, result: SubproblemResult, cutoff: float
) -> tuple[Vector, float] | None:
    """Shrink each integer's range to the values that it can take without reaching the cutoff.

    ``box`` holds the integers' lower bounds in row 0 and their upper bounds in row 1, and
    ``result`` is the solution of the relaxation within it. Return the new box and a lower bound on
    the points that it leaves out, or None if no bound changes.
    """
    gap = cutoff - result.bound
    values = result.z[ranges.integer]
    reduced_costs = result.duals[ranges.integer]
    negligible = REDUCED_COSTS.least_share_of_gap * gap
    longest_step = gap / np.maximum(abs(reduced_costs), negligible) + ZERO
    reachable = np.ceil(values - longest_step), np.floor(values + longest_step)
    # A negative reduced cost limits a step down, and a positive one limits a step up.
    is_limited = [reduced_costs < -negligible, reduced_costs > negligible]
    new_box = np.where(is_limited, np.clip(reachable, box[0], box[1]), box)

    box_row, integer = np.nonzero(new_box != box)
    if not len(integer):
        return None
    outwards = np.where(box_row == 0, -1, 1)
    nearest_excluded = new_box[box_row, integer] + outwards
    costs = abs(reduced_costs[integer] * (nearest_excluded - values[integer]))
    # Adding zero turns the -0.0 that rounding up can give into 0.0.
    return new_box + 0.0, max(cutoff, result.bound + costs.min())
