"""Find multipliers that no point needs, because another multiplier can always take their value.

Take a follower with the constraints y <= 1 and y <= 1 - x, where x >= 0. Their multipliers have the
same column. Whenever the first constraint binds, so does the second, and the second multiplier can
then carry the sum of both. So the first can be set to zero, which decides its pair.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.matrices import exactly_parallel
from pyomo_lpcc.problem import Indices
from pyomo_lpcc.ranges import LEFT, RIGHT, Ranges
from pyomo_lpcc.reductions.tightening import tightened
from pyomo_lpcc.tree.settings import DOMINANCE


def needless_sides(ranges: Ranges) -> Indices:
    """Return sides that can all be pinned to zero without changing the optimal value.

    Such a side is a variable with a *twin*: another side whose column is a positive multiple of its
    own, and whose partner is zero whenever its own partner is. The sides are numbered with the left
    ones first.
    """
    pairs = ranges.problem.pairs
    sides = _multiplier_like_sides(ranges)
    labels = _column_labels(ranges)[ranges.activity[sides]]
    shares_its_label = np.bincount(labels)[labels] > 1
    work_per_candidate = 5e5 + 200 * ranges.matrix.nnz
    most_candidates = int(DOMINANCE.most_work / work_per_candidate)

    needless: list[int] = []
    for candidate in np.flatnonzero(shares_its_label)[:most_candidates]:
        add_work(work_per_candidate)
        side = int(sides[candidate])
        # The side can be positive only while its partner is zero. See what else is zero then.
        piece = ranges.relaxed.copy()
        piece[side % pairs] = RIGHT if side < pairs else LEFT
        implied = tightened(ranges.matrix, ranges.limits(piece), DOMINANCE.propagation_rounds)
        _, side_bounds = ranges.extremes(implied)
        # A side that is already pinned as needless cannot take over from this one.
        twins = np.setdiff1d(sides[labels == labels[candidate]], [side, *needless])
        partners_of_twins = (twins + pairs) % (2 * pairs)
        if (side_bounds[partners_of_twins] <= DOMINANCE.zero_side).any():
            needless.append(side)
    return np.array(needless, np.intp)


def _multiplier_like_sides(ranges: Ranges) -> Indices:
    """Return the sides that can take any value from zero up, as a multiplier can.

    Such a side rises with one continuous variable, which is in no other side of a single variable
    and has no bound but the one that keeps the side nonnegative.
    """
    lower, upper = ranges.limits(ranges.relaxed)
    activity = ranges.activity
    sides_on_activity = np.bincount(activity, minlength=len(lower))
    is_own_variable = ranges.single & (ranges.slope > 0) & (sides_on_activity[activity] == 1)
    has_no_other_bound = (lower[activity] == ranges.root) & np.isinf(upper[activity])
    is_continuous = ~np.isin(activity, ranges.integer)
    return np.flatnonzero(is_own_variable & has_no_other_bound & is_continuous)


def _column_labels(ranges: Ranges) -> Indices:
    """Label the variables so that equal labels mean columns that are positive multiples.

    A variable's column holds its entries in the relaxation's rows, the cost and the Hessian.
    """
    problem = ranges.problem
    blocks = [ranges.matrix, problem.cost[None]]
    if problem.hessian is not None:
        blocks.append(problem.hessian)
    columns_as_rows = sp.csr_array(sp.vstack(blocks).T)
    group, factor = exactly_parallel(columns_as_rows)
    return np.where(factor > 0, 2 * group + 1, 2 * group)
