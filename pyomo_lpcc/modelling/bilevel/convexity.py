"""Shows by rules of composition that a nonlinear follower is convex in its own variables."""

from __future__ import annotations

import math
from typing import Any

import scipy.sparse as sp
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import value
from pyomo.core.expr import numeric_expr as nodes
from pyomo.repn import generate_standard_repn

from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.modelling.bilevel.ownership import NONCONVEX
from pyomo_lpcc.modelling.components import label, limits_and_body, variables_in
from pyomo_lpcc.modelling.contents import Contents
from pyomo_lpcc.modelling.refusals import Refusal

# The ways, of 1 and -1, in which an expression is convex. An affine one has both.
Ways = set[int]
AFFINE: Ways = {1, -1}


def is_proved_convex(block: Any, parts: Contents, owned: list[Any]) -> bool:
    """One that is shown to curve the wrong way is refused."""
    rules, needs = (
        _Rules(owned),
        [(goal, goal.expr, {int(goal.sense)}) for goal in parts.objectives],
    )
    for constraint in parts.constraints:
        low, body, high = limits_and_body(constraint)
        ways = {way for way, limit in ((-1, low), (1, high)) if math.isfinite(limit)}
        needs.append((constraint, body, ways))
    is_proved = True
    for part, body, needed in needs:
        if not needed <= (ways := rules.of_whole(body)):
            is_proved = False
            if ways:
                raise Refusal(
                    f"{label(part)} makes SubModel '{block.name}' nonconvex, so its KKT conditions "
                    "would not imply optimality. A follower may minimise a convex function, or "
                    "limit one from above. Its equalities must be linear in its own variables.",
                    NONCONVEX,
                )
    return is_proved


class _Rules:
    def __init__(self, owned: list[Any]) -> None:
        self._place = {id(variable): j for j, variable in enumerate(owned)}

    def of_whole(self, expression: Any) -> Ways:
        """The quadratic terms are judged together, where they fail one by one."""
        if ways := self.of(expression):
            return ways
        repn, place = generate_standard_repn(expression), self._place
        hessian = sp.lil_array((len(place),) * 2)
        for (u, v), k in zip(repn.quadratic_vars, repn.quadratic_coefs, strict=True):
            if id(u) in place and id(v) in place:
                hessian[place[id(u)], place[id(v)]] += k
        both = sp.csr_array(hessian + hessian.T)
        return {way for way in self.of(repn.nonlinear_expr) if is_semidefinite(way * both)}

    def of(self, node: Any) -> Ways:
        if not self._varies(node) or node.is_variable_type():
            return AFFINE
        if node.is_named_expression_type() or isinstance(node, nodes.SumExpression):
            return AFFINE.intersection(*map(self.of, node.args))
        a, b = node.args[0], node.args[-1]
        if isinstance(node, nodes.NegationExpression):
            return self._times(self.of(a), -1)
        if isinstance(node, nodes.ProductExpression | nodes.DivisionExpression):
            if not self._varies(b):
                return self._times(self.of(a), b)
            if not self._varies(a):
                is_quotient = isinstance(node, nodes.DivisionExpression)
                return self._times(self._power(b, -1) if is_quotient else self.of(b), a)
        elif isinstance(node, nodes.PowExpression) and not self._varies(a):
            return {1} if self.of(b) == AFFINE else set()
        elif isinstance(node, nodes.PowExpression) and not variables_in([b]):
            return self._power(a, value(b))
        elif isinstance(node, nodes.AbsExpression):
            return self._power(a, 2)
        elif isinstance(node, nodes.UnaryFunctionExpression):
            way = {"exp": 1, "log": -1, "log10": -1, "sqrt": -1}.get(node.getname())
            return self.of(a) & {way}
        return set()

    def _power(self, base: Any, exponent: float) -> Ways:
        ways, signs = self.of(base), _signs(base)
        if exponent in (0, 1):
            return ways if exponent else AFFINE
        if exponent > 1 and exponent % 2 == 0:
            return {1} if ways == AFFINE or ways & signs else set()
        if 1 not in signs and exponent % 1 == 0:
            return set()
        if exponent > 1:
            # A convex base that may be negative leaves a hole in the domain.
            return ways & {1} if ways == AFFINE or 1 in signs else set()
        return {-1 if exponent > 0 else 1} if -1 in ways else set()

    def _times(self, ways: Ways, factor: Any) -> Ways:
        return ways if ways == AFFINE else {way * sign for way in ways for sign in _signs(factor)}

    def _varies(self, node: Any) -> bool:
        return any(id(variable) in self._place for variable in variables_in([node]))


def _signs(expression: Any) -> set[int]:
    """1 if the bounds keep it from being negative, and -1 if from being positive."""
    low, high = (
        compute_bounds_on_expr(expression)
        if variables_in([expression])
        else [value(expression)] * 2
    )
    return {way for way, end in ((1, low), (-1, high)) if end is not None and way * end >= 0}
