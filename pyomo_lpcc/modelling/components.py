"""Names, limits and variables of Pyomo components."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.errors import InvalidValueError
from pyomo.core.expr.visitor import IdentifyVariableVisitor
from pyomo.mpec.complementarity import ComplementarityData

from pyomo_lpcc.modelling.refusals import Refusal, shortened
from pyomo_lpcc.problem import INFINITE_BOUND

NOT_A_NUMBER = "Values that are not numbers"
# What Pyomo raises on evaluating a missing value, a NaN limit or a division by zero.
EVALUATION_ERRORS = (ValueError, ArithmeticError, TypeError, InvalidValueError)


def label(component: Any) -> str:
    kind = (
        "Complementarity"
        if isinstance(component, ComplementarityData)
        else component.ctype.__name__
    )
    return f"{kind} '{component.name}'"


def not_a_number(owner: Any) -> Refusal:
    return Refusal(
        f"{label(owner)} holds a NaN, an infinite coefficient or a missing value. "
        "Give its parameters and fixed variables finite values.",
        NOT_A_NUMBER,
    )


def not_smooth(owner: Any, term: Any) -> Refusal:
    return Refusal(
        f"{label(owner)} is nonlinear and not smooth, or calls an external function: "
        f"{shortened(term)}. Write a kink with abs or a pair, or approximate it with Piecewise.",
        "Terms that are not smooth",
    )


@contextmanager
def holding(settings: Iterable[tuple[Any, Any]]) -> Iterator[None]:
    """Gives parameters and variables those values for a while, and marks none as fresh."""
    before = []
    try:
        for component, number in settings:
            before.append((component, component._value))
            component._value = number
        yield
    finally:
        for component, number in reversed(before):
            component._value = number


def variables_in(expressions: list[Any]) -> list[Any]:
    """Every variable that appears, fixed or not, once and in order of appearance."""
    walk = IdentifyVariableVisitor(include_fixed=True, named_expression_cache={}).walk_expression
    walkable = (e for e in expressions if hasattr(e, "is_expression_type"))
    return list({id(v): v for expression in walkable for v in walk(expression)}.values())


def limits_and_body(constraint: Any) -> tuple[float, Any, float]:
    try:
        if hasattr(constraint, "template_expr"):
            _ = constraint.expr  # Pyomo writes a templatized constraint out when first asked
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
    except EVALUATION_ERRORS as error:
        raise Refusal(
            f"{label(constraint)} has a limit that is not a number. {error}", NOT_A_NUMBER
        ) from error
    return _limit(low, -1, constraint), body, _limit(high, 1, constraint)


def variable_bounds(variable: Any) -> tuple[float, float]:
    """The bounds, with the domain's and any fixed value taken in."""
    try:
        low, high = variable.bounds
    except EVALUATION_ERRORS as error:
        raise not_a_number(variable) from error
    low = -math.inf if low is None else _limit(low, -1, variable)
    high = math.inf if high is None else _limit(high, 1, variable)
    return (max(low, variable.value), min(high, variable.value)) if variable.fixed else (low, high)


def _limit(value: float | None, direction: int, owner: Any) -> float:
    if value is None or direction * float(value) >= INFINITE_BOUND:
        return direction * math.inf
    if not math.isfinite(value):
        raise not_a_number(owner)
    return float(value)
