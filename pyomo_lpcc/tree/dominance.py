"""Multipliers that no point needs, since another can always take their value."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.matrices import exactly_parallel, stacked
from pyomo_lpcc.problem import Indices
from pyomo_lpcc.ranges import Ranges
from pyomo_lpcc.reductions.tightening import tightened

MOST_WORK = 1e8


def needless_sides(ranges: Ranges) -> Indices:
    """Sides that may be pinned with no loss, as that of ``y <= 1`` beside ``y <= 1 - x``.

    Such a side is a variable with a twin: the same column, no upper limit, and a partner that is
    zero whenever its own is.
    """
    problem, (lower, upper), pairs = (
        ranges.problem,
        ranges.limits(ranges.relaxed),
        len(ranges.relaxed),
    )
    columns = sp.vstack(
        [ranges.matrix, problem.cost[None], *[problem.hessian] * (problem.hessian is not None)]
    )
    group, factor = exactly_parallel(stacked(sp.csr_array(columns.T), identity_at=0))
    group, factor = group[columns.shape[0] :], factor[columns.shape[0] :]
    column, uses = ranges.activity, np.bincount(ranges.activity, minlength=len(lower))
    is_plain = (
        ranges.single & (ranges.slope > 0) & (uses[column] == 1) & (lower[column] == ranges.root)
    )
    is_plain &= np.isinf(upper[column]) & ~np.isin(column, ranges.integer)
    sides = np.flatnonzero(is_plain)
    keys = 2 * group[column[sides]] + (factor[column[sides]] > 0)
    needless: list[int] = []
    each = 5e5 + 200 * ranges.matrix.nnz
    for place in np.flatnonzero(np.bincount(keys)[keys] > 1)[: int(MOST_WORK / each)]:
        add_work(each)
        side, piece = int(sides[place]), ranges.relaxed.copy()
        piece[side % pairs] = side < pairs
        twins = np.setdiff1d(sides[keys == keys[place]], [side, *needless])
        most = ranges.extremes(tightened(ranges.matrix, ranges.limits(piece), 2))[1]
        if (most[twins - pairs] <= 1e-8).any():
            needless.append(side)
    return np.array(needless, np.intp)
