"""HiGHS's MIP solver, where there are integers beside the pairs.

If the sides have no proved bounds, it gets the relaxation that keeps the integers and drops the
pairs. That gives a bound and a decision to finish from, and in a zero-sum game it is exact.
"""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.reductions.tightening import MixedInteger
from pyomo_lpcc.search.outside import mixed_integer_form, run_mip, solve_mixed_integer, take_word
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn

NODES, IF_EXACT = 200, 500


def _applies(part: Part) -> bool:
    """Each run would end as the last did, unless it has far more nodes."""
    account, problem = part.ledger.accounts.get("integers"), part.problem
    is_due = account is None or not account.turns or part.ledger.idle > 2**account.turns
    is_linear = problem.hessian is None and part.bound > -np.inf
    return is_due and is_linear and problem.pairs > 0 and len(problem.integer) > 0


def _run(turn: Turn) -> None:
    part, ranges = turn.part, turn.part.ranges
    if mixed_integer_form(part):
        nodes = min(10 * part.budgets.audit * 4**turn.number, turn.nodes_left)
        return solve_mixed_integer(part, turn.clock.without_limit_on_work(), nodes=nodes)
    is_whole = np.isin(np.arange(part.problem.size), ranges.integer)
    stated = MixedInteger(
        ranges.matrix, *ranges.limits(ranges.relaxed), is_whole, ranges.integer[:0]
    )
    nodes = NODES * 4**turn.number
    # Where the pairs cost the incumbent nothing, this is likely to be the whole problem.
    if part.candidates and turn.at_best().solve(
        ranges.relaxed, part.best.box
    ).bound >= part.judge.gap.below(part.value):
        nodes *= IF_EXACT
    nodes = max(min(nodes, turn.nodes_left), 1)
    take_word(part, run_mip(part, stated, nodes, turn.clock), turn.clock, is_whole=False)


MOVE = Move("integers", _run, _applies, share=4)
