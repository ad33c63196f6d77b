"""Shows by an LP that an inequality holds wherever a problem's bounds, rows and sides do."""

from __future__ import annotations

from functools import cached_property

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.problem import LPCC, Multipliers, Vector, derived, no_multipliers
from pyomo_lpcc.scaled import as_written


class Implied:
    def __init__(self, problem: LPCC, clock: Clock) -> None:
        self.problem, self.clock = problem, clock

    def proof(self, terms: Vector, least: float, error: float) -> Multipliers | None:
        """The multipliers that show ``terms'z >= least``, give or take ``error``."""
        lp = self._lp
        vertex = lp.solve(lp.relaxed, cost=terms)
        if vertex.status != "optimal":
            is_empty = vertex.status == "infeasible" and not lp.marginal
            return no_multipliers(self.problem) if is_empty else None
        found = lp.judge.bound(vertex.duals, lp.ranges.limits(lp.relaxed), least, terms, abs(terms))
        if found.bound + found.rounding + error < least:
            return None
        return lp.ranges.multipliers(lp.relaxed, None, found.duals)

    @cached_property
    def _lp(self) -> PieceLP:
        problem = derived(self.problem, integer=self.problem.integer[:0], hessian=None)
        return PieceLP(Judge(as_written(problem), 1e-6, Gap()), self.clock)
