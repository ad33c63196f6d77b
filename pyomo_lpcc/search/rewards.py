"""Measures what a turn has brought, by comparing the part before it and after it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_lpcc.search.accounts import Reward
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import SCHEDULING
from pyomo_lpcc.search.turns import TurnReport


class Standing(NamedTuple):
    """A part's best value and its bound at one moment."""

    value: float
    bound: float

    @classmethod
    def of(cls, part: Part) -> Standing:
        """Return the part's standing now."""
        return cls(part.value, part.bound)


def reward_for(part: Part, before: Standing, report: TurnReport, has_new_point: bool) -> Reward:
    """Return the reward of a turn, from its report and the part's standing before it.

    ``has_new_point`` says whether the turn has added one of the few best points of the pool.
    Stalled work counts for more where there is little to find, which is when the gap is narrow or
    the part has few pieces. It counts for much less while there is no point. The reward has the
    turn's work, the relative fall of the objective (1 for a first point), the share of the gap
    closed, and ``stall_rate``: the factor by which fruitless work counts towards ending the search.
    ``before`` is the earlier value and bound.
    """
    work = report.work + SCHEDULING.setup_work
    stall_rate = _rate_for_few_pieces(part, work)
    if before.value == np.inf:
        gain = 1.0 if part.pool else 0.0
        return Reward(
            work, gain, gap_closed=0.0, stall_rate=stall_rate / SCHEDULING.no_point_divisor
        )
    least_size = SCHEDULING.least_objective_share * part.gap.unit
    size = max(part.gap.size(before.value), least_size) * part.accounts.share_of_problem
    gain = 0.0
    if part.value < part.gap.below(before.value):
        gain = (before.value - part.value) / size
    stall_rate *= _rate_for_gap((before.value - before.bound) / size)
    found_incumbent = None
    if report.independent_value < np.inf:
        found_incumbent = part.gap.below(report.independent_value) <= before.value
    return Reward(work, gain, _gap_closed(part, before), stall_rate, found_incumbent, has_new_point)


def _rate_for_few_pieces(part: Part, work: float) -> float:
    """Return a stall rate at which the search ends after about two turns for each piece, or else 1.

    With a nonconvex objective, each variable counts as a further choice between faces. The stall
    rate is the factor by which fruitless work counts towards the limit that ends the search, and
    ``work`` is that of one turn.
    """
    choices = part.choices
    if not part.is_convex:
        choices += part.problem.size
    turns = 2.0 ** (min(choices, SCHEDULING.most_choices_counted) + 1)
    return max(1.0, part.accounts.stall_limit / work / turns)


def _rate_for_gap(relative_gap: float) -> float:
    """Return the factor on the stall rate for this gap: above 1 if it is narrow, and else below."""
    return max(SCHEDULING.usual_gap / relative_gap, SCHEDULING.least_gap_ratio) ** 0.5


def _gap_closed(part: Part, before: Standing) -> float:
    """Return the share of the gap in ``before`` that the part's lower bound has since closed.

    If there was no finite bound before, the first one counts as a fixed share.
    """
    if before.bound > -np.inf:
        return (part.bound - before.bound) / (before.value - before.bound)
    if part.bound > -np.inf:
        return SCHEDULING.first_bound_share
    return 0.0
