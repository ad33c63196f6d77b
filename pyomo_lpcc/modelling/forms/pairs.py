"""Reads every form of ``Complementarity`` into pairs ``0 <= a ⊥ b >= 0`` and equalities."""

from __future__ import annotations

import logging
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression

from pyomo_lpcc.modelling.assembly import Assembly, Derived, Recipe
from pyomo_lpcc.modelling.components import label, not_a_number
from pyomo_lpcc.modelling.polynomial import Polynomial, column
from pyomo_lpcc.modelling.refusals import Refusal
from pyomo_lpcc.problem import INFINITE_BOUND
from pyomo_lpcc.report.text import encodable

logger = logging.getLogger("pyomo.lpcc")
_ZERO = Polynomial()


class _Side(NamedTuple):
    """The slacks of an argument's finite limits, or its expression if it is bare."""

    above_lower: Polynomial | None = None
    below_upper: Polynomial | None = None
    bare: Polynomial | None = None
    is_range: bool = False

    @property
    def slacks(self) -> list[Polynomial]:
        return [slack for slack in (self.above_lower, self.below_upper) if slack is not None]


class PairReader:
    def __init__(self, linear: Callable[[Any, Any], Polynomial], assembly: Assembly) -> None:
        self._linear, self._assembly = linear, assembly
        self._warned: set[int] = set()

    def read(self, pair: Any) -> tuple[Recipe, Recipe]:
        """Add ``pair``, and return how to get the multipliers of its two arguments."""
        arguments = _unwrap(pair._args[0]), _unwrap(pair._args[1])
        for position, argument in enumerate(arguments):
            if isinstance(argument, EqualityExpression):
                recipe = self._read_equality(pair, argument, arguments[1 - position])
                return ([], recipe) if position else (recipe, [])
        first, second = self._side(pair, arguments[0]), self._side(pair, arguments[1])
        a, b = first.slacks, second.slacks
        if len(a) == len(b) == 1:
            index = self._add(pair, a[0], b[0])
            return [(1, "left", index)], [(1, "right", index)]
        if first.is_range and second.bare is not None:
            return self._read_box(pair, first, second.bare)
        if second.is_range and first.bare is not None:
            return self._read_box(pair, second, first.bare)[::-1]
        raise _malformed(
            f"{label(pair)} has {len(a + b)} finite bounds, and needs exactly two: "
            "complements(a >= 0, b >= 0), or complements(inequality(l, x, u), f) with a bare f."
        )

    def _add(self, pair: Any, a: Polynomial, b: Polynomial) -> int:
        return self._assembly.add_pair(a, b, pair)

    def _read_equality(self, pair: Any, equality: Any, other: Any) -> Recipe:
        is_condition = isinstance(
            other, (EqualityExpression, InequalityExpression, RangedExpression, tuple)
        )
        if (is_condition or isinstance(other, (bool, np.bool_))) and id(
            pair.parent_component()
        ) not in self._warned:
            self._warned.add(id(pair.parent_component()))
            logger.warning(
                "%s sets an equality against another condition. By Pyomo's rule only the equality "
                "holds, and the other side is dropped. To enforce that, add it as a Constraint.",
                encodable(label(pair), sys.stdout),
            )
        lhs, rhs = (self._finite(pair, argument) for argument in equality.args)
        return [(1, "row", self._assembly.add_row(lhs.minus(rhs), pair))]

    def _read_box(self, pair: Any, box: _Side, bare: Polynomial) -> tuple[Recipe, Recipe]:
        """``bare`` is nonnegative at the lower limit, nonpositive at the upper, else zero."""
        low, high = box.above_lower, box.below_upper
        if low is not None and high is not None:
            # One more variable makes up for the negative part of the bare side.
            deficit = column(
                self._assembly.add_column(
                    Derived(pair), 0.0, definition=lambda z: max(0, -bare.at(z))
                )
            )
            i, j = (
                self._add(pair, low, bare.minus(deficit.times(-1.0))),
                self._add(pair, high, deficit),
            )
            return [(1, "left", i), (-1, "left", j)], [(1, "right", i)]
        if low is not None:
            i = self._add(pair, low, bare)
            return [(1, "left", i)], [(1, "right", i)]
        if high is not None:
            i = self._add(pair, high, bare.times(-1.0))
            return [(-1, "left", i)], [(-1, "right", i)]
        return [], [(1, "row", self._assembly.add_row(bare, pair))]

    def _side(self, pair: Any, argument: Any) -> _Side:
        if isinstance(argument, InequalityExpression) and not argument.strict:
            lesser, greater = argument.args
            if lesser.__class__ in (int, float) and lesser == 0:
                return _Side(self._slack(pair, _ZERO, self._linear(greater, pair)))
            return _Side(self._slack(pair, self._linear(lesser, pair), self._linear(greater, pair)))
        if np.any(getattr(argument, "strict", False)):
            raise _malformed(f"{label(pair)} has a strict inequality. Write it with <= or >=.")
        if isinstance(argument, (bool, np.bool_)):
            raise _malformed(
                f"{label(pair)} has a side that Python already reduced to the bool {argument}, "
                "so its slack is lost. Declare that side's parameters with mutable=True, "
                "or return Complementarity.Skip here and state what remains as a Constraint."
            )
        parts = argument.args if isinstance(argument, RangedExpression) else argument
        if not isinstance(parts, (tuple, list)):
            return _Side(bare=self._finite(pair, argument))
        if len(parts) != 3:
            raise _malformed(
                f"{label(pair)} has a tuple as a side that is not (lower, expression, upper)."
            )
        body = self._finite(pair, parts[1])
        low = None if parts[0] is None else self._slack(pair, self._linear(parts[0], pair), body)
        high = None if parts[2] is None else self._slack(pair, body, self._linear(parts[2], pair))
        return _Side(low, high, is_range=True)

    def _slack(self, pair: Any, lesser: Polynomial, greater: Polynomial) -> Polynomial | None:
        slack = greater.minus(lesser)
        if not slack.constant > -math.inf:
            raise not_a_number(pair)
        return slack if slack.constant < INFINITE_BOUND else None

    def _finite(self, pair: Any, expression: Any) -> Polynomial:
        affine = self._linear(expression, pair)
        if math.isinf(affine.constant):
            raise not_a_number(pair)
        return affine


def _malformed(message: str) -> Refusal:
    return Refusal(message, "Malformed pairs")


def _unwrap(argument: Any) -> Any:
    while hasattr(argument, "is_named_expression_type") and argument.is_named_expression_type():
        argument = argument.expr
    return argument
