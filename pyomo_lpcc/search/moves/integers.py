"""Runs HiGHS's MIP solver for a limited number of nodes, where there are integers beside the pairs.

If every side has a proved bound, HiGHS gets the whole part as a MILP. Otherwise it gets the
relaxation that keeps the integers and drops the pairs. That gives a bound, and integer values to
finish from. In a zero-sum game it is exact.
"""

from __future__ import annotations

from pyomo_lpcc.reductions.tightening import without_pairs
from pyomo_lpcc.search.external import take_external_bound
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.moves.mip import (
    exact_milp,
    run_mip_solver,
    solve_exact_milp,
    suits_mip_solver,
)
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import MOVES


class Integers(Move):
    """Runs HiGHS once in each turn, with more nodes each time."""

    name = "integers"
    share = 4.0

    def is_ready(self, part: Part) -> bool:
        """Return whether a linear part has both pairs and integers, and another run is due."""
        has_both = part.problem.pairs > 0 and len(part.problem.integer) > 0
        return has_both and suits_mip_solver(part) and part.accounts.is_worth_repeating(self.name)

    def run(self, turn: Turn) -> None:
        """Solve the exact MILP if there is one, and else the one without the pairs."""
        part = turn.part
        growth = MOVES.integers_growth**turn.number
        milp = exact_milp(part)
        if milp is not None:
            nodes = MOVES.integers_allowance_factor * part.node_limits.audit * growth
            clock = turn.clock.without_limit_on_work()
            solve_exact_milp(turn, milp, clock, min(nodes, turn.nodes_left))
            return
        nodes = MOVES.integers_nodes * growth
        if _pairs_cost_nothing(turn):
            nodes *= MOVES.integers_exact_factor
        nodes = max(min(nodes, turn.nodes_left), 1)
        found = run_mip_solver(turn, without_pairs(part.ranges), turn.clock, nodes)
        take_external_bound(turn, found, turn.clock, audit=False)


def _pairs_cost_nothing(turn: Turn) -> bool:
    """Return whether, at the incumbent's integer values, dropping the pairs gains nothing.

    The relaxation without them is then likely to be exact, and is worth many more nodes.
    """
    part = turn.part
    if not part.pool:
        return False
    relaxed = turn.solver_at_incumbent().solve(part.ranges.relaxed, part.incumbent.box)
    return relaxed.bound >= part.gap.below(part.value)
