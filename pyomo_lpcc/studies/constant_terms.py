"""Leave out the terms of an objective that are the same at every point and parameter value.

A reading of a model adds up all of the objective's constant terms. Beside a fixed cost of 1e12, the
change of a term such as ``0.1 * p`` would be lost in the rounding of that sum.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pyomo.core.base.objective import ObjectiveData
from pyomo.core.expr.numeric_expr import (
    DivisionExpression,
    NegationExpression,
    NumericValue,
    ProductExpression,
    SumExpression,
)
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_lpcc.modelling.components import variables_in
from pyomo_lpcc.studies.arguments import Parameter


@contextmanager
def without_constant_terms(objective: ObjectiveData, parameter: Parameter) -> Iterator[bool]:
    """Drop the objective's terms that hold no free variable and not ``parameter``, in a block.

    The value of the ``with`` statement says whether there were any such terms. The objective is
    changed in place, and restored when the block ends. A huge constant would hide the parameter's
    effect in rounding.
    """
    written = objective.expr
    varying = _varying_part(written, parameter)
    if varying is written:
        yield False
        return
    try:
        objective.expr = varying
        yield True
    finally:
        objective.expr = written


def _varying_part(expression: NumericValue, parameter: Parameter) -> NumericValue | float:
    """Return ``expression`` less its constant terms, or the very same object if it has none.

    A term is constant if it holds neither a free variable nor ``parameter``.
    """
    if _is_constant(expression, parameter):
        return 0.0
    if not expression.is_expression_type():
        return expression

    arguments = list(expression.args)
    for place in _linear_places(expression, parameter):
        arguments[place] = _varying_part(arguments[place], parameter)
    if all(new is old for new, old in zip(arguments, expression.args, strict=True)):
        return expression
    if expression.is_named_expression_type():
        return arguments[0]
    return expression.create_node_with_local_data(tuple(arguments))


def _linear_places(expression: NumericValue, parameter: Parameter) -> list[int]:
    """Return the places of the arguments in which a constant term only shifts ``expression``.

    Those are the terms of a sum, and whatever is named, negated or scaled by a constant. A constant
    holds neither a free variable nor ``parameter``.
    """
    is_sum = isinstance(expression, (SumExpression, NegationExpression))
    if is_sum or expression.is_named_expression_type():
        return list(range(expression.nargs()))
    if isinstance(expression, (ProductExpression, DivisionExpression)):
        first, second = expression.args
        if _is_constant(second, parameter):
            return [0]
        if isinstance(expression, ProductExpression) and _is_constant(first, parameter):
            return [1]
    return []


def _is_constant(expression: NumericValue | float, parameter: Parameter) -> bool:
    """Return whether ``expression`` holds neither a free variable nor ``parameter``."""
    for variable in variables_in([expression]):
        if variable is parameter or not variable.fixed:
            return False
    return all(found is not parameter for found in identify_mutable_parameters(expression))
