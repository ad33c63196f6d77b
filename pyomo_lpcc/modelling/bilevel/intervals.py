"""Encloses the values of a Pyomo expression by interval arithmetic, from its variables' bounds.

The proof of convexity needs the signs of factors and of bases. A value too large for a float
becomes infinite here, where Pyomo's own interval arithmetic raises an error.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from pyomo.core import value
from pyomo.core.expr import NumericValue
from pyomo.core.expr import numeric_expr as nodes

from pyomo_lpcc.modelling.bilevel.walk import Term, arguments, passes_argument_on, varying_nodes
from pyomo_lpcc.modelling.components import variable_bounds


class Interval(NamedTuple):
    """Holds the numbers from ``low`` to ``high``. Either end may be infinite."""

    low: float
    high: float


EVERYTHING = Interval(-math.inf, math.inf)
NONNEGATIVE = Interval(0.0, math.inf)
# The functions that never fall, by Pyomo's names, each with its domain.
_RISING_FUNCTIONS = {
    "exp": (np.exp, EVERYTHING),
    "log": (np.log, NONNEGATIVE),
    "log10": (np.log10, NONNEGATIVE),
    "sqrt": (np.sqrt, NONNEGATIVE),
    "asin": (np.arcsin, Interval(-1.0, 1.0)),
    "atan": (np.arctan, EVERYTHING),
    "sinh": (np.sinh, EVERYTHING),
    "tanh": (np.tanh, EVERYTHING),
    "asinh": (np.arcsinh, EVERYTHING),
    "acosh": (np.arccosh, Interval(1.0, math.inf)),
    "atanh": (np.arctanh, Interval(-1.0, 1.0)),
}
_FUNCTION_RANGES = {
    "sin": Interval(-1.0, 1.0),
    "cos": Interval(-1.0, 1.0),
    "acos": Interval(0.0, math.pi),
}


def interval_of(expression: Term) -> Interval:
    """Return an interval that holds every value of the expression within its variables' bounds."""
    known: dict[int, Interval] = {}

    def look_up(term: Term) -> Interval:
        """Return the interval found for a term. One that has none is a constant."""
        if id(term) in known:
            return known[id(term)]
        number = float(value(term))
        return Interval(number, number)

    with np.errstate(all="ignore"):
        for node in varying_nodes(expression, lambda variable: not variable.fixed):
            if node.is_variable_type():
                interval = Interval(*variable_bounds(node))
            elif _is_arithmetic(node):
                interval = _node_interval(node, [look_up(term) for term in arguments(node)])
            else:
                interval = EVERYTHING
            has_nan = math.isnan(interval.low) or math.isnan(interval.high)
            known[id(node)] = EVERYTHING if has_nan else interval
    return look_up(expression)


def _is_arithmetic(node: NumericValue) -> bool:
    """Return whether ``_node_interval`` has a rule for this kind of node."""
    kinds = (
        nodes.SumExpression,
        nodes.NegationExpression,
        nodes.ProductExpression,
        nodes.DivisionExpression,
        nodes.PowExpression,
        nodes.UnaryFunctionExpression,
    )
    return isinstance(node, kinds) or passes_argument_on(node)


def _node_interval(node: NumericValue, inputs: list[Interval]) -> Interval:
    """Return the interval of a node's values, given the intervals of its arguments."""
    if isinstance(node, nodes.SumExpression) or passes_argument_on(node):
        return Interval(sum(term.low for term in inputs), sum(term.high for term in inputs))
    first = inputs[0]
    if isinstance(node, nodes.NegationExpression):
        return Interval(-first.high, -first.low)
    if isinstance(node, nodes.UnaryFunctionExpression):
        return _function(node.getname(), first)
    second = inputs[1]
    if isinstance(node, nodes.DivisionExpression):
        return _product(first, _reciprocal(second))
    if isinstance(node, nodes.PowExpression):
        return _power(first, second)
    if node.args[0] is node.args[1]:
        return _power(first, Interval(2.0, 2.0))
    return _product(first, second)


def _product(first: Interval, second: Interval) -> Interval:
    """Return the interval of a product. Zero times an infinite end counts as zero."""
    corners = [0.0 if a == 0 or b == 0 else a * b for a in first for b in second]
    return Interval(min(corners), max(corners))


def _reciprocal(interval: Interval) -> Interval:
    """Return the interval of 1 / x for x in this interval."""
    low, high = interval
    if low < 0 < high or low == high == 0:
        return EVERYTHING
    least = -math.inf if high == 0 else 1 / high
    greatest = math.inf if low == 0 else 1 / low
    return Interval(least, greatest)


def _magnitude(interval: Interval) -> Interval:
    """Return the interval of abs(x) for x in this interval."""
    low, high = interval
    return Interval(max(low, -high, 0.0), max(-low, high))


def _power(base: Interval, exponent: Interval) -> Interval:
    """Return the interval of ``base ** exponent``."""
    if exponent.low != exponent.high:
        if base.low < 0:
            return EVERYTHING
        return _function("exp", _product(exponent, _function("log", base)))
    power = exponent.low
    if power < 0:
        return _reciprocal(_power(base, Interval(-power, -power)))
    if power % 2 == 0:
        base = _magnitude(base)
    elif power % 1 != 0:
        # A fractional power has no value at a negative base.
        base = Interval(max(base.low, 0.0), base.high)
    return Interval(float(np.power(base.low, power)), float(np.power(base.high, power)))


def _function(name: str, argument: Interval) -> Interval:
    """Return the interval of a function of one argument, given Pyomo's name for it."""
    if name == "abs":
        return _magnitude(argument)
    if name == "cosh":
        low, high = _magnitude(argument)
        return Interval(float(np.cosh(low)), float(np.cosh(high)))
    if name in _RISING_FUNCTIONS:
        function, domain = _RISING_FUNCTIONS[name]
        low = max(argument.low, domain.low)
        high = min(argument.high, domain.high)
        return Interval(float(function(low)), float(function(high)))
    return _FUNCTION_RANGES.get(name, EVERYTHING)
