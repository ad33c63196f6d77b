"""Reads a strong-duality row that is spread over several constraints as pairs.

People often name the parts of a duality gap:

    cost == (2 + toll) * a + 8 * b,    value == 10 * u,    cost <= value.

No one of these is the gap. So this form starts from a quadratic constraint, and *substitutes* for
one of its columns: it takes off the multiple of another row that cancels that column. It goes on
until ``duality_row.py`` can match what is left. Then

    quadratic body - limit  =  sum of products of slacks  +  sum of multiples of other rows' slacks.

Only multiples that give all these terms one sign are used. The constraint therefore holds exactly
when every term is zero, and is replaced by pairs that say so. The other rows stay in the model, so
their columns may be used anywhere else.

Nothing marks the columns that are mere names, so the likeliest substitutions are tried first.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from pyomo_lpcc.clock import Clock, check_time
from pyomo_lpcc.modelling.assembly import Assembly
from pyomo_lpcc.modelling.forms.duality_row import STRICT_RULES, Match, SlackIndex, match_gap
from pyomo_lpcc.modelling.forms.form import Form, WrittenRow
from pyomo_lpcc.modelling.forms.products import ProductRecord, ProductSum
from pyomo_lpcc.modelling.forms.signs import Signs, Slack, is_close
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.postsolve import DualState
from pyomo_lpcc.modelling.settings import GAP


class Limit(NamedTuple):
    """A bound or one limit of a row, through which a column could be substituted.

    The slack of a quadratic row is multiplied out and has no proof. For such a row, ``quadratic``
    is the row, and ``direction`` is 1 for its lower limit and -1 for its upper.
    """

    slack: Slack
    quadratic: WrittenRow | None = None
    direction: float = 1.0


class Substitution(NamedTuple):
    """The step of taking off a multiple of a limit's slack, so as to cancel ``column``."""

    column: int
    limit: Limit


class Family(NamedTuple):
    """What substitutions have in common if they come from one indexed constraint."""

    other_rows: int = 0  # how many further rows hold the column
    is_free: bool = True  # whether the column has no bounds
    overlaps: bool = False  # whether the slack has other linear terms that the gap has too
    adds_constant: bool = False  # whether the slack has a constant that does not cancel the gap's
    is_equality: bool = True  # whether the limit is an equality
    is_bound: bool = False  # whether the limit holds no other column

    @property
    def penalty(self) -> float:
        """Return a cost for trying this kind of substitution, by which the search orders trials.

        It is least if the column looks like a mere name for an expression, as in ``cost == c'y``.
        """
        penalty = GAP.round_penalty + self.other_rows
        if not self.is_free:
            penalty += GAP.bounded_penalty
        if self.overlaps:
            penalty += GAP.overlap_penalty
        if self.adds_constant:
            penalty += GAP.constant_penalty
        return penalty


class Combination(NamedTuple):
    """A quadratic row's body less its limit, written as ``rest + sum(weight * slack)``.

    ``sign`` is 1 if the row keeps that from being positive, and -1 if from being negative.
    """

    row: WrittenRow
    sign: float
    rest: Polynomial  # multiplied out
    taken: tuple[tuple[float, Limit], ...]  # each weight, with the limit whose slack it multiplies

    def after(self, substitutions: list[Substitution]) -> Combination:
        """Return this combination with those of the substitutions made that are still possible.

        Each takes off ``rest`` the multiple of a limit's slack that cancels one column, and records
        it in ``taken``. One is skipped if its limit is used already or its multiple has the wrong
        sign.
        """
        rest = self.rest.times(1.0)
        taken = list(self.taken)
        used = {id(limit) for _, limit in taken}
        for column, limit in substitutions:
            weight = rest.terms[column] / limit.slack.expression.terms[column]
            if id(limit) in used or not self.allows(weight, limit):
                continue
            used.add(id(limit))
            taken.append((weight, limit))
            for key, coefficient in limit.slack.expression.terms.items():
                rest.terms[key] = _difference(rest.terms.get(key, 0.0), weight * coefficient)
            rest.constant = _difference(rest.constant, weight * limit.slack.expression.constant)
        rest.terms = {key: coefficient for key, coefficient in rest.terms.items() if coefficient}
        return Combination(self.row, self.sign, rest, tuple(taken))

    def allows(self, weight: float, limit: Limit) -> bool:
        """Return whether ``weight`` times the limit's slack has this combination's sign.

        The slack is the distance from the limit, so it is >= 0. An equality's is zero, and allows
        any nonzero weight.
        """
        if limit.slack.is_equality:
            return weight != 0
        return weight * self.sign > 0


