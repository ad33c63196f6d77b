"""Differentiates a follower's expressions with respect to its own variables.

This is the reverse mode of automatic differentiation, carried out on symbols. The adjoint of a
node is the derivative of the whole expression with respect to that node, and by the chain rule

    adjoint(argument) = sum over the nodes that use it of adjoint(node) * d node / d argument.

Pyomo's own ``differentiate`` lacks the hyperbolic functions, and insists on a rule even for a
function of parameters, such as ``ceil(p)``. Here such a term is a constant.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Container

from pyomo.core import cos, cosh, exp, log, sin, sinh, tanh
from pyomo.core.expr import NumericValue
from pyomo.core.expr import numeric_expr as nodes

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.modelling.bilevel.walk import Term, arguments, passes_argument_on, varying_nodes

# For each function f of Pyomo's, this gives adjoint * f'(a).
_CHAIN_RULES: dict[str, Callable[[Term, Term], Term]] = {
    "exp": lambda adjoint, a: adjoint * exp(a),
    "log": lambda adjoint, a: adjoint / a,
    "log10": lambda adjoint, a: adjoint * math.log10(math.e) / a,
    "sqrt": lambda adjoint, a: adjoint * 0.5 * a**-0.5,
    "sin": lambda adjoint, a: adjoint * cos(a),
    "cos": lambda adjoint, a: -adjoint * sin(a),
    "tan": lambda adjoint, a: adjoint / cos(a) ** 2,
    "asin": lambda adjoint, a: adjoint / (1 - a**2) ** 0.5,
    "acos": lambda adjoint, a: -adjoint / (1 - a**2) ** 0.5,
    "atan": lambda adjoint, a: adjoint / (1 + a**2),
    "sinh": lambda adjoint, a: adjoint * cosh(a),
    "cosh": lambda adjoint, a: adjoint * sinh(a),
    "tanh": lambda adjoint, a: adjoint * (1 - tanh(a) ** 2),
    "asinh": lambda adjoint, a: adjoint / (a**2 + 1) ** 0.5,
    "acosh": lambda adjoint, a: adjoint / (a**2 - 1) ** 0.5,
    "atanh": lambda adjoint, a: adjoint / (1 - a**2),
}


class NotDifferentiable(Exception):
    """Says that a term, which is the argument, has no derivative, as with ``floor(y)``."""


def gradient(expression: Term, variable_ids: Container[int]) -> dict[int, Term]:
    """Return the expression's derivatives, as expressions, by the ``id`` of the variable.

    Only the variables with those ids count as variables. One that does not appear gets no entry.
    This is reverse-mode differentiation. A node's adjoint is the derivative of the whole expression
    with respect to that node.
    """
    varying = varying_nodes(expression, lambda variable: id(variable) in variable_ids)
    varying_ids = set(map(id, varying))
    contributions: dict[int, list[Term]] = defaultdict(list)
    contributions[id(expression)].append(1)
    derivatives = {}
    for node in reversed(varying):
        check_time()
        adjoint = sum(contributions.pop(id(node)))
        if node.is_variable_type():
            derivatives[id(node)] = adjoint
            continue
        for position, argument in enumerate(arguments(node)):
            if id(argument) in varying_ids:
                contributions[id(argument)].append(_chain_rule(node, position, adjoint))
    return derivatives


def _chain_rule(node: NumericValue, position: int, adjoint: Term) -> Term:
    """Return ``adjoint`` times the node's derivative with respect to its argument at a position.

    ``adjoint`` is the derivative of the whole expression with respect to the node. Raise
    ``NotDifferentiable`` if there is no rule for the node.
    """
    if isinstance(node, nodes.SumExpression) or passes_argument_on(node):
        return adjoint
    if isinstance(node, nodes.NegationExpression):
        return -adjoint
    if isinstance(node, nodes.ProductExpression):
        other_factor = node.args[1 - position]
        return adjoint * other_factor
    if isinstance(node, nodes.DivisionExpression):
        numerator, denominator = node.args
        if position == 0:
            return adjoint / denominator
        return -adjoint * numerator / denominator**2
    if isinstance(node, nodes.PowExpression):
        base, exponent = node.args
        if position == 0:
            return adjoint * exponent * base ** (exponent - 1)
        return adjoint * node * log(base)
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in _CHAIN_RULES:
        return _CHAIN_RULES[node.getname()](adjoint, node.args[0])
    raise NotDifferentiable(node)
