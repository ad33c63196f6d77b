"""The penalty alternating direction method for bilevel problems.

T. Kleinert and M. Schmidt, INFORMS J. Comput. 33(1), 2021. The followers' duality gap, which is the
sum a'b of the pairs' products, is added to the leader's objective with a penalty weight. The gap is
linear in the primal variables when the dual ones are held, and the other way round. So the method
alternates between two LPs. When they have settled and a gap is left, the penalty doubles.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.comparison.answer import Answer
from pyomo_lpcc.comparison.settings import PADM
from pyomo_lpcc.engines.highs import HighsLP
from pyomo_lpcc.levels import Levels
from pyomo_lpcc.problem import LPCC, Mask, ModelError, Vector
from pyomo_lpcc.ranges import Ranges


def solve_with_padm(problem: LPCC, levels: Levels | None, clock: Clock) -> Answer:
    """Solve a linear bilevel problem by alternating between its primal and its dual variables.

    ``levels`` says which variables, rows and pairs are the followers'. Raise a ``ModelError`` if
    the method does not apply to the problem.
    """
    if levels is None or len(levels.pairs) < problem.pairs or len(problem.integer):
        raise ModelError("PADM takes only continuous models whose pairs all come from SubModels.")
    if problem.hessian is not None or levels.slope[:, levels.owned].nnz:
        raise ModelError("PADM takes only linear objectives.")
    ranges = Ranges(problem)
    is_dual_column = _dual_columns(problem, levels)
    is_dual_row = abs(ranges.matrix) @ is_dual_column > 0
    primal = _PartialLP(ranges, ~is_dual_column, ~is_dual_row, clock)
    dual = _PartialLP(ranges, is_dual_column, is_dual_row, clock)

    z = np.clip(0.0, problem.lower, problem.upper)
    penalty = PADM.first_penalty
    try:
        # Without the penalty the leader's LP may be unbounded. Any feasible point will then do.
        has_start = primal.minimise(z, problem.cost) or primal.minimise(z, np.zeros(problem.size))
        if not has_start:
            return Answer(None, "the leader's LP has no solution")
        while penalty < PADM.largest_penalty:
            is_solved = _alternate(problem, primal, dual, z, penalty)
            smaller_sides = np.minimum(*problem.sides(z))
            if is_solved and abs(smaller_sides).max(initial=0.0) <= PADM.zero_side:
                return Answer(z, "converged")
            penalty *= 2
    except TimeUp:
        return Answer(z, "time limit")
    return Answer(z, "did not converge")


class _PartialLP:
    """Solve the relaxation over some of its columns and rows, with the other columns held."""

    def __init__(self, ranges: Ranges, columns: Mask, rows: Mask, clock: Clock) -> None:
        """Load the marked columns and rows of the relaxation into HiGHS.

        The relaxation is the problem without complementarity.
        """
        self._columns = columns
        # The other columns' coefficients in these rows. Their values will shift the limits.
        self._held_part = ranges.matrix[rows][:, ~columns]
        lower, upper = ranges.limits(ranges.relaxed)
        self._lower = lower[np.r_[columns, rows]]
        self._upper = upper[np.r_[columns, rows]]
        matrix = ranges.matrix[rows][:, columns]
        self._lp = HighsLP(matrix, np.zeros(columns.sum()), self._lower, self._upper, clock)

    def minimise(self, z: Vector, cost: Vector) -> bool:
        """Minimise ``cost @ z`` over this LP's columns, and write their new values into z.

        Return False, and leave z alone, if the LP has no optimum.
        """
        columns = self._columns
        # The held columns shift the rows' limits, which come after those of the variables.
        shift = np.r_[np.zeros(self._lp.size), self._held_part @ z[~columns]]
        self._lp.set_limits(self._lower - shift, self._upper - shift)
        own_cost = cost[columns]
        divisor = max(1.0, abs(own_cost).max(initial=0.0) / PADM.largest_cost)
        self._lp.set_cost(own_cost / divisor)
        if self._lp.solve() != "optimal":
            return False
        z[columns] = self._lp.solution()[0]
        return True


def _alternate(
    problem: LPCC, primal: _PartialLP, dual: _PartialLP, z: Vector, penalty: float
) -> bool:
    """Solve the dual and the primal LP in turn at one penalty, updating z, until z stops moving.

    Return False if one of the LPs had no optimum. Each LP minimises the cost plus ``penalty`` times
    the sum of the pairs' products, over its own columns, with the other's held.
    """
    for _ in range(PADM.most_alternations):
        before = z.copy()
        for lp in (dual, primal):
            left, right = problem.sides(z)
            gap_gradient = right @ problem.left + left @ problem.right
            if not lp.minimise(z, problem.cost + penalty * gap_gradient):
                return False
        if abs(z - before).max() <= PADM.settled_share * (1 + abs(z).max()):
            break
    return True


def _dual_columns(problem: LPCC, levels: Levels) -> Mask:
    """Mark the columns of the dual LP: the followers' multipliers, and the leader's prices.

    A price is a leader's variable that is in the followers' objectives but not their constraints.
    """
    constraints = sp.vstack([problem.rows[levels.rows], problem.right], format="csr")
    is_dual = np.zeros(problem.size, bool)
    is_dual[levels.slope.indices] = True
    is_dual[levels.owned] = False
    is_dual[constraints.indices] = False
    is_dual[levels.duals] = True
    return is_dual