class Trial(NamedTuple):
    """A combination that waits to be tried: ``parent`` after the ``substitutions``."""

    penalty: float
    serial: int  # among equal penalties, the oldest trial comes first
    parent: Combination
    substitutions: list[Substitution]
    retries: int  # how often its matching has been cut short


def _difference(u: float, v: float) -> float:
    """Return ``u - v``, or exactly zero if they differ only by rounding."""
    if is_close(u, v):
        return 0.0
    return u - v


class DefinedGaps(Form):
    """Quadratic constraints that make a duality gap together with other rows."""

    def read_quadratic_row(self, row: WrittenRow) -> bool:
        """Return whether the row was replaced by pairs, as part of a duality gap."""
        return row in self._replaced_rows

    @cached_property
    def _replaced_rows(self) -> set[WrittenRow]:
        """Search from all the quadratic rows at once, and return those that were replaced.

        The search looks for rows that become a duality gap once other rows are substituted in them.
        It replaces each by pairs, which it adds to the assembly.
        """
        # The search is costly, and a model with a nonlinear term takes that route anyway.
        if len(self.reading.lifting.terms):
            return set()
        search = CombinationSearch(self.reading.quadratic_rows, self.assembly, self.reading.clock)
        search.run()
        return search.replaced


class CombinationSearch:
    """Tries combinations of rows as duality gaps, and replaces each that it finds by pairs."""

    def __init__(self, rows: list[WrittenRow], assembly: Assembly, clock: Clock) -> None:
        """Index the assembly's limits, and those of the quadratic ``rows``, which it lacks.

        A limit is a bound, row or side, written as an expression that is >= 0. The search subtracts
        multiples of these from a quadratic row, to see whether a duality gap is left.
        """
        self._assembly = assembly
        self._index = SlackIndex(Signs(assembly, clock))
        limits = _without_loose_ends(_all_limits(self._index.slacks, rows))
        self._limits_with = _by_column(limits)
        self._rows = [limit.quadratic for limit in limits if limit.quadratic is not None]
        # The quadratic rows that have been replaced by pairs.
        self.replaced: set[WrittenRow] = set()
        # A heap, with the trial of least penalty on top.
        self._queue: list[Trial] = []
        self._serials = itertools.count()

    def run(self) -> None:
        """Look for quadratic rows that, with other rows substituted, are duality gaps.

        Each one found is replaced by pairs. The trials of least penalty, the likeliest, come first.
        The search ends when it has used its allowance of looks, its unit of work, since the last
        success.
        """
        for row in self._rows:
            for start in _starting_points(row):
                self._enqueue(penalty=0.0, parent=start, substitutions=[])
        allowance = GAP.base_looks + GAP.looks_per_limit * len(self._index.slacks)
        most_looks = allowance
        seen = set()
        while self._queue and self._index.looks <= most_looks:
            check_time()
            trial = heapq.heappop(self._queue)
            if not self._is_available(trial.parent):
                continue
            combination = trial.parent.after(trial.substitutions)
            self._index.looks += len(combination.rest.terms)
            limits = frozenset(id(limit) for _, limit in combination.taken)
            key = (combination.row, combination.sign, limits, trial.retries)
            if key in seen or not self._is_available(combination):
                continue
            seen.add(key)
            if self._replace_if_gap(combination, trial):
                most_looks = self._index.looks + allowance
            elif trial.retries == 0:
                for penalty, substitutions in self._next_steps(combination):
                    self._enqueue(trial.penalty + penalty, combination, substitutions)

    def _enqueue(
        self,
        penalty: float,
        parent: Combination,
        substitutions: list[Substitution],
        retries: int = 0,
    ) -> None:
        """Put a trial in the queue, unless its penalty makes it too unlikely.

        The trial is ``parent`` after the ``substitutions``. ``retries`` counts its earlier tries
        that were cut short.
        """
        if penalty <= GAP.most_penalty:
            trial = Trial(penalty, next(self._serials), parent, substitutions, retries)
            heapq.heappush(self._queue, trial)

    def _is_available(self, combination: Combination) -> bool:
        """Return whether a combination's row may still be dropped, and its other rows remain.

        A combination is a quadratic row less multiples of other rows. A row that has been replaced
        by pairs is gone.
        """
        if combination.row in self.replaced or combination.row.must_stay:
            return False
        return not any(limit.quadratic in self.replaced for _, limit in combination.taken)

    def _replace_if_gap(self, combination: Combination, trial: Trial) -> bool:
        """Replace a quadratic row by pairs if it makes a duality gap, and return whether it does.

        ``combination`` is the row less multiples of other rows, and ``trial`` is its entry from the
        queue. Most combinations are wrong, and to show that can take long. So the matching is cut
        short, and if it was still undecided, the combination is queued again with more time.
        """
        # A row alone has been tried already, by ProductPairs.
        if not combination.taken:
            return False
        taken = [limit.slack for _, limit in combination.taken]
        looks = GAP.looks_per_term * len(combination.rest.terms) * GAP.retry_growth**trial.retries
        most_looks = self._index.looks + looks
        matches = match_gap(
            combination.rest, self._index, [combination.sign], STRICT_RULES, most_looks, taken
        )
        if matches:
            self._replace(combination, matches)
            return True
        if self._index.looks > most_looks:
            self._enqueue(
                trial.penalty + GAP.retry_penalty,
                combination,
                substitutions=[],
                retries=trial.retries + 1,
            )
        return False

    def _next_steps(self, combination: Combination) -> Iterator[tuple[float, list[Substitution]]]:
        """Yield (penalty, substitutions) for each way to cancel more columns of ``combination``.

        A lower penalty is tried sooner. A family of like substitutions is made all at once, since
        many followers may each have a named cost. Its first few members are also tried singly.
        """
        families = self._families(combination)
        least_penalty = min((family.penalty for family in families), default=0.0)
        for family, members in families.items():
            penalty = family.penalty
            if penalty > least_penalty:
                penalty += GAP.detour_penalty
            yield penalty, members
            if len(members) > 1:
                for member in members[: GAP.most_single_substitutions]:
                    yield penalty + GAP.single_penalty, [member]

    def _families(self, combination: Combination) -> dict[Family, list[Substitution]]:
        """Return the ways to cancel a column of ``combination`` by an unused bound or row.

        They are grouped by family, that is, by the traits that set their penalty. A column that is
        in a product cannot be a mere name for an expression, and is never substituted.
        """
        rest = combination.rest
        in_products = {j for key in rest.terms if isinstance(key, tuple) for j in key}
        used = {id(limit) for _, limit in combination.taken}
        families = defaultdict(list)
        for column, coefficient in rest.terms.items():
            if isinstance(column, tuple) or column in in_products:
                continue
            limits = [
                limit
                for limit in self._limits_with[column]
                if id(limit) not in used and limit.quadratic is not combination.row
            ]
            self._index.looks += len(limits)
            row_count = sum(1 for limit in limits if len(limit.slack.expression.terms) > 1)
            is_free = row_count == len(limits)
            for limit in limits:
                weight = coefficient / limit.slack.expression.terms[column]
                if combination.allows(weight, limit):
                    family = _family(rest, column, weight, limit.slack, row_count, is_free)
                    families[family].append(Substitution(column, limit))
        return families

    def _replace(self, combination: Combination, matches: list[Match]) -> None:
        """Replace a quadratic row that is a duality gap by pairs that make each of its terms zero.

        The terms are the multiples of other rows that ``combination`` took off it, and the
        ``matches``, each a weight times a column times a slack, which add up to the rest.
        """
        record = DefinedGapRecord(combination.row.constraint, sign=combination.sign)
        for weight, limit in combination.taken:
            other = limit.quadratic
            if other is None:
                matches.append(Match(column=None, weight=weight, slack=limit.slack))
                continue
            # Its slack must be zero, and a later form or the nonlinear route has to see to that.
            other.must_stay = True
            if limit.direction > 0:
                other.upper = other.lower
            else:
                other.lower = other.upper
            record.quadratic_limits.append((weight, limit))
        total = ProductSum.of_matches(matches, self._index.signs)
        record.equalities += total.equalities
        for product in total.products:
            record.add_pair(product, self._assembly)
        self._assembly.postsolve.append(record)
        self.replaced.add(combination.row)


