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
from typing import TYPE_CHECKING, NamedTuple

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.modelling.forms.duality_row import STRICT_RULES, Match, SlackIndex, match_gap
from pyomo_lpcc.modelling.forms.form import Form, WrittenRow
from pyomo_lpcc.modelling.forms.products import ProductRecord, ProductSum
from pyomo_lpcc.modelling.forms.signs import Signs, Slack, is_close
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.postsolve import DualState
from pyomo_lpcc.modelling.settings import GAP

if TYPE_CHECKING:
    from pyomo_lpcc.modelling.reading import Reading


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

    other_rows: int  # how many further rows hold the column
    overlaps: bool  # whether the slack has other linear terms that the gap has too
    adds_constant: bool  # whether the gap has a constant afterwards, and the slack has one
    is_equality: bool
    is_bound: bool

    @property
    def penalty(self) -> float:
        """Return how unlikely it is that such a substitution only spells out a name."""
        penalty = GAP.round_penalty + self.other_rows
        if self.overlaps:
            penalty += GAP.overlap_penalty
        if self.adds_constant:
            penalty += GAP.constant_penalty
        return penalty


class Combination(NamedTuple):
    """A quadratic row's body less its limit, written as ``rest + sum(weight * slack)``.

    ``sign`` is 1 if the row keeps that from being positive, and -1 if from being negative.
    """

    sign: float
    rest: Polynomial  # multiplied out
    taken: tuple[tuple[float, Limit], ...]  # each weight, with the limit whose slack it multiplies

    def after(self, substitutions: list[Substitution]) -> Combination:
        """Return this combination with those of the substitutions made that are still possible."""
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
        return Combination(self.sign, rest, tuple(taken))

    def allows(self, weight: float, limit: Limit) -> bool:
        """Return whether ``weight`` times the limit's slack has this combination's sign."""
        if limit.slack.is_equality:
            return weight != 0
        return weight * self.sign > 0


def _difference(u: float, v: float) -> float:
    """Return ``u - v``, or exactly zero if they differ only by rounding."""
    if is_close(u, v):
        return 0.0
    return u - v


