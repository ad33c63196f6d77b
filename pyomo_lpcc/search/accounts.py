"""The scheduler's accounts for one part: which move is due, and how long the search has stalled.

Moves share the work as in stride scheduling. Each has a virtual time, which a turn advances by its
work divided by the move's weight, and the move with the least virtual time goes next. The weight
is the move's fixed ``share`` times a priority that rises after a turn that pays, and falls after
one that does not.

Work that brings no gain counts as *stalled*. It is measured in units of the *stall limit*, and the
search ends when it reaches the option ``effort``. A gain forgives stalled work, and work on a bound
that is on course to meet the incumbent does not count.

For example, take a stall limit of one second of work and an effort of 1. Three turns of 0.2 s that
find nothing bring the stalled work to 0.6. If the next improves the objective by 0.5%, it is back
at 0. If instead the tree's next 0.2 s close a tenth of the gap, it stays at 0.6: at that rate the
gap would be closed within the *horizon* of four stall limits, so the bound is worth waiting for.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from pyomo_lpcc.clock import SECOND_OF_WORK
from pyomo_lpcc.search.settings import SCHEDULING


@dataclass(frozen=True)
class Reward:
    """What one turn has cost and brought."""

    work: float
    # The fall of the incumbent's value, as a share of the objective. A first point counts as 1.
    gain: float
    # The share of the gap that the bound has closed.
    gap_closed: float
    # How many times over its work counts as stalled, if it does. See ``rewards.py``.
    stall_rate: float
    # If it has reached a point with no use of the known ones: whether that was the incumbent again.
    found_incumbent: bool | None = None
    # Whether it has added one of the few best points, from which other moves can go on.
    has_new_point: bool = False


@dataclass
class _MoveAccount:
    """The record of one move on one part."""

    share: float
    virtual_time: float
    priority: float = 1.0
    turns: int = 0
    work: float = 0.0
    # The share of the gap that its bounds have closed in all.
    gap_closed: float = 0.0
    # How far its bound is ahead of the pace that would just close the gap within the horizon.
    lead: float = 0.0

    @property
    def weight(self) -> float:
        """Return the rate at which the move gets work, relative to the others."""
        return self.priority * self.share


class Accounts:
    """Records the work and the nodes that have gone into one part."""

    def __init__(self) -> None:
        """Begin one part's accounts with nothing spent. Work is in estimated nanoseconds."""
        # This part's share of the work of the first curve.
        self.curve_work = 0.0
        # This part's size, as a share of all parts that are still open.
        self.share_of_problem = 1.0
        # The work that has brought no gain, as a multiple of ``stall_limit``.
        self.stalled = 0.0
        # All subproblems solved so far, and those of them in the search for a better point.
        self.nodes = 0
        self.search_nodes = 0
        # The work of the tree's turns for a proof of optimality, outside that search.
        self.proof_work = 0.0
        # How many more restarts have found the incumbent again than have found a worse point.
        self._repeats = 0
        self._moves: dict[str, _MoveAccount] = {}

    @property
    def stall_limit(self) -> float:
        """Return the work that the search of this part may do with no gain, at an effort of 1.

        Work is an estimate of nanoseconds. The limit grows as a power of the work of the whole
        problem's first curve, is shared among the parts by size, and is at least a fixed multiple
        of this part's share of that curve.
        """
        share = self.share_of_problem
        curve_seconds = self.curve_work / share / SECOND_OF_WORK
        usual = share * SCHEDULING.stall_limit * curve_seconds**SCHEDULING.stall_exponent
        return max(usual, SCHEDULING.stall_curves * self.curve_work)

    @property
    def turn_work(self) -> float:
        """Return the work that the next turn is given, which grows as the search goes on."""
        total = sum(account.work for account in self._moves.values())
        return max(self.curve_work / 2, SCHEDULING.least_turn, total / SCHEDULING.turn_divisor)

    def count_nodes(self, nodes: int, in_search: bool = False) -> None:
        """Add to the count of nodes, which are all solves of a piece or a relaxation.

        With ``in_search`` they were solved in the improving phase, and so also count against the
        option ``search_nodes``.
        """
        self.nodes += nodes
        if in_search:
            self.search_nodes += nodes

    def is_worth_repeating(self, name: str) -> bool:
        """Return whether the named move, which would only repeat itself with more nodes, is due.

        It has its first turn at once. After n turns it waits until the search has done 2**n times
        the stall limit, which is the work that it may usually do with no gain.
        """
        account = self._moves.get(name)
        return account is None or account.turns == 0 or self.stalled > 2**account.turns

    def next_turns(self, shares: Mapping[str, float], count: int) -> list[tuple[str, int]]:
        """Return the next ``count`` turns, each as a move's name and its count of turns so far.

        ``shares`` has each ready move's relative share of the work, by name. Each turn goes to the
        move with the least virtual time, which is its work divided by its weight, supposing that no
        weight changes meanwhile. Moves that have no account yet are given one.
        """
        turn_work = self.turn_work
        self._open_accounts(shares, turn_work)
        planned = dict.fromkeys(shares, 0)

        def time_after_planned_turns(name: str) -> float:
            """Return the move's virtual time, if its planned turns take their usual work."""
            account = self._moves[name]
            usual_work = max(turn_work, account.work / max(account.turns, 1))
            return account.virtual_time + planned[name] * usual_work / account.weight

        turns = []
        for _ in range(count):
            name = min(shares, key=time_after_planned_turns)
            turns.append((name, self._moves[name].turns + planned[name]))
            planned[name] += 1
        return turns

    def enter(self, name: str, reward: Reward) -> bool:
        """Record a turn of the named move, and return whether later turns need a new plan.

        They do if it has improved the incumbent or closed the gap quickly. ``reward`` holds its
        work and what it has achieved. Three things are updated. ``stalled``, the fruitless work as
        a multiple of the limit that ends the search, grows unless the bound is closing, and shrinks
        with a gain. The move's priority rises after progress and else falls. Its virtual time
        advances, which delays its next turn, since the move with the least goes next.
        """
        account = self._moves[name]
        charged_work = max(reward.work, self.turn_work)
        limit_used = reward.work / self.stall_limit
        account.turns += 1
        account.work += reward.work

        bound_is_closing = self._is_bound_closing(account, reward.gap_closed, limit_used)
        self._count_repeat(reward)
        if not bound_is_closing:
            rate = reward.stall_rate * (1 + SCHEDULING.repeat_rate * self._repeats)
            self.stalled += limit_used * rate
        self.stalled *= max(1 - reward.gain / SCHEDULING.full_gain, 0.0)

        target = SCHEDULING.failing_priority
        if reward.gain > 0 or bound_is_closing:
            target = SCHEDULING.paying_priority
        elif reward.has_new_point:
            target = SCHEDULING.promising_priority
        account.priority *= (target / account.priority) ** SCHEDULING.learning_rate

        # A turn that closes the gap quickly is free, so its move is due again at once.
        closes_quickly = reward.gap_closed >= min(limit_used, SCHEDULING.large_closing)
        if not closes_quickly:
            account.virtual_time += charged_work / account.weight
        return reward.gain > 0 or closes_quickly

    def _count_repeat(self, reward: Reward) -> None:
        """Count the restarts that find the incumbent again, which suggest it is the best.

        A better point resets the count, and a restart that ends worse takes one off.
        ``reward.found_incumbent`` is None for a turn that was no restart. A higher count ends the
        search sooner.
        """
        if reward.gain > 0:
            self._repeats = 0
        elif reward.found_incumbent is True:
            self._repeats += 1
        elif reward.found_incumbent is False:
            self._repeats = max(self._repeats - 1, 0)

    def _open_accounts(self, shares: Mapping[str, float], turn_work: float) -> None:
        """Give each move that has no account one, so that it soon gets its first turn.

        ``shares`` has each move's relative share of the work, by name. The move with the least
        virtual time goes next, so new ones begin at the present least, staggered in order by a
        fraction of ``turn_work``, the work of one turn.
        """
        known = [self._moves[name].virtual_time for name in shares if name in self._moves]
        now = min(known, default=0.0)
        for place, (name, share) in enumerate(shares.items()):
            if name not in self._moves:
                # Where turns are few, the first moves get their second before the last their first.
                delay = place * turn_work / SCHEDULING.first_turn_divisor
                self._moves[name] = _MoveAccount(share, now + delay)

    def _is_bound_closing(self, account: _MoveAccount, closed: float, limit_used: float) -> bool:
        """Record a turn's progress on the lower bound, and return whether it is worth waiting for.

        ``closed`` is the share of the optimality gap that the turn has closed. ``limit_used`` is
        its work as a share of the stall limit, the work allowed with no gain. The move's
        ``account`` is updated: ``gap_closed`` is its total share, and ``lead`` is how far it is
        ahead of the pace that would close the gap in ``horizon`` stall limits. The result is True
        while it is ahead, or has used less work than an allowance that grows with the square of
        that total.
        """
        # A bound rises by fits and starts, so one leap counts only so far, and the lead fades.
        progress = min(closed, limit_used / 2)
        needed = limit_used / SCHEDULING.horizon
        account.lead = SCHEDULING.pace_memory * account.lead + progress - needed
        account.gap_closed += (1 - account.gap_closed) * min(closed, 1.0)
        earned = self.share_of_problem * SCHEDULING.earned_work * account.gap_closed**2
        return account.lead > 0 or account.work < earned
