"""Reads a strong-duality row as the sum of products that it is.

The gap between a convex program's cost and its dual's value is a sum over all their variables:
each times one constraint, a multiplier with its own and a variable with its dual row. Every product
of two variables that this makes must cancel, or be in the gap. So one match names the next.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.modelling.forms.signs import CLOSE, Signs, Slack
from pyomo_lpcc.modelling.polynomial import Polynomial

# Wrong guesses may take this many steps for each of the most that were ever matched at once.
PATIENCE = 200
# A gap may be written through this many variables that equalities define.
MOST_DEFINED = 3


class Match(NamedTuple):
    """``weight`` times a column times a slack. A defining equality has no column."""

    column: int | None
    weight: float
    slack: Slack
    is_equality: bool


def _key(ratio: float) -> float:
    """Equal for numbers that differ by rounding, unless they straddle a step."""
    return (ratio * 134217729.3) - (ratio * 134217729.3 - ratio)


class DualityRows:
    def __init__(self, signs: Signs) -> None:
        self.signs, self.every = signs, signs.constraints()
        # By a column in the slack, and the slack's constant over that column's coefficient.
        self.holding: dict[tuple[int, float], list[tuple[Slack, bool]]] = defaultdict(list)
        self.rows_with: dict[int, list[tuple[Slack, bool]]] = defaultdict(list)
        for constraint in self.every:
            slack = constraint[0][0]
            for j, k in slack.terms.items():
                self.holding[j, _key(slack.constant / k)].append(constraint)
                if len(slack.terms) > 1:
                    self.rows_with[j].append(constraint)

    def matches(self, flat: Polynomial) -> list[Match] | None:
        """They add up to ``flat``, and those with inequalities are all of one sign."""
        defining: list[Match] = []
        while True:
            for way in () if flat.constant else (1.0, -1.0):
                if (found := _Matching(self, flat, way).search()) is not None:
                    return found + defining
            if len(defining) == MOST_DEFINED or not (defined := self._defined(flat, defining)):
                return None
            j, slack = defined
            defining.append(Match(None, flat.terms[j] / slack[0].terms[j], slack, True))
            flat = flat.minus(slack[0].times(defining[-1].weight))
            flat.terms = {key: k for key, k in flat.terms.items() if k and key != j}

    def _defined(self, flat: Polynomial, taken: list[Match]) -> tuple[int, Slack] | None:
        """A column whose only other row is an equality that has no other term of ``flat``."""
        used = {id(match.slack) for match in taken}
        for j in flat.terms:
            rows = [row for row in self.rows_with.get(j, ()) if id(row[0]) not in used]
            if (
                len(rows) == 1
                and rows[0][1]
                and len(rows[0][0][0].terms.keys() & flat.terms.keys()) == 1
            ):
                return j, rows[0][0]
        return None


class _Matching:
    def __init__(self, rows: DualityRows, flat: Polynomial, way: float) -> None:
        self.rows, self.way = rows, way
        self.linear = {j: k for j, k in flat.terms.items() if not isinstance(j, tuple)}
        # The products that the matches so far do not account for.
        self.owed: dict[int, dict[int, float]] = defaultdict(dict)
        for key, k in flat.terms.items():
            if isinstance(key, tuple):
                self.owed[key[0]][key[1]] = self.owed[key[1]][key[0]] = k
        self.seeds = [*self.owed, *self.linear]
        self.matched: dict[int, Match] = {}
        self.used: set[int] = set()
        self.due: list[int] = []  # columns that owe a product with a matched one
        self.unsure: list[int] = []  # those that had several slacks to choose from, oldest first

    def search(self) -> list[Match] | None:
        """Depth first, with each level as a generator that makes and undoes its matches."""
        levels, steps, most = [self._level(0, 0)], 0, 1
        while levels and steps < PATIENCE * most:
            steps, most = steps + 1, max(most, len(levels))
            if not steps % 1000:
                check_time()
            starts = next(levels[-1], None)
            if starts is None:
                levels.pop()
            elif not starts:
                return list(self.matched.values())
            else:
                levels.append(self._level(*starts))
        return None

    def _level(self, seed: int, guess: int) -> Iterator[tuple[int, ...]]:
        """After each match, yields where seeds and guesses may be open. Empty if all is matched.

        Forced matches come before any guess, and guesses stay near each other. Otherwise, where
        data tie, a wrong guess would show only after many others.
        """
        popped, options, waiting, seen = [], None, len(self.unsure), set()
        while self.due and options is None:
            popped.append(j := self.due.pop())
            if j not in self.matched and j not in seen:
                seen.add(j)
                if len(options := self._options(j)) > 1:
                    self.unsure.append(j)
                    options = None
        while options is None and guess < len(self.unsure):
            j, guess = self.unsure[guess], guess + 1
            options = None if j in self.matched else self._options(j)
        while options is None and seed < len(self.seeds):
            j = self.seeds[seed]
            if j not in self.matched and (self.owed[j] or j in self.linear):
                other = j if j in self.owed[j] else next(iter(self.owed[j]), None)
                options = self._options(j, other)
                options += [] if other in (j, None) else self._options(other, j)
                # The product of a leader's variable with a follower's bound is the likely decoy.
                options.sort(key=lambda match: len(match.slack[0].terms) == 1)
            else:
                seed += 1
        if options is None:
            yield ()
        for match in options or ():
            assert match.column is not None
            height, before = len(self.due), self._make(match.column, match)
            yield seed, guess
            del self.matched[match.column], self.due[height:]
            self.used.remove(id(match.slack))
            for j, k in before:
                self._owe(j, match.column, k)
        self.due += reversed(popped)
        del self.unsure[waiting:]

    def _options(self, j: int, anchor: int | None = None) -> list[Match]:
        """The slacks whose multiple has the terms that the column's factor is known to need."""
        owed, matched, constant = self.owed[j], self.matched, self.linear.get(j, 0.0)
        known = {i: k for i, k in owed.items() if i in matched or i == j}
        anchor, found = next(iter(known), anchor), []
        if anchor is None:
            fitting = [one for one in self.rows.every if one[0][0].constant]
        else:
            fitting = self.rows.holding.get((anchor, _key(constant / owed[anchor])), [])
        for slack, is_equality in fitting:
            if id(slack) in self.used:
                continue
            terms, offset = slack[0].terms, slack[0].constant
            weight = constant / offset if anchor is None else owed[anchor] / terms[anchor]
            settled = [i for i in terms if i in matched or i == j]
            if (
                len(settled) == len(known)
                and _is_close(weight * offset, constant)
                and all(_is_close(weight * terms[i], known.get(i, 0.0)) for i in settled)
                and (is_equality or self.rows.signs.has_sign(j, weight * self.way))
            ):
                found.append(Match(j, weight, slack, is_equality))
        if len(found) > 1 and matched:
            # As people write them, all weights are of one size.
            usual = abs(next(reversed(matched.values())).weight)
            found.sort(key=lambda match: abs(abs(match.weight) - usual) > 1e-9 * usual)
            # The gap's own products, as a toll times a flow, belong in the slack.
            found.sort(key=lambda match: len(owed.keys() - match.slack[0].terms.keys()))
        return found

    def _make(self, j: int, match: Match) -> list[tuple[int, float]]:
        """Returns what the columns owed before."""
        before = []
        self.matched[j] = match
        self.used.add(id(match.slack))
        terms = match.slack[0].terms
        for i, k in terms.items():
            if i not in self.matched:
                before.append((i, old := self.owed[i].get(j, 0.0)))
                self._owe(i, j, 0.0 if _is_close(old, match.weight * k) else old - match.weight * k)
        others = (*terms, *self.owed[j])
        owing = [i for i in others if i not in self.matched and j in self.owed[i]]
        # A column with a cost has few slacks to choose from, so a wrong guess shows there first.
        # The first term is taken first, since people write the dual's rows in that order too.
        self.due += sorted(reversed(dict.fromkeys(owing)), key=self.linear.__contains__)
        return before

    def _owe(self, i: int, j: int, amount: float) -> None:
        if amount:
            self.owed[i][j] = amount
        else:
            self.owed[i].pop(j, None)


def _is_close(u: float, v: float) -> bool:
    return abs(u - v) <= CLOSE * abs(u)
