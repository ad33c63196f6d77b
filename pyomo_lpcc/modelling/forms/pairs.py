"""Reads every spelling of Pyomo's ``Complementarity`` as pairs ``0 <= a ⊥ b >= 0`` and equalities.

The two arguments of ``complements`` may be, in either order:

- two inequalities, whose slacks are the sides of one pair;
- a range ``l <= e <= u`` and a bare expression f, where f >= 0 at l, f <= 0 at u and f = 0 between;
- an equality and anything else, where by Pyomo's rule only the equality holds.
"""

from __future__ import annotations

import logging
import math
import sys
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.mpec.complementarity import ComplementarityData

from pyomo_lpcc.modelling.assembly import Derived
from pyomo_lpcc.modelling.components import label, not_a_number
from pyomo_lpcc.modelling.forms.form import Form
from pyomo_lpcc.modelling.polynomial import Polynomial, column
from pyomo_lpcc.modelling.postsolve import (
    MultiplierSum,
    left_multiplier,
    right_multiplier,
    row_multiplier,
)
from pyomo_lpcc.modelling.refusals import Refusal
from pyomo_lpcc.problem import INFINITE_BOUND
from pyomo_lpcc.report.text import encodable

if TYPE_CHECKING:
    from pyomo_lpcc.modelling.reading import Reading

logger = logging.getLogger("pyomo.lpcc")
MALFORMED = "Malformed pairs"
# What an argument can be if it states a condition, and is not a bare expression.
CONDITIONS = (EqualityExpression, InequalityExpression, RangedExpression, tuple, bool, np.bool_)
# One argument of ``complements``: a relation, a tuple, an expression, a number or a bool.
WrittenArgument = Any
# The multipliers that make up the duals of a Complementarity's first and second argument.
ArgumentDuals = tuple[MultiplierSum, MultiplierSum]


class Argument(NamedTuple):
    """One argument of ``complements``, over the assembly's columns.

    A condition has a slack for each of its finite limits. An expression with no limits is ``bare``.
    """

    above_lower: Polynomial | None = None
    below_upper: Polynomial | None = None
    bare: Polynomial | None = None
    is_range: bool = False

    @property
    def slacks(self) -> list[Polynomial]:
        """Return the argument's distance from each of its finite limits."""
        return [slack for slack in (self.above_lower, self.below_upper) if slack is not None]


