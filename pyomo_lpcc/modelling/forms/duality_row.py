"""Writes a duality gap as the sum of products that it is, so that it can be read as pairs.

For the follower  min c'y  with  A y >= b,  y >= 0  and its dual's variables u, the gap is

    c'y - b'u  =  y'(c - A'u) + u'(A y - b).

So each variable is *matched* with one constraint, and the gap is the sum of weight times variable
times slack. The model does not say which belongs to which, and its rows may be scaled and shuffled.

Every product of two columns in that sum must cancel, unless it is in the gap itself, as a leader's
toll times a flow is. If column j is matched with a slack that holds column i, then i *owes* a
product with j, which its own slack must supply. So one match narrows down the next. The search is
depth first, and whatever it returns adds up to the gap, term by term.

The gap is a *flat* polynomial: the key of each term is a column, or a tuple of two columns.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.modelling.forms.signs import Signs, Slack, is_close
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.settings import GAP

# Veltkamp's splitting with a factor near 2**27 keeps about half of a number's digits. This one is
# no round number, so that round data do not fall on the edge between two results.
SPLITTER = 134217729.3


class Match(NamedTuple):
    """One term of a gap: ``weight`` times a column times a slack, or with no column at all."""

    column: int | None
    weight: float
    slack: Slack


class Rules(NamedTuple):
    """Assumptions about a gap that spare the search most wrong guesses."""

    # In each of the gap's own products, one factor is a leader's and has no match. The other's
    # slack then supplies the whole product. Two columns that both have squares are exempt.
    leaders_stay_unmatched: bool
    # A slack with a single column, such as a bound's, is tried only if no longer slack fits.
    bounds_come_last: bool


# The usual gap is found quickly under both assumptions. They are then dropped one by one.
STRICT_RULES = (
    Rules(leaders_stay_unmatched=True, bounds_come_last=True),
    Rules(leaders_stay_unmatched=True, bounds_come_last=False),
)
ALL_RULES = (*STRICT_RULES, Rules(leaders_stay_unmatched=False, bounds_come_last=False))


def _rounded(ratio: float) -> float:
    """Return ``ratio`` to about eight digits, so that it can be looked up despite rounding."""
    scaled = ratio * SPLITTER
    return scaled - (scaled - ratio)


class SlackIndex:
    """The slacks of all a model's bounds, rows and sides, indexed for matching."""

    def __init__(self, signs: Signs) -> None:
        """Index the slacks in ``signs``: each bound's, row's and side's distance to a limit.

        They are filed by each of their columns, with the ratio of their constant to its
        coefficient.
        """
        self.signs = signs
        self.slacks = signs.all_slacks()
        self.with_constant = [slack for slack in self.slacks if slack.expression.constant]
        self._by_ratio: dict[tuple[int, float], list[Slack]] = defaultdict(list)
        # For each column, the ids of the slacks that hold it and say more than its sign.
        self._constraining: dict[int, list[int]] = defaultdict(list)
        for slack in self.slacks:
            terms = slack.expression.terms
            constant = slack.expression.constant
            for j, coefficient in terms.items():
                self._by_ratio[j, _rounded(constant / coefficient)].append(slack)
                if constant or len(terms) > 1:
                    self._constraining[j].append(id(slack))
        # How many slacks all searches have looked at, as a measure of their work.
        self.looks = 0

    def with_ratio(self, index: int, ratio: float) -> list[Slack]:
        """Return the slacks whose constant is ``ratio`` times their coefficient of ``z[index]``.

        A slack is the distance of a bound, row or side from its limit.
        """
        return self._by_ratio.get((index, _rounded(ratio)), [])

    def spare_columns(self, flat: Polynomial, taken: Iterable[Slack]) -> list[int]:
        """Return the columns of ``flat`` that are in no product, and limited only in their sign.

        ``flat`` is a multiplied-out duality gap, and the rows whose slacks are in ``taken`` do not
        count as limits. Such a column only takes up a row's slack, and belongs to no follower.
        Matching it with some constraint would give needless pairs.
        """
        ignored = {id(slack) for slack in taken}
        in_products = {j for key in flat.terms if isinstance(key, tuple) for j in key}
        linear_only = [j for j in flat.terms if not isinstance(j, tuple) and j not in in_products]
        return [j for j in linear_only if ignored.issuperset(self._constraining[j])]