class DefinedGaps(Form):
    """Quadratic constraints that make a duality gap together with other rows."""

    def __init__(self, reading: Reading) -> None:
        """Start with no row replaced."""
        super().__init__(reading)
        # The quadratic rows that this form has replaced by pairs, and that so have no dual to give.
        self._replaced: set[WrittenRow] = set()

    def read_quadratic_row(self, row: WrittenRow) -> bool:
        """Replace the row by pairs if it is part of a duality gap, and return whether it is."""
        if row.must_stay or self._index.looks > self._most_looks:
            return False
        combinations = self._combinations(row)
        for combination in itertools.islice(combinations, GAP.most_combinations):
            check_time()
            matches = match_gap(
                combination.rest, self._index, [combination.sign], STRICT_RULES, self._most_looks
            )
            if matches:
                self._replace(row, combination, matches)
                return True
        return False

    def _combinations(self, row: WrittenRow) -> Iterator[Combination]:
        """Yield combinations of the row with other limits, those of least summed penalty first."""
        # Each entry is (penalty, serial number, combination, substitutions yet to be made in it).
        queue: list[tuple[float, int, Combination, list[Substitution]]] = []
        serial = itertools.count()
        for start in _starting_points(row):
            queue.append((0.0, next(serial), start, []))
        seen = set()
        while queue and self._index.looks <= self._most_looks:
            penalty, _, parent, substitutions = heapq.heappop(queue)
            combination = parent.after(substitutions)
            key = (combination.sign, frozenset(id(limit) for _, limit in combination.taken))
            if key in seen:
                continue
            seen.add(key)
            # The row alone has been tried by ProductPairs.
            if combination.taken:
                yield combination
            for extra, step in self._next_steps(row, combination):
                heapq.heappush(queue, (penalty + extra, next(serial), combination, step))

    def _next_steps(
        self, row: WrittenRow, combination: Combination
    ) -> Iterator[tuple[float, list[Substitution]]]:
        """Yield the sets of substitutions to try next, each after its penalty.

        A family is substituted all at once, since many followers may each have a named cost. Its
        first few members are also tried singly.
        """
        for family, members in self._families(row, combination).items():
            yield family.penalty, members
            if len(members) > 1:
                for member in members[: GAP.most_single_substitutions]:
                    yield family.penalty + GAP.single_penalty, [member]

    def _families(
        self, row: WrittenRow, combination: Combination
    ) -> dict[Family, list[Substitution]]:
        """Return every substitution that is possible in a combination that began with ``row``.

        A column that is in a product cannot be a mere name, and is never substituted.
        """
        rest = combination.rest
        in_products = {j for key in rest.terms if isinstance(key, tuple) for j in key}
        used = {id(limit) for _, limit in combination.taken}
        unavailable = self._replaced | {row}
        families = defaultdict(list)
        for column, coefficient in rest.terms.items():
            if isinstance(column, tuple) or column in in_products:
                continue
            limits = [
                limit
                for limit in self._limits_with[column]
                if id(limit) not in used and limit.quadratic not in unavailable
            ]
            self._index.looks += 1 + len(limits)
            row_count = sum(1 for limit in limits if len(limit.slack.expression.terms) > 1)
            for limit in limits:
                weight = coefficient / limit.slack.expression.terms[column]
                if combination.allows(weight, limit):
                    family = _family(rest, column, weight, limit.slack, row_count)
                    families[family].append(Substitution(column, limit))
        return families

    def _replace(self, row: WrittenRow, combination: Combination, matches: list[Match]) -> None:
        """Replace ``row`` by what makes each term zero, where ``matches`` add up to the rest."""
        record = DefinedGapRecord(row.constraint, sign=combination.sign)
        for weight, limit in combination.taken:
            other = limit.quadratic
            if other is None:
                matches.append(Match(None, weight, limit.slack))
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
            record.add_pair(product, self.assembly)
        self.assembly.postsolve.append(record)
        self._replaced.add(row)

    @cached_property
    def _index(self) -> SlackIndex:
        """Return the model's linear slacks, which are indexed when the first row is offered."""
        return SlackIndex(Signs(self.assembly, self.reading.clock))

    @cached_property
    def _most_looks(self) -> int:
        """Return how many slacks this form may look at in all, before it gives up on the model."""
        return GAP.base_looks + GAP.looks_per_limit * len(self._index.slacks)

    @cached_property
    def _limits_with(self) -> dict[int, list[Limit]]:
        """Return, for each column, the bounds and the limits of rows with a linear term in it."""
        limits = [Limit(slack) for slack in self._index.slacks]
        for row in self.reading.quadratic_rows:
            quadratic_limit = _quadratic_limit(row)
            if quadratic_limit is not None:
                limits.append(quadratic_limit)
        by_column = defaultdict(list)
        for limit in limits:
            for key in limit.slack.expression.terms:
                if not isinstance(key, tuple):
                    by_column[key].append(limit)
        return by_column


def _less_limit(row: WrittenRow, limit: float) -> Polynomial:
    """Return a row's body less ``limit``, multiplied out."""
    return row.body.minus(Polynomial(None, limit)).multiplied_out()


def _starting_points(row: WrittenRow) -> list[Combination]:
    """Return the row alone as a combination, once for each limit that could hold a gap at zero.

    A range has none, since its other limit would be lost with the row.
    """
    is_equality = row.lower == row.upper
    starts = []
    if math.isfinite(row.upper) and (is_equality or math.isinf(row.lower)):
        starts.append(Combination(1.0, _less_limit(row, row.upper), ()))
    if math.isfinite(row.lower) and (is_equality or math.isinf(row.upper)):
        starts.append(Combination(-1.0, _less_limit(row, row.lower), ()))
    return starts


def _quadratic_limit(row: WrittenRow) -> Limit | None:
    """Return the limit of a quadratic row that is an equality or one-sided, and else None."""
    if row.lower == row.upper:
        return Limit(Slack(_less_limit(row, row.lower), [], is_equality=True), row, 1.0)
    if math.isfinite(row.lower) and math.isinf(row.upper):
        return Limit(Slack(_less_limit(row, row.lower), []), row, 1.0)
    if math.isfinite(row.upper) and math.isinf(row.lower):
        return Limit(Slack(_less_limit(row, row.upper).times(-1.0), []), row, -1.0)
    return None


def _family(rest: Polynomial, column: int, weight: float, slack: Slack, row_count: int) -> Family:
    """Describe the substitution that takes ``weight * slack`` off ``rest`` to cancel ``column``.

    ``row_count`` is the number of unused rows that hold the column, not counting its bounds.
    """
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
        """Return the dual of least size that leaves every side and limit a multiplier >= 0."""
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