def _all_limits(slacks: list[Slack], rows: list[WrittenRow]) -> list[Limit]:
    """Return a ``Limit`` for each linear slack, and for each quadratic row that is no range.

    A slack is the distance of a bound, row or side from its limit.
    """
    limits = [Limit(slack) for slack in slacks]
    for row in rows:
        quadratic_limit = _quadratic_limit(row)
        if quadratic_limit is not None:
            limits.append(quadratic_limit)
    return limits


def _by_column(limits: list[Limit]) -> dict[int, list[Limit]]:
    """Return, for each column, the limits that have a linear term in it."""
    by_column = defaultdict(list)
    for limit in limits:
        for key in limit.slack.expression.terms:
            if not isinstance(key, tuple):
                by_column[key].append(limit)
    return by_column


def _without_loose_ends(limits: list[Limit]) -> list[Limit]:
    """Return the limits without the rows that only work out a figure to report.

    Such a row has a column that is in no other row or bound. Nothing could cancel that column, so
    the row is no part of a gap. Removing it may expose another such row.
    """
    by_column = _by_column(limits)
    counts = {column: len(holders) for column, holders in by_column.items()}
    loose_columns = [column for column, count in counts.items() if count == 1]
    removed = set()
    while loose_columns:
        for limit in by_column[loose_columns.pop()]:
            if id(limit) in removed:
                continue
            removed.add(id(limit))
            for column in counts.keys() & limit.slack.expression.terms.keys():
                counts[column] -= 1
                if counts[column] == 1:
                    loose_columns.append(column)
    return [limit for limit in limits if id(limit) not in removed]


