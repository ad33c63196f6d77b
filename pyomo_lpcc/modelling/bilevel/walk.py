"""Walks a Pyomo expression from its leaves up, through the part that depends on some variables.

All the rest of the expression is a constant, whatever functions it calls. The walk uses no
recursion, visits a shared subexpression once, and obeys the time limit of a running solve.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

from pyomo.core import value
from pyomo.core.base.var import VarData
from pyomo.core.expr import Expr_ifExpression, NumericValue

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.modelling.components import variables_in

# A Pyomo expression, variable or parameter, or a plain number.
Term: TypeAlias = NumericValue | float


def is_constant(term: Term) -> bool:
    """Return whether the term holds only numbers, parameters and fixed variables."""
    return all(variable.fixed for variable in variables_in([term]))


def arguments(node: NumericValue) -> Sequence[Term]:
    """Return a node's arguments. An ``Expr_if`` on constants has one: the branch that applies."""
    if isinstance(node, Expr_ifExpression):
        condition, if_true, if_false = node.args
        if is_constant(condition):
            return [if_true if value(condition) else if_false]
    return node.args


def passes_argument_on(node: NumericValue) -> bool:
    """Return whether the node equals its one argument: a named expression or a decided Expr_if."""
    if node.is_named_expression_type():
        return True
    return isinstance(node, Expr_ifExpression) and len(arguments(node)) == 1


def varying_nodes(expression: Term, varies: Callable[[VarData], bool]) -> list[NumericValue]:
    """Return the variables for which ``varies`` is true, and the nodes that depend on them.

    Each node comes after its arguments, so the expression itself is last. The list is empty if
    the expression has no such variable.
    """
    varying: dict[int, NumericValue] = {}
    opened: set[int] = set()
    # Each entry is a node, and whether its arguments have been dealt with.
    stack: list[tuple[NumericValue, bool]] = [(expression, False)]
    while stack:
        node, arguments_are_done = stack.pop()
        if arguments_are_done:
            check_time()
            if any(id(argument) in varying for argument in arguments(node)):
                varying[id(node)] = node
        elif id(node) not in opened and _may_hold_variables(node):
            opened.add(id(node))
            if not node.is_variable_type():
                stack.append((node, True))
                stack.extend((argument, False) for argument in reversed(arguments(node)))
            elif varies(node):
                varying[id(node)] = node
    return list(varying.values())


def _may_hold_variables(term: NumericValue) -> bool:
    """Return False for a number, a parameter or an expression of parameters alone."""
    return hasattr(term, "is_potentially_variable") and term.is_potentially_variable()