class DeclaredPairs(Form):
    """The model's ``Complementarity`` components."""

    def __init__(self, reading: Reading) -> None:
        """Start with no warnings given."""
        super().__init__(reading)
        # The ids of the components, indexed or not, that have been warned about.
        self._warned: set[int] = set()

    def read_components(self) -> None:
        """Add each Complementarity, and record how to get the duals of its arguments."""
        recorded = self.reading.pair_multipliers
        self.reading.for_each(
            self.reading.parts.pairs, lambda pair: recorded.append((pair, self.add(pair)))
        )

    def add(self, pair: ComplementarityData) -> ArgumentDuals:
        """Add one Complementarity, and return the multipliers that give its arguments' duals.

        The result has a weighted sum of multipliers for each of the two arguments of
        ``complements``. An empty sum is a dual of zero.
        """
        written_first = _without_names(pair._args[0])
        written_second = _without_names(pair._args[1])
        if isinstance(written_first, EqualityExpression):
            return self._add_equality(pair, written_first, written_second), []
        if isinstance(written_second, EqualityExpression):
            return [], self._add_equality(pair, written_second, written_first)

        first = self._argument(pair, written_first)
        second = self._argument(pair, written_second)
        first_slacks = first.slacks
        second_slacks = second.slacks
        if len(first_slacks) == 1 and len(second_slacks) == 1:
            index = self.assembly.add_pair(first_slacks[0], second_slacks[0], pair)
            return [left_multiplier(index)], [right_multiplier(index)]
        if first.is_range and second.bare is not None:
            return self._add_range(pair, first, second.bare)
        if second.is_range and first.bare is not None:
            range_dual, bare_dual = self._add_range(pair, second, first.bare)
            return bare_dual, range_dual
        raise Refusal(
            f"{label(pair)} has {len(first_slacks + second_slacks)} finite bounds, and needs "
            "exactly two: complements(a >= 0, b >= 0), or complements(inequality(l, x, u), f) "
            "with a bare f.",
            MALFORMED,
        )

    def _add_equality(
        self, pair: ComplementarityData, equality: EqualityExpression, other: WrittenArgument
    ) -> MultiplierSum:
        """Add an equality as a row, and return its multiplier as a sum. ``other`` is dropped.

        If the other argument is a condition, warn once for each component.
        """
        component = id(pair.parent_component())
        if isinstance(other, CONDITIONS) and component not in self._warned:
            self._warned.add(component)
            logger.warning(
                "%s sets an equality against another condition. By Pyomo's rule only the equality "
                "holds, and the other side is dropped. To enforce that, add it as a Constraint.",
                encodable(label(pair), sys.stdout),
            )
        left = self._finite_affine(pair, equality.args[0])
        right = self._finite_affine(pair, equality.args[1])
        return [row_multiplier(self.assembly.add_row(left.minus(right), pair))]

    def _add_range(
        self, pair: ComplementarityData, limits: Argument, bare: Polynomial
    ) -> ArgumentDuals:
        """Make ``bare`` nonnegative at the lower limit, nonpositive at the upper, and else zero.

        Return the multipliers that give the duals of the range and of the bare expression.
        ``limits`` holds the range's distances from its finite limits, and ``bare`` is the other
        argument of ``pair``, which has no limits. This adds a pair for each finite limit, or the
        row ``bare == 0`` if there is none.
        """
        assembly = self.assembly
        above_lower = limits.above_lower
        below_upper = limits.below_upper
        if above_lower is not None and below_upper is not None:
            # A new column d >= 0 makes up for the negative part of the bare expression:
            # above_lower ⊥ bare + d, and below_upper ⊥ d.
            index = assembly.add_column(
                Derived(pair), low=0.0, definition=lambda z: max(0, -bare.at(z))
            )
            deficit = column(index)
            at_lower = assembly.add_pair(above_lower, bare.minus(deficit.times(-1.0)), pair)
            at_upper = assembly.add_pair(below_upper, deficit, pair)
            range_dual = [left_multiplier(at_lower), left_multiplier(at_upper, weight=-1.0)]
            return range_dual, [right_multiplier(at_lower)]
        if above_lower is not None:
            at_lower = assembly.add_pair(above_lower, bare, pair)
            return [left_multiplier(at_lower)], [right_multiplier(at_lower)]
        if below_upper is not None:
            at_upper = assembly.add_pair(below_upper, bare.times(-1.0), pair)
            range_dual = [left_multiplier(at_upper, weight=-1.0)]
            return range_dual, [right_multiplier(at_upper, weight=-1.0)]
        return [], [row_multiplier(assembly.add_row(bare, pair))]

    def _argument(self, pair: ComplementarityData, written: WrittenArgument) -> Argument:
        """Read an argument that is an inequality, a range or a bare expression.

        The result holds its distance from each finite limit, or else the bare expression.
        ``written`` is the argument as Pyomo holds it, and ``pair`` is named in any refusal.
        """
        if isinstance(written, InequalityExpression) and not written.strict:
            lesser, greater = written.args
            if lesser.__class__ in (int, float) and lesser == 0:
                # This is by far the most common case, and needs no subtraction.
                return Argument(above_lower=_finite_slack(pair, self._affine(pair, greater)))
            lesser = self._affine(pair, lesser)
            greater = self._affine(pair, greater)
            return Argument(above_lower=_finite_slack(pair, greater.minus(lesser)))
        if np.any(getattr(written, "strict", False)):
            raise Refusal(
                f"{label(pair)} has a strict inequality. Write it with <= or >=.", MALFORMED
            )
        if isinstance(written, (bool, np.bool_)):
            raise Refusal(
                f"{label(pair)} has a side that Python already reduced to the bool {written}, "
                "so its slack is lost. Declare that side's parameters with mutable=True, "
                "or return Complementarity.Skip here and state what remains as a Constraint.",
                MALFORMED,
            )
        if isinstance(written, RangedExpression):
            return self._range(pair, written.args)
        if isinstance(written, (tuple, list)):
            return self._range(pair, written)
        return Argument(bare=self._finite_affine(pair, written))

    def _range(self, pair: ComplementarityData, parts: tuple | list) -> Argument:
        """Read an argument that is given as (lower, expression, upper). A limit may be None.

        The result holds ``expression - lower`` and ``upper - expression``, for the finite limits.
        """
        if len(parts) != 3:
            raise Refusal(
                f"{label(pair)} has a tuple as a side that is not (lower, expression, upper).",
                MALFORMED,
            )
        lower, expression, upper = parts
        body = self._finite_affine(pair, expression)
        above_lower = None
        if lower is not None:
            above_lower = _finite_slack(pair, body.minus(self._affine(pair, lower)))
        below_upper = None
        if upper is not None:
            below_upper = _finite_slack(pair, self._affine(pair, upper).minus(body))
        return Argument(above_lower, below_upper, is_range=True)

    def _affine(self, pair: ComplementarityData, expression: NumericValue) -> Polynomial:
        """Return an expression in a pair as an affine one, with columns for any other terms.

        A product or nonlinear term gets a new column, or is refused in the name of ``pair``.
        """
        polynomial = self.reading.quadratic(expression, pair)
        if not polynomial.products:
            return polynomial
        affine = self.reading.binary.linearised(polynomial, pair)
        if affine is not None:
            return affine
        return self.reading.lifting.lift_side(polynomial, expression, pair)

    def _finite_affine(self, pair: ComplementarityData, expression: NumericValue) -> Polynomial:
        """Return an expression in a pair as an affine one, and refuse it if it is infinite."""
        affine = self._affine(pair, expression)
        if math.isinf(affine.constant):
            raise not_a_number(pair)
        return affine


def _finite_slack(pair: ComplementarityData, slack: Polynomial) -> Polynomial | None:
    """Return ``slack``, the distance from a limit in ``pair``, or None if that limit is infinite.

    A slack that is NaN or minus infinity is refused.
    """
    if math.isnan(slack.constant) or slack.constant == -math.inf:
        raise not_a_number(pair)
    if slack.constant >= INFINITE_BOUND:
        return None
    return slack


def _without_names(argument: WrittenArgument) -> WrittenArgument:
    """Return what a named ``Expression`` holds, through any nesting, or else the argument."""
    while hasattr(argument, "is_named_expression_type") and argument.is_named_expression_type():
        argument = argument.expr
    return argument
