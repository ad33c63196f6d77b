"""Shows from the bounds, the rows and the pairs that an affine expression is never negative.

A *proof* lists limits of the model, with weights, whose slacks add up to the expression or to less.
If a multiplier later holds the expression at zero, the same weights pass it on to those limits.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.modelling.assembly import Assembly
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.postsolve import MultiplierSum
from pyomo_lpcc.modelling.settings import FORMS
from pyomo_lpcc.reductions.implied import Implied


class Slack(NamedTuple):
    """An expression that is never negative, with the proof of that.

    ``is_equality`` says that it is always zero, because it is the slack of an equality row.
    """

    expression: Polynomial
    proof: MultiplierSum
    is_equality: bool = False


class Signed(NamedTuple):
    """An expression of known sign, written as ``sign`` (1 or -1) times a nonnegative ``slack``."""

    sign: float
    slack: Slack


def is_close(u: float, v: float) -> bool:
    """Return whether the coefficient ``v`` differs from ``u`` by no more than rounding."""
    return abs(u - v) <= FORMS.coefficient_tolerance * abs(u)


class Signs:
    """Proves signs from the rows and pairs that an assembly has when this object is made."""

    def __init__(self, assembly: Assembly, clock: Clock) -> None:
        """Index the slack of every row's finite limits, and every side of a pair."""
        self._assembly = assembly
        self._clock = clock
        self._problem = assembly.constraints()
        self._width = assembly.width
        # The slacks, by the sorted tuple of their columns.
        self._by_columns: dict[tuple[int, ...], list[Slack]] = defaultdict(list)
        # Those tuples, by their first column.
        self._by_first_column: dict[int, set[tuple[int, ...]]] = defaultdict(set)
        for row in range(len(assembly.rows)):
            self._index_row(row)
        for kind, sides in (("left", assembly.left), ("right", assembly.right)):
            for pair in range(len(sides)):
                self._index(Slack(sides.row(pair), [(1.0, kind, pair)]))

    def _index_row(self, row: int) -> None:
        """Index the slack of each finite limit of one row."""
        terms = self._assembly.rows.row(row).terms
        lower = self._assembly.row_lower[row]
        upper = self._assembly.row_upper[row]
        if math.isfinite(lower):
            self._index(Slack(Polynomial(terms, -lower), [(1.0, "row", row)], lower == upper))
        if math.isfinite(upper):
            negated = {j: -k for j, k in terms.items()}
            self._index(Slack(Polynomial(negated, upper), [(-1.0, "row", row)], lower == upper))

    def _index(self, slack: Slack) -> None:
        """File a slack under its columns, unless it is a constant."""
        columns = tuple(sorted(slack.expression.terms))
        if columns:
            self._by_columns[columns].append(slack)
            self._by_first_column[columns[0]].add(columns)

    def _bound_slacks(self, columns: Iterable[int]) -> list[Slack]:
        """Return the slack of each finite bound of these columns."""
        slacks = []
        for j in columns:
            lower = self._assembly.lower[j]
            upper = self._assembly.upper[j]
            if math.isfinite(lower):
                slacks.append(Slack(Polynomial({j: 1.0}, -lower), [(1.0, "bound", j)]))
            if math.isfinite(upper):
                slacks.append(Slack(Polynomial({j: -1.0}, upper), [(-1.0, "bound", j)]))
        return slacks

    def slacks_within(self, columns: set[int]) -> list[Slack]:
        """Return the slacks of the bounds, rows and sides that hold no columns but these."""
        keys = [key for j in columns for key in self._by_first_column[j] if columns.issuperset(key)]
        slacks = self._bound_slacks(sorted(columns))
        for key in sorted(keys):
            slacks += self._by_columns[key]
        return slacks

    def all_slacks(self) -> list[Slack]:
        """Return the slack of every row, side and bound. An equality is listed with one sign."""
        slacks = []
        for group in self._by_columns.values():
            for slack in group:
                sign, _, _ = slack.proof[0]
                if sign > 0 or not slack.is_equality:
                    slacks.append(slack)
        return slacks + self._bound_slacks(range(self._width))

    def has_sign(self, index: int, direction: float) -> bool:
        """Return whether a bound or one row shows that ``direction`` times a column is >= 0."""
        if direction > 0 and self._assembly.lower[index] >= 0:
            return True
        if direction < 0 and self._assembly.upper[index] <= 0:
            return True
        return self.plain_proof(Polynomial({index: direction})) is not None

    def signed(self, affine: Polynomial, with_lp: bool = False) -> Signed | None:
        """Return ``affine`` as a sign times a slack, or None if no sign can be shown.

        The bounds and single rows are tried first, and then, if ``with_lp``, all rows together.
        """
        provers = [self.plain_proof]
        if with_lp:
            provers.append(self.lp_proof)
        for prove in provers:
            proof = prove(affine)
            if proof is not None:
                return Signed(1.0, Slack(affine, proof))
            negated = affine.times(-1.0)
            proof = prove(negated)
            if proof is not None:
                return Signed(-1.0, Slack(negated, proof))
        return None

    def plain_proof(self, affine: Polynomial) -> MultiplierSum | None:
        """Return a proof of ``affine >= 0`` from the bounds alone or from one row, or None."""
        terms = {j: k for j, k in affine.terms.items() if k}
        least, _ = self._assembly.interval(affine)
        if least >= 0:
            return [(k, "bound", j) for j, k in terms.items()]
        for slack in self._by_columns.get(tuple(sorted(terms)), []):
            known = slack.expression
            first = next(iter(terms))
            ratio = terms[first] / known.terms[first]
            is_parallel = all(is_close(k, ratio * known.terms[j]) for j, k in terms.items())
            spare = affine.constant - ratio * known.constant
            rounding = FORMS.coefficient_tolerance * abs(affine.constant)
            if ratio > 0 and is_parallel and spare >= -rounding:
                sign, kind, index = slack.proof[0]
                return [(ratio * sign, kind, index)]
        return None

    def lp_proof(self, affine: Polynomial) -> MultiplierSum | None:
        """Return a proof of ``affine >= 0`` from an LP over all the constraints, or None."""
        coefficients = np.zeros(self._width)
        coefficients[list(affine.terms)] = list(affine.terms.values())
        rounding = FORMS.coefficient_tolerance * abs(affine.constant)
        multipliers = self._implied.proof(coefficients, -affine.constant, rounding)
        if multipliers is None:
            return None
        proof: MultiplierSum = []
        for kind, values in vars(multipliers).items():
            proof += [(values[index], kind, int(index)) for index in np.flatnonzero(values)]
        return proof

    @cached_property
    def _implied(self) -> Implied:
        """Return the LP that proves inequalities, which is built when it is first needed."""
        return Implied(self._problem, self._clock)
