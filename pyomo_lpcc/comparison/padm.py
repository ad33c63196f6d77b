"""The penalty alternating direction method for bilevel problems.

T. Kleinert and M. Schmidt, INFORMS J. Comput. 33(1), 2021. It alternates the leader's LP, with
the followers' duality gap penalised, and the followers' dual LP. When the two have settled and a
gap is left, the penalty doubles.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.engines.highs import HighsLP
from pyomo_lpcc.levels import Levels
from pyomo_lpcc.problem import LPCC, Mask, ModelError, Vector
from pyomo_lpcc.ranges import Ranges

SETTLED, CLOSED, LARGEST_PENALTY, MOST_ROUNDS = 1e-6, 1e-7, 1e12, 50


class _Block:
    """The relaxation over some of the columns, with the others held."""

    def __init__(self, ranges: Ranges, mine: Mask, rows: Mask, clock: Clock) -> None:
        self.mine, self.others = mine, ranges.matrix[rows][:, ~mine]
        self.limits = [limit[np.r_[mine, rows]] for limit in ranges.limits(ranges.relaxed)]
        matrix = ranges.matrix[rows][:, mine]
        self.lp = HighsLP(matrix, np.zeros(mine.sum()), self.limits[0], self.limits[1], clock)

    def step(self, z: Vector, cost: Vector) -> bool:
        shift = np.r_[np.zeros(self.lp.size), self.others @ z[~self.mine]]
        self.lp.set_limits(self.limits[0] - shift, self.limits[1] - shift)
        self.lp.set_cost(cost[self.mine] / max(1.0, abs(cost[self.mine]).max(initial=0.0) / 1e4))
        if self.lp.solve() != "optimal":
            return False
        z[self.mine] = self.lp.solution()[0]
        return True


def solve_with_padm(
    problem: LPCC, levels: Levels | None, clock: Clock
) -> tuple[Vector | None, str]:
    if levels is None or len(levels.pairs) < problem.pairs or len(problem.integer):
        raise ModelError("PADM takes only continuous models whose pairs all come from SubModels.")
    if problem.hessian is not None or levels.slope[:, levels.owned].nnz:
        raise ModelError("PADM takes only linear objectives.")
    ranges, is_dual = Ranges(problem), _dual_columns(problem, levels)
    in_dual = abs(ranges.matrix) @ is_dual > 0
    primal = _Block(ranges, ~is_dual, ~in_dual, clock)
    dual = _Block(ranges, is_dual, in_dual, clock)
    z, penalty = np.clip(0.0, problem.lower, problem.upper), 1.0

    def penalised() -> Vector:
        a, b = problem.sides(z)
        return problem.cost + penalty * (b @ problem.left + a @ problem.right)

    try:
        if not (primal.step(z, problem.cost) or primal.step(z, 0 * problem.cost)):
            return None, "the leader's LP has no solution"
        while penalty < LARGEST_PENALTY:
            for _ in range(MOST_ROUNDS):
                before = z.copy()
                solved = dual.step(z, penalised()) and primal.step(z, penalised())
                if not solved or abs(z - before).max() <= SETTLED * (1 + abs(z).max()):
                    break
            if solved and abs(np.minimum(*problem.sides(z))).max(initial=0.0) <= CLOSED:
                return z, "converged"
            penalty *= 2
    except TimeUp:
        return z, "time limit"
    return z, "did not converge"


def _dual_columns(problem: LPCC, levels: Levels) -> Any:
    """The multipliers, and the prices: decisions that only the followers' objectives hold."""
    is_dual = np.ones(problem.size, bool)
    is_dual[levels.owned] = False
    is_dual[sp.vstack([problem.rows[levels.rows], problem.right], format="csr").indices] = False
    is_dual &= np.isin(np.arange(problem.size), levels.slope.indices)
    is_dual[levels.duals] = True
    return is_dual