def match_gap(
    flat: Polynomial,
    index: SlackIndex,
    signs_to_try: Iterable[float],
    rules_to_try: Iterable[Rules] = ALL_RULES,
    most_looks: float = float("inf"),
    taken: Iterable[Slack] = (),
) -> list[Match] | None:
    """Return the multiplied-out duality gap ``flat`` as a sum of matches, or None.

    A match is a weight times a column times the slack of a bound, row or side from ``index``. For
    one of ``signs_to_try``, that sign times each match is nonnegative at every feasible point.
    ``rules_to_try`` are the assumptions to search under, in turn. The search also ends when its
    work, ``index.looks``, reaches ``most_looks``. ``taken`` are slacks that have already been taken
    off ``flat``, to substitute for some of its columns.
    """
    if flat.constant:
        return None
    spare = {j: flat.terms[j] for j in index.spare_columns(flat, taken)}
    rest = Polynomial({key: k for key, k in flat.terms.items() if key not in spare})
    for rules in rules_to_try:
        for sign in signs_to_try:
            of_spare = _match_alone(spare, sign, index.signs)
            if of_spare is None:
                continue
            matches = GapSearch(rest, index, sign, rules).run(most_looks)
            if matches is not None:
                return matches + of_spare
    return None


def _match_alone(terms: dict[int, float], sign: float, signs: Signs) -> list[Match] | None:
    """Return each linear term as a multiple of z[j] or -z[j], whichever is proved nonnegative.

    ``terms`` maps columns to coefficients. Return None unless ``signs`` shows that ``sign`` times
    each term is >= 0.
    """
    matches = []
    for j, coefficient in terms.items():
        direction = math.copysign(1.0, sign * coefficient)
        expression = Polynomial({j: direction})
        proof = signs.plain_proof(expression)
        if proof is None:
            return None
        matches.append(
            Match(column=None, weight=coefficient * direction, slack=Slack(expression, proof))
        )
    return matches


@dataclass(slots=True)
class Choice:
    """One level of the search: the matches to try there, and all that is needed to undo it."""

    # How far the search has got through its lists ``seeds`` and ``ambiguous``.
    next_seed: int
    next_ambiguous: int
    # The length of ``ambiguous`` before this level, and the columns that it took off ``due``.
    ambiguous_length: int
    taken_from_due: list[int] = field(default_factory=list)
    # The matches that have not been tried. The next is the last.
    untried: list[Match] = field(default_factory=list)
    # The match that is in force, with the length of ``due`` and the debts to its column before it.
    current: Match | None = None
    due_length: int = 0
    earlier_debts: list[tuple[int, float]] = field(default_factory=list)


