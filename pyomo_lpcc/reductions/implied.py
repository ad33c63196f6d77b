"""Proves by an LP that an inequality holds at every point of a problem's relaxation.

The relaxation keeps the bounds, the rows and the signs of the pairs' sides, and drops integrality
and complementarity. To show t'z >= least, the LP minimises t'z over it. The LP's duals are the
proof, and the judge checks them, so nothing rests on the status that HiGHS reports.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import HighsLP
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.problem import LPCC, Multipliers, Vector, unchecked_copy_with, zero_multipliers
from pyomo_lpcc.ranges import Limits
from pyomo_lpcc.reductions.settings import BIG_M
from pyomo_lpcc.scaled import as_written


class Implied:
    """Proves inequalities about one problem, with one LP that is built when it is first needed."""

    def __init__(self, problem: LPCC, clock: Clock) -> None:
        """Note the problem, and the clock whose time limit the LPs obey."""
        self.problem = problem
        self.clock = clock

    def proof(self, terms: Vector, least: float, error: float) -> Multipliers | None:
        """Return multipliers that show ``terms'z >= least - error``, or None if none are found.

        They weigh the bounds, rows and sides so that these add up to ``terms``. If the relaxation
        is proved to have no point, every inequality holds, and the multipliers are all zero.
        """
        if self._has_clashing_limits:
            return zero_multipliers(self.problem)
        self._lp.set_cost(terms)
        # If the answer from the last basis does not check, start again by the primal simplex.
        for method in ("warm", "primal"):
            status = self._lp.solve(method=method)
            if status == "unbounded":
                return None
            if status == "infeasible" and self._is_refuted():
                return zero_multipliers(self.problem)
            if status == "optimal":
                return self._checked_multipliers(terms, least, error)
        return None

    def _checked_multipliers(self, terms: Vector, least: float, error: float) -> Multipliers | None:
        """Return the solved LP's multipliers if they prove ``terms'z >= least - error``.

        The LP has minimised ``terms'z``. Its duals are checked independently, as they are and then
        refined. Return None if neither gives that bound.
        """
        ranges = self._judge.ranges
        row_duals = self._lp.solution()[1]
        for duals in (row_duals, self._lp.refined(row_duals, terms)):
            proof = self._judge.bound(duals, self._limits, least, terms, abs(terms))
            if proof.bound + proof.rounding + error >= least:
                return ranges.multipliers(ranges.relaxed, None, proof.duals)
        return None

    def _is_refuted(self) -> bool:
        """Return whether the LP's Farkas ray proves that no point is feasible to the tolerance."""
        ray = self._lp.farkas_ray()
        if ray is None:
            return False
        proof = self._judge.refutation(ray, self._limits)
        return self._judge.refutes(proof, self._limits, self._judge.leeway)

    @cached_property
    def _has_clashing_limits(self) -> bool:
        """Return whether some limits cross, or exclude zero in an empty row, beyond tolerance."""
        lower, upper = self._judge.widened(self._limits, self._judge.leeway)
        empty = self._judge.ranges.empty
        return bool(np.any(lower > upper) or np.any(lower[empty] > 0) or np.any(upper[empty] < 0))

    @cached_property
    def _judge(self) -> Judge:
        """Return the judge of the problem without its integrality and its Hessian."""
        linear = unchecked_copy_with(self.problem, integer=self.problem.integer[:0], hessian=None)
        return Judge(as_written(linear), BIG_M.proof_tolerance, Gap())

    @cached_property
    def _limits(self) -> Limits:
        """Return the relaxation's lower and upper limits on the variables, rows and sides."""
        ranges = self._judge.ranges
        return ranges.limits(ranges.relaxed)

    @cached_property
    def _lp(self) -> HighsLP:
        """Return the relaxation as an LP in HiGHS."""
        lower, upper = self._limits
        # Limits that cross by less than the tolerance would make HiGHS refuse the LP.
        upper = np.maximum(lower, upper)
        return HighsLP(self._judge.ranges.matrix, self.problem.cost, lower, upper, self.clock)
