"""HiGHS's MIP solver, where there are integers beside the pairs.

If the sides have no proved bounds, it gets the relaxation that keeps the integers and drops the
pairs. That gives a bound and a decision to finish from, and in a zero-sum game it is exact.
"""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.reductions.tightening import without_pairs
from pyomo_lpcc.search.outside import mixed_integer_form, run_mip, solve_mixed_integer, take_word
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn

NODES, IF_EXACT = 200, 500


def _applies(part: Part) -> bool:
    is_due, problem = part.ledger.is_due("integers"), part.problem
    is_linear = problem.hessian is None and part.bound > -np.inf
    return is_due and is_linear and problem.pairs > 0 and len(problem.integer) > 0


def _run(turn: Turn) -> None:
    part, ranges = turn.part, turn.part.ranges
    if mixed_integer_form(part):
        nodes = min(10 * part.budgets.audit * 4**turn.number, turn.nodes_left)
        return solve_mixed_integer(part, turn.clock.without_limit_on_work(), nodes=nodes)
    stated, nodes = without_pairs(ranges), NODES * 4**turn.number
    # Where the pairs cost the incumbent nothing, this is likely to be the whole problem.
    if part.candidates and turn.at_best().solve(
        ranges.relaxed, part.best.box
    ).bound >= part.judge.gap.below(part.value):
        nodes *= IF_EXACT
    nodes = max(min(nodes, turn.nodes_left), 1)
    take_word(part, run_mip(part, stated, nodes, turn.clock), turn.clock, is_whole=False)


MOVE = Move("integers", _run, _applies, share=4)