class GapSearch:
    """One depth-first search for matches that add up to a gap, under one set of rules."""

    def __init__(self, flat: Polynomial, index: SlackIndex, sign: float, rules: Rules) -> None:
        """Prepare to write the multiplied-out duality gap ``flat`` as a sum of matches.

        A match is a weight times a column times a slack from ``index``. ``sign`` times each match
        must be nonnegative, and ``rules`` are the assumptions that narrow the search.
        """
        self.index = index
        self.sign = sign
        self.rules = rules
        # The gap's linear terms. A column's is its weight times the constant of its slack.
        self.linear: dict[int, float] = {}
        # owed[i][j] is the coefficient of the product of i and j that no match has supplied yet.
        self.owed: dict[int, dict[int, float]] = defaultdict(dict)
        # The gap's own products, by each factor, that are taken to be a leader's with a follower's.
        self.leader_products: dict[int, dict[int, float]] = defaultdict(dict)
        for key, coefficient in flat.terms.items():
            if not isinstance(key, tuple):
                self.linear[key] = coefficient
                continue
            i, j = key
            self.owed[i][j] = coefficient
            self.owed[j][i] = coefficient
            both_have_squares = (i, i) in flat.terms and (j, j) in flat.terms
            if rules.leaders_stay_unmatched and not both_have_squares:
                self.leader_products[i][j] = coefficient
                self.leader_products[j][i] = coefficient
        index.looks += len(flat.terms)

        self.matched: dict[int, Match] = {}
        self.used_slacks: set[int] = set()  # by id
        # The gap's columns, from which the search starts whenever nothing is owed to a match.
        self.seeds = [*self.owed, *self.linear]
        # A stack of the columns that owe a product to a matched column.
        self.due: list[int] = []
        # Columns that were due, but had several slacks to choose from. The oldest is first.
        self.ambiguous: list[int] = []

    def run(self, most_looks: float) -> list[Match] | None:
        """Return terms weight * column * slack that add up to the gap, or None if none are found.

        The depth-first search is cut short when its work, ``index.looks``, passes ``most_looks``,
        or when it stalls: that is, when it has long failed to match more columns at once than it
        did before.
        """
        stack: list[Choice] = []
        deepest = 0
        steps = 0
        stall_limit = GAP.base_stall_looks + GAP.stall_looks_per_limit * len(self.index.slacks)
        looks_at_deepest = self.index.looks
        choice = self._next_choice(next_seed=0, next_ambiguous=0)
        while choice is not None:
            stack.append(choice)
            while not self._try_next_match(stack[-1]):
                self._abandon(stack.pop())
                if not stack:
                    return None
            steps += 1
            if len(stack) > deepest:
                deepest = len(stack)
                looks_at_deepest = self.index.looks
            if self.index.looks > min(most_looks, looks_at_deepest + stall_limit):
                return None
            if steps % GAP.steps_between_checks == 0:
                check_time()
            choice = self._next_choice(stack[-1].next_seed, stack[-1].next_ambiguous)
        return list(self.matched.values())

    def _next_choice(self, next_seed: int, next_ambiguous: int) -> Choice | None:
        """Return the next level of the search, or None if the whole gap is accounted for.

        Forced matches come before any guess, and guesses stay near earlier matches. Otherwise,
        where data tie, a wrong guess would show only after many others. A level holds the matches,
        of a column with a slack, to try there. The arguments say how far the lists ``seeds`` and
        ``ambiguous`` have been gone through.
        """
        choice = Choice(next_seed, next_ambiguous, len(self.ambiguous))
        options = self._forced_options(choice)
        if options is None:
            options = self._ambiguous_options(choice)
        if options is None:
            options = self._seed_options(choice)
        if options is None:
            return None
        choice.untried = options[::-1]
        return choice

    def _forced_options(self, choice: Choice) -> list[Match] | None:
        """Return the possible matches of a due column that has at most one, or None if none has.

        A column is due if its slack must supply a product with a matched column. Those with several
        options are put in ``ambiguous`` on the way. ``choice`` records what is taken off ``due``.
        """
        seen = set()
        while self.due:
            j = self.due.pop()
            choice.taken_from_due.append(j)
            if j in self.matched or j in seen:
                continue
            seen.add(j)
            options = self._options(j)
            if len(options) <= 1:
                return options
            self.ambiguous.append(j)
        return None

    def _ambiguous_options(self, choice: Choice) -> list[Match] | None:
        """Return the possible matches of the oldest unmatched column in ``ambiguous``, or None.

        That list has the columns that were put off because several slacks fitted them. ``choice``
        keeps the place in it.
        """
        while choice.next_ambiguous < len(self.ambiguous):
            j = self.ambiguous[choice.next_ambiguous]
            choice.next_ambiguous += 1
            if j not in self.matched:
                return self._options(j)
        return None

    def _seed_options(self, choice: Choice) -> list[Match] | None:
        """Return the ways to supply the next term of the gap that is left, or None if none is.

        Each way matches a column of that term with a slack. ``seeds`` lists the gap's columns, and
        ``choice`` keeps the place in it.
        """
        while choice.next_seed < len(self.seeds):
            j = self.seeds[choice.next_seed]
            if j not in self.matched and (self.owed[j] or j in self.linear):
                break
            choice.next_seed += 1
        else:
            return None
        if j in self.owed[j]:
            options = self._options(j, partner=j)
        elif self.owed[j]:
            # Either factor of this product may be the one whose slack holds the other.
            other = next(iter(self.owed[j]))
            options = self._options(j, partner=other) + self._options(other, partner=j)
        else:
            options = self._options(j)
        # A leader's variable times a follower's bound nearly always fits, and is seldom right.
        options.sort(key=_is_bound)
        return self._without_needless_bounds(options)

    def _options(self, j: int, partner: int | None = None) -> list[Match]:
        """Return the matches of column ``j`` that agree with all the matches so far, best first.

        A match is a term weight * z[j] * slack of the duality gap. ``owed[j]`` has the products
        with ``j`` that are still to be supplied. If none is with a matched column, ``partner``
        names a column whose product with ``j`` the slack must supply. With neither, the linear term
        of ``j`` alone fixes the weight.
        """
        owed = self.owed[j]
        constant = self.linear.get(j, 0.0)
        if any(i in self.matched for i in self.leader_products[j]):
            return []
        # Only the slack of j can still supply these products.
        required = {i: amount for i, amount in owed.items() if i in self.matched or i == j}
        if required:
            partner = next(iter(required))
        if partner is None:
            candidates = self.index.with_constant
        else:
            candidates = self.index.with_ratio(partner, constant / owed[partner])
        self.index.looks += 1 + len(candidates)

        options = []
        for slack in candidates:
            if id(slack) in self.used_slacks:
                continue
            if partner is None:
                weight = constant / slack.expression.constant
            else:
                weight = owed[partner] / slack.expression.terms[partner]
            if self._fits(j, weight, slack, required):
                options.append(Match(j, weight, slack))
        if len(options) > 1:
            options = self._without_needless_bounds(options)
            self._sort_likeliest_first(j, options)
        return options

    def _fits(self, j: int, weight: float, slack: Slack, required: dict[int, float]) -> bool:
        """Return whether ``weight`` times column ``j`` times ``slack`` can be a term of the gap.

        It must give the column's linear term, and exactly the ``required`` products with matched
        columns and with itself. It must also have the gap's sign, unless the slack is always zero.
        """
        terms = slack.expression.terms
        if not is_close(weight * slack.expression.constant, self.linear.get(j, 0.0)):
            return False
        already_matched = [i for i in terms if i in self.matched or i == j]
        if len(already_matched) != len(required):
            return False
        for i in already_matched:
            if not is_close(weight * terms[i], required.get(i, 0.0)):
                return False
        for leader, coefficient in self.leader_products[j].items():
            if not is_close(coefficient, weight * terms.get(leader, 0.0)):
                return False
        return slack.is_equality or self.index.signs.has_sign(j, weight * self.sign)

    def _without_needless_bounds(self, options: list[Match]) -> list[Match]:
        """Return only the matches whose slack has several columns, if any has and the rules say so.

        A slack with one column is taken for a bound's, which often fits by chance.
        """
        if not self.rules.bounds_come_last:
            return options
        longer = [match for match in options if not _is_bound(match)]
        if longer:
            return longer
        return options

    def _sort_likeliest_first(self, j: int, options: list[Match]) -> None:
        """Sort the matches weight * z[j] * slack in place, by how people write a duality gap.

        First come slacks that hold all the columns whose product with ``j`` is still to be
        supplied. Among equals, first come weights of the size of the latest match's, or of size 1
        at the start.
        """
        usual = 1.0
        if self.matched:
            usual = abs(next(reversed(self.matched.values())).weight)

        def oddness(match: Match) -> tuple[int, bool]:
            """Return how many owed products a match lacks, and whether its weight is unusual."""
            lacking = len(self.owed[j].keys() - match.slack.expression.terms.keys())
            return lacking, abs(abs(match.weight) - usual) > GAP.weight_tolerance * usual

        options.sort(key=oddness)

    def _try_next_match(self, choice: Choice) -> bool:
        """Undo the level's current match and make its next, and return whether there was one.

        ``choice`` is one level of the depth-first search, and a match gives a column a slack.
        """
        if choice.current is not None:
            self._undo_match(choice)
        if not choice.untried:
            return False
        self._make_match(choice, choice.untried.pop())
        return True

    def _make_match(self, choice: Choice, match: Match) -> None:
        """Put ``match`` in force, update what is owed, and record in ``choice`` how to undo it.

        The match is a term weight * z[j] * slack of the gap. ``owed[i][j]`` is the coefficient of
        z[i] z[j] that is still to be supplied, and a column i for which it is nonzero becomes due
        to be matched.
        """
        j = match.column
        assert j is not None
        choice.current = match
        choice.due_length = len(self.due)
        choice.earlier_debts = []
        self.matched[j] = match
        self.used_slacks.add(id(match.slack))
        terms = match.slack.expression.terms
        for i, coefficient in terms.items():
            if i in self.matched:
                continue
            debt = self.owed[i].get(j, 0.0)
            choice.earlier_debts.append((i, debt))
            supplied = match.weight * coefficient
            if is_close(debt, supplied):
                self._set_debt(i, j, 0.0)
            else:
                self._set_debt(i, j, debt - supplied)

        neighbours = dict.fromkeys([*terms, *self.owed[j]])
        debtors = [i for i in neighbours if i not in self.matched and j in self.owed[i]]
        # The stack gives out the slack's first term first, since people write the dual's rows in
        # that order too. But columns with a linear term go on top: they have few slacks to choose
        # from, so a wrong guess shows there soonest.
        self.due += sorted(reversed(debtors), key=lambda i: i in self.linear)

    def _undo_match(self, choice: Choice) -> None:
        """Take back the match that is in force at this level, with the debts that it made.

        A match gives a column a slack, and a debt is a product of two columns that is still to be
        supplied. ``choice`` has recorded the earlier debts.
        """
        match = choice.current
        assert match is not None and match.column is not None
        del self.matched[match.column]
        del self.due[choice.due_length :]
        self.used_slacks.remove(id(match.slack))
        for i, debt in choice.earlier_debts:
            self._set_debt(i, match.column, debt)
        choice.current = None

    def _abandon(self, choice: Choice) -> None:
        """Put ``due`` and ``ambiguous`` back as they were before a level whose matches failed.

        They list the columns that wait to be matched with a slack: at once, and after the forced
        ones.
        """
        self.due += reversed(choice.taken_from_due)
        del self.ambiguous[choice.ambiguous_length :]

    def _set_debt(self, debtor: int, creditor: int, amount: float) -> None:
        """Record that the slack of column ``debtor`` must still supply a product with ``creditor``.

        ``amount`` is that product's coefficient in the duality gap. Zero clears the record.
        """
        if amount:
            self.owed[debtor][creditor] = amount
        else:
            self.owed[debtor].pop(creditor, None)


def _is_bound(match: Match) -> bool:
    """Return whether a match's slack holds a single column, as that of a bound does."""
    return len(match.slack.expression.terms) == 1
