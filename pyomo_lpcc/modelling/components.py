"""Reads the names, limits and variables of single Pyomo components."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pyomo.common.errors import InvalidValueError
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import IdentifyVariableVisitor
from pyomo.mpec.complementarity import ComplementarityData

from pyomo_lpcc.modelling.refusals import Refusal, shortened
from pyomo_lpcc.problem import INFINITE_BOUND

# The kind of refusal for a NaN, an infinite coefficient or a missing value.
NOT_A_NUMBER = "Values that are not numbers"
# What Pyomo raises on evaluating a missing value, a NaN limit or a division by zero.
EVALUATION_ERRORS = (ValueError, ArithmeticError, TypeError, InvalidValueError)


def label(component: ComponentBase) -> str:
    """Return a component's type and name for a message, such as "Constraint 'balance[3]'"."""
    # Pyomo's mpec transformations change a pair's ctype to Block, but not its class.
    if isinstance(component, ComplementarityData):
        return f"Complementarity '{component.name}'"
    return f"{component.ctype.__name__} '{component.name}'"


def not_a_number(owner: ComponentBase) -> Refusal:
    """Return the refusal of a component that holds a NaN, an infinity or a missing value."""
    return Refusal(
        f"{label(owner)} holds a NaN, an infinite coefficient or a missing value. "
        "Give its parameters and fixed variables finite values.",
        NOT_A_NUMBER,
    )


def not_smooth(owner: ComponentBase, term: NumericValue) -> Refusal:
    """Return the refusal of a component because of a ``term`` that has no usable derivatives."""
    return Refusal(
        f"{label(owner)} is nonlinear and not smooth, or calls an external function: "
        f"{shortened(term)}. Write a kink with abs or a pair, or approximate it with Piecewise.",
        "Terms that are not smooth",
    )


@contextmanager
def holding(settings: Iterable[tuple[ParamData | VarData, object]]) -> Iterator[None]:
    """Give parameters and variables these values inside a ``with`` block, and restore them after.

    The values are set behind Pyomo's back, so that no domain is checked and no variable's
    ``stale`` flag changes.
    """
    previous_values = []
    try:
        for component, number in settings:
            previous_values.append((component, component._value))
            component._value = number
        yield
    finally:
        for component, number in reversed(previous_values):
            component._value = number


def variables_in(expressions: Iterable[NumericValue | float | None]) -> list[VarData]:
    """Return each variable in these expressions, fixed or not, once and in order of appearance."""
    visitor = IdentifyVariableVisitor(include_fixed=True, named_expression_cache={})
    by_id = {}
    for expression in expressions:
        if hasattr(expression, "is_expression_type"):  # and so is no plain number or None
            for variable in visitor.walk_expression(expression):
                by_id[id(variable)] = variable
    return list(by_id.values())


def limits_and_body(constraint: ConstraintData) -> tuple[float, NumericValue, float]:
    """Return (lower, body, upper) of a constraint, with an infinity for a limit that it lacks."""
    try:
        if hasattr(constraint, "template_expr"):
            _ = constraint.expr  # Pyomo writes a templatized constraint out when first asked.
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
    except EVALUATION_ERRORS as error:
        raise Refusal(
            f"{label(constraint)} has a limit that is not a number. {error}", NOT_A_NUMBER
        ) from error
    lower = _as_limit(low, direction=-1, owner=constraint)
    upper = _as_limit(high, direction=1, owner=constraint)
    return lower, body, upper


def variable_bounds(variable: VarData) -> tuple[float, float]:
    """Return a variable's lower and upper bound, narrowed by its domain and any fixed value.

    A variable that is fixed outside its bounds gets a lower bound above its upper one.
    """
    try:
        low, high = variable.bounds
    except EVALUATION_ERRORS as error:
        raise not_a_number(variable) from error
    low = -math.inf if low is None else _as_limit(low, direction=-1, owner=variable)
    high = math.inf if high is None else _as_limit(high, direction=1, owner=variable)
    if variable.fixed:
        return max(low, variable.value), min(high, variable.value)
    return low, high


def _as_limit(value: float | None, direction: int, owner: ComponentBase) -> float:
    """Return a lower (``direction`` -1) or upper (+1) limit of ``owner`` as a float.

    None, or 1e20 or more in that direction, is infinite. NaN and the other infinity are refused.
    """
    if value is None or direction * float(value) >= INFINITE_BOUND:
        return direction * math.inf
    if not math.isfinite(value):
        raise not_a_number(owner)
    return float(value)
