"""The count of work: which move is due, and when gains have dried up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

SECOND = 1e9
# The search waits for a gain for the geometric mean of this and the work of one start.
PATIENCE = 3 * SECOND
HORIZON = 4
LEAST_TURN = 0.02 * SECOND
# A gain of this share of the objective renews the patience in full.
SLIGHT = 1e-2
# A gain multiplies a move's share of the work, up to a limit. A failure takes some of it back.
REWARD, MOST_SHARE, DECAY = 4.0, 16.0, 0.7


@dataclass
class Account:
    usual: float = 1.0
    share: float = 1.0
    due: float = 0.0  # its work so far, each turn's divided by its share at the time
    turns: int = 0
    work: float = 0.0


class Ledger:
    def __init__(self) -> None:
        self.accounts: dict[str, Account] = {}
        self.unit = 0.0  # the work of one start
        self.weight = 1.0  # this part's share of the problem
        self.idle = 0.0  # the work since the last gain, in units of the patience
        self.nodes = 0

    @property
    def patience(self) -> float:
        return max(self.weight * PATIENCE * (self.unit / self.weight / SECOND) ** 0.3, 3 * self.unit)

    @property
    def turn(self) -> float:
        """The work that a move is given. It grows, so that setting up counts for ever less."""
        total = sum(account.work for account in self.accounts.values())
        return max(self.unit, LEAST_TURN, total / 100)

    def plan(self, names: Mapping[str, float], count: int) -> list[tuple[str, int]]:
        """The next turns, supposing that none gains: each one's move, and its number."""
        now = min((self.accounts[name].due for name in names if name in self.accounts), default=0.0)
        accounts = {
            name: self.accounts.setdefault(name, Account(usual, due=now))
            for name, usual in names.items()
        }
        planned, turn, turns = dict.fromkeys(names, 0), self.turn, []

        def due(name: str) -> float:
            account = accounts[name]
            usual = max(turn / 2, account.work / max(account.turns, 1))
            return account.due + planned[name] * usual / account.share / account.usual

        for _ in range(count):
            name = min(names, key=due)
            turns.append((name, accounts[name].turns + planned[name]))
            planned[name] += 1
        return turns

    def charge(self, name: str, work: float, gain: float, closed: float, haste: float) -> bool:
        """Say whether the turn has paid. ``gain`` is a share of the objective, ``closed`` is one of
        the gap, and the patience runs out ``haste`` times as fast as usual.
        """
        account, used, turn = self.accounts[name], work / self.patience, self.turn
        account.turns, account.work = account.turns + 1, account.work + work
        # At this pace, the gap would be closed within the patience, or within the horizon.
        is_near, is_closing = closed >= min(used, 0.5), closed >= used / HORIZON
        renewed = min(gain / SLIGHT, 1.0)
        self.idle = max(self.idle + used * (-1 if is_closing else haste), 0.0) * (1 - renewed)
        if gain or is_closing:
            account.share = min(account.share * REWARD, MOST_SHARE)
        else:
            account.share **= DECAY
        account.due += max(work, turn / 2) / account.share / account.usual * (not is_near)
        return bool(gain or is_near)
