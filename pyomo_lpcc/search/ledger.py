"""The count of work: which move is due, and when gains have dried up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

SECOND = 1e9
# The work that may pass with no gain, where a start takes a second. It follows a start's work to
# this power, so that a small problem gets many tries and a large one a few.
PATIENCE, POWER, FEWEST_STARTS = 2.3 * SECOND, 0.2, 3
LEAST_TURN = 0.02 * SECOND
# A gain of this share of the objective renews the patience in full.
SLIGHT = 5e-3
# The patience is as stated for a gap of this share, and follows its root, up to twice as long.
USUAL_GAP = 0.05
# A bound is worth waiting for if it would meet the incumbent within this many times the patience.
HORIZON, MEMORY = 4, 0.85
# It also earns this much work, times the square of the share of the gap that it has closed.
EARNED = 10 * SECOND
# A move's share of the work is drawn towards the first with a gain or such a bound, the second
# with a good new point, and the third with nothing.
GAINED, PROMISED, FAILED = 32.0, 3.0, 0.5
LEARNING = 0.4


@dataclass(frozen=True)
class Payoff:
    """What one turn has brought."""

    work: float
    gain: float  # as a share of the objective
    closed: float  # as a share of the gap
    gap: float  # as a share of the objective
    is_new: bool  # whether it has added to the few best points
    vote: int  # from scratch, 1 if it has found the incumbent again and -1 if another point


@dataclass
class Account:
    usual: float
    due: float  # its work so far, each turn's divided by its share at the time
    share: float = 1.0
    lead: float = 0.0  # of its bound, over the pace that would just do
    closed: float = 0.0  # the share of the gap that its bound has closed
    turns: int = 0
    work: float = 0.0


class Ledger:
    def __init__(self) -> None:
        self.accounts: dict[str, Account] = {}
        self.unit = 0.0  # the work of one start
        self.weight = 1.0  # this part's share of what is unsettled
        self.idle = 0.0  # the work since the last gain, in units of the patience
        self.agreements = self.nodes = 0

    @property
    def patience(self) -> float:
        usual = self.weight * PATIENCE * (self.unit / self.weight / SECOND) ** POWER
        return max(usual, FEWEST_STARTS * self.unit)

    @property
    def turn(self) -> float:
        """The work that a move is given. It grows, so that setting up counts for ever less."""
        total = sum(account.work for account in self.accounts.values())
        return max(self.unit / 2, LEAST_TURN, total / 50)

    def is_due(self, name: str) -> bool:
        """For a move that would end as it last did, unless it is given far more."""
        account = self.accounts.get(name)
        return account is None or not account.turns or self.idle > 2**account.turns

    def plan(self, usual: Mapping[str, float], count: int) -> list[tuple[str, int]]:
        """The next turns of the moves with these shares, if none gains: a name and a number."""
        accounts = self.accounts
        now = min((accounts[name].due for name in usual if name in accounts), default=0.0)
        # Where turns are few, the first moves get their second before the last get their first.
        for place, (name, share) in enumerate(usual.items()):
            accounts.setdefault(name, Account(share, now + place * self.turn / 3))
        planned, turn, turns = dict.fromkeys(usual, 0), self.turn, []

        def due(name: str) -> float:
            account = accounts[name]
            work = max(turn, account.work / max(account.turns, 1))
            return account.due + planned[name] * work / (account.share * account.usual)

        for _ in range(count):
            name = min(usual, key=due)
            turns.append((name, accounts[name].turns + planned[name]))
            planned[name] += 1
        return turns

    def charge(self, name: str, payoff: Payoff, haste: float) -> bool:
        """Say whether the turn has paid. The patience runs out ``haste`` times as fast."""
        account, used, turn = self.accounts[name], payoff.work / self.patience, self.turn
        account.turns, account.work = account.turns + 1, account.work + payoff.work
        # A bound rises by fits and starts, so its pace is taken over the last several turns.
        account.lead = MEMORY * account.lead + min(payoff.closed, used / 2) - used / HORIZON
        account.closed += (1 - account.closed) * min(payoff.closed, 1.0)
        has_earned = account.work < self.weight * EARNED * account.closed**2
        is_near, is_closing = payoff.closed >= min(used, 0.5), account.lead > 0 or has_earned
        self.agreements = 0 if payoff.gain else max(self.agreements + payoff.vote, 0)
        haste *= max(USUAL_GAP / payoff.gap, 0.25) ** 0.5 * (1 + self.agreements / 2)
        self.idle += used * haste * (not is_closing)
        self.idle *= max(1 - payoff.gain / SLIGHT, 0.0)
        aim = GAINED if payoff.gain or is_closing else PROMISED if payoff.is_new else FAILED
        account.share *= (aim / account.share) ** LEARNING
        account.due += max(payoff.work, turn) / (account.share * account.usual) * (not is_near)
        return bool(payoff.gain or is_near)