def _less_limit(row: WrittenRow, limit: float) -> Polynomial:
    """Return a row's body less ``limit``, multiplied out."""
    return row.body.minus(Polynomial(constant=limit)).multiplied_out()


def _starting_points(row: WrittenRow) -> list[Combination]:
    """Return the row alone as a combination, once for each limit that could hold a gap at zero.

    A range has none, since its other limit would be lost with the row. A combination is the row's
    body less a limit, with the sign that it must not have, and with no other row taken off it yet.
    """
    is_equality = row.lower == row.upper
    starts = []
    if math.isfinite(row.upper) and (is_equality or math.isinf(row.lower)):
        starts.append(Combination(row, sign=1.0, rest=_less_limit(row, row.upper), taken=()))
    if math.isfinite(row.lower) and (is_equality or math.isinf(row.upper)):
        starts.append(Combination(row, sign=-1.0, rest=_less_limit(row, row.lower), taken=()))
    return starts


def _quadratic_limit(row: WrittenRow) -> Limit | None:
    """Return the limit of a quadratic row that is an equality or one-sided, and else None.

    It holds the row's slack, the distance of its body from that limit, multiplied out.
    """
    if row.lower == row.upper:
        return Limit(
            Slack(_less_limit(row, row.lower), proof=[], is_equality=True),
            quadratic=row,
            direction=1.0,
        )
    if math.isfinite(row.lower) and math.isinf(row.upper):
        return Limit(Slack(_less_limit(row, row.lower), proof=[]), quadratic=row, direction=1.0)
    if math.isfinite(row.upper) and math.isinf(row.lower):
        return Limit(
            Slack(_less_limit(row, row.upper).times(-1.0), proof=[]), quadratic=row, direction=-1.0
        )
    return None


def _family(
    rest: Polynomial, column: int, weight: float, slack: Slack, row_count: int, is_free: bool
) -> Family:
    """Return the traits of taking ``weight * slack`` off ``rest`` to cancel ``column``.

    ``row_count`` is the number of unused rows that hold the column, and ``is_free`` says that it
    has no bounds. The traits say how likely the column is to be a mere name for an expression.
    """
    if is_free and row_count == 1:
        # This is as sure a sign of a name as there is, whatever else the row holds.
        return Family()
    expression = slack.expression
    is_bound = len(expression.terms) == 1
    other_rows = row_count if is_bound else row_count - 1
    overlaps = any(
        key != column and not isinstance(key, tuple) and key in rest.terms
        for key in expression.terms
    )
    leaves_constant = not is_close(rest.constant, weight * expression.constant)
    return Family(
        other_rows=min(other_rows, GAP.most_rows_penalised),
        is_free=is_free,
        overlaps=overlaps,
        adds_constant=expression.constant != 0 and leaves_constant,
        is_equality=slack.is_equality,
        is_bound=is_bound,
    )


@dataclass
class DefinedGapRecord(ProductRecord):
    """A constraint that was replaced by pairs, and whose body also sums other quadratic rows.

    Beside the terms of a ``ProductRecord``, the body has each weight in ``quadratic_limits`` times
    that limit's slack. ``sign`` is the sign that all the terms have.
    """

    sign: float = 1.0
    quadratic_limits: list[tuple[float, Limit]] = field(default_factory=list)

    def dual(self, state: DualState) -> float:
        """Return the replaced constraint's dual, and take its share off the other multipliers.

        It is the dual of least size that leaves a multiplier >= 0 to every side of the new pairs,
        and to every quadratic inequality that is summed in the constraint's body.
        """
        of_rows = state.multipliers.row
        needed = self.needed_dual(state)
        for weight, limit in self.quadratic_limits:
            assert limit.quadratic is not None
            if not limit.slack.is_equality:
                of_slack = limit.direction * float(of_rows[limit.quadratic.index])
                needed = min(needed, of_slack / abs(weight))
        dual = self.sign * needed
        self.take_off(dual, state)
        for weight, limit in self.quadratic_limits:
            assert limit.quadratic is not None
            of_rows[limit.quadratic.index] -= dual * weight * limit.direction
        return float(dual)
