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
from pyomo_lpcc.modelling.postsolve import (
    MultiplierSum,
    bound_multiplier,
    left_multiplier,
    right_multiplier,
    row_multiplier,
)
from pyomo_lpcc.modelling.settings import FORMS
from pyomo_lpcc.reductions.implied import Implied


class Slack(NamedTuple):
    """An expression that is never negative, such as a row's distance from one of its limits.

    ``proof`` names the multipliers of the bounds, rows and sides that show this, with their
    weights. ``is_equality`` says that it is always zero, since it comes from an equality row.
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
        """Index the expressions known to be >= 0: each row's distance to a limit, and each side."""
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
        for multiplier, sides in (
            (left_multiplier, assembly.left),
            (right_multiplier, assembly.right),
        ):
            for pair in range(len(sides)):
                self._index(Slack(sides.row(pair), proof=[multiplier(pair)]))

    def _index_row(self, row: int) -> None:
        """Index ``body - lower`` and ``upper - body`` for one row, where those limits are finite.

        Each has as its proof the row's multiplier, with the sign that the body has in it.
        """
        terms = self._assembly.rows.row(row).terms
        lower = self._assembly.row_lower[row]
        upper = self._assembly.row_upper[row]
        is_equality = lower == upper
        if math.isfinite(lower):
            proof = [row_multiplier(row, weight=1.0)]
            self._index(Slack(Polynomial(terms, -lower), proof, is_equality))
        if math.isfinite(upper):
            negated = {j: -k for j, k in terms.items()}
            proof = [row_multiplier(row, weight=-1.0)]
            self._index(Slack(Polynomial(negated, upper), proof, is_equality))

    def _index(self, slack: Slack) -> None:
        """File a nonnegative expression under the columns in it, unless it is a constant."""
        columns = tuple(sorted(slack.expression.terms))
        if columns:
            self._by_columns[columns].append(slack)
            self._by_first_column[columns[0]].add(columns)

    def _bound_slacks(self, columns: Iterable[int]) -> list[Slack]:
        """Return ``z[j] - lower`` and ``upper - z[j]`` for each finite bound of these columns.

        Each comes with its proof of being nonnegative: the multiplier of that column's bounds, with
        the weight 1 for a lower bound and -1 for an upper one.
        """
        slacks = []
        for j in columns:
            lower = self._assembly.lower[j]
            upper = self._assembly.upper[j]
            if math.isfinite(lower):
                above_lower = Polynomial({j: 1.0}, constant=-lower)
                slacks.append(Slack(above_lower, proof=[bound_multiplier(j, weight=1.0)]))
            if math.isfinite(upper):
                below_upper = Polynomial({j: -1.0}, constant=upper)
                slacks.append(Slack(below_upper, proof=[bound_multiplier(j, weight=-1.0)]))
        return slacks

    def slacks_within(self, columns: set[int]) -> list[Slack]:
        """Return the slacks of the bounds, rows and sides that hold no columns but these.

        A slack is a nonnegative expression: the distance from a limit, or a pair's side.
        """
        keys = [key for j in columns for key in self._by_first_column[j] if columns.issuperset(key)]
        slacks = self._bound_slacks(sorted(columns))
        for key in sorted(keys):
            slacks += self._by_columns[key]
        return slacks

    def all_slacks(self) -> list[Slack]:
        """Return the slack of every row, side and bound. An equality is listed with one sign.

        A slack is a nonnegative expression: the distance from a limit, or a pair's side. The weight
        in its proof is 1 for a lower limit and -1 for an upper one.
        """
        slacks = []
        for group in self._by_columns.values():
            for slack in group:
                sign, _, _ = slack.proof[0]
                if sign > 0 or not slack.is_equality:
                    slacks.append(slack)
        return slacks + self._bound_slacks(range(self._width))

    def has_sign(self, index: int, direction: float) -> bool:
        """Return whether a bound or one row shows that ``direction * z[index] >= 0``."""
        if direction > 0 and self._assembly.lower[index] >= 0:
            return True
        if direction < 0 and self._assembly.upper[index] <= 0:
            return True
        return self.plain_proof(Polynomial({index: direction})) is not None

    def signed(self, affine: Polynomial, with_lp: bool = False) -> Signed | None:
        """Return ``affine`` as 1 or -1 times an expression proved >= 0, or None if none is.

        The bounds and single rows are tried first, and then, if ``with_lp``, all rows together. The
        result holds that sign, and the nonnegative expression with the limits that prove it so.
        """
        provers = [self.plain_proof]
        if with_lp:
            provers.append(self.lp_proof)
        for prove in provers:
            proof = prove(affine)
            if proof is not None:
                return Signed(sign=1.0, slack=Slack(affine, proof))
            negated = affine.times(-1.0)
            proof = prove(negated)
            if proof is not None:
                return Signed(sign=-1.0, slack=Slack(negated, proof))
        return None

    def plain_proof(self, affine: Polynomial) -> MultiplierSum | None:
        """Show cheaply that ``affine >= 0`` at every feasible point, and return the proof, or None.

        It holds if the least value of ``affine`` within the variables' bounds is >= 0. It also
        holds if ``affine`` is a positive multiple of one known slack, plus a constant >= 0. A slack
        is a row's distance from a limit, or a pair's side. None means only that neither test
        succeeds.

        The proof lists (weight, kind, index) for each limit used. The kind is "bound", "row",
        "left" or "right", and the index is that of the column, row or pair. A weight is positive
        for a lower limit and negative for an upper one. Postsolve uses the weights to pass a
        multiplier of ``affine >= 0`` on to those limits.
        """
        terms = {j: k for j, k in affine.terms.items() if k}
        least, _ = self._assembly.interval(affine)
        if least >= 0:
            return [bound_multiplier(j, weight=k) for j, k in terms.items()]
        for slack in self._by_columns.get(tuple(sorted(terms)), []):
            known = slack.expression
            first = next(iter(terms))
            ratio = terms[first] / known.terms[first]
            is_parallel = all(is_close(k, ratio * known.terms[j]) for j, k in terms.items())
            spare = affine.constant - ratio * known.constant
            rounding = FORMS.coefficient_tolerance * abs(affine.constant)
            if ratio > 0 and is_parallel and spare >= -rounding:
                sign, kind, index = slack.proof[0]
                return [(ratio * sign, kind, index)]  # the known slack's proof, rescaled
        return None

    def lp_proof(self, affine: Polynomial) -> MultiplierSum | None:
        """Return a proof of ``affine >= 0`` from an LP over all the constraints, or None.

        A proof lists (weight, kind, index) for the bounds, rows and sides whose weighted distances
        from their limits add up to at most ``affine``. The weights are the LP's multipliers. The
        kind is "bound", "row", "left" or "right", and a negative weight means an upper limit.
        """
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
