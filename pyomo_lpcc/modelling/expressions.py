"""Reads Pyomo expressions as polynomials.

Pyomo's own visitors multiply products out and forget how large the terms of a sum were. Here
the factors are needed to recognise pairs, and the sizes to tell residue from data.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from pyomo.common.numeric_types import native_numeric_types as NUMBERS
from pyomo.core import value
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import numeric_expr as nodes

from pyomo_lpcc.modelling.components import EVALUATION_ERRORS, not_a_number, variables_in
from pyomo_lpcc.modelling.forms.smooth import SmoothTerms
from pyomo_lpcc.modelling.polynomial import Polynomial, column
from pyomo_lpcc.terms import FUNCTIONS

# Deeper than this, a subexpression is read first and on its own, to spare Python's stack.
DEEPEST = 50
_MONOMIAL = nodes.MonomialTermExpression
_VARIABLES = {VarData, ScalarVar}
_SUMS = {nodes.LinearExpression, nodes.SumExpression, nodes.NPV_SumExpression}
_PRODUCTS = {nodes.ProductExpression, nodes.NPV_ProductExpression, _MONOMIAL}
_NEGATIONS = {nodes.NegationExpression, nodes.NPV_NegationExpression}

# The column that stands for a square root, for ``around_root``.
ROOT = -1

Pending = list[tuple[Any, float]]


class _TooDeep(Exception):
    """The argument is the subexpression to read first."""


class Reader:
    """``place`` gives a variable's column, or None where its value is to be used.

    ``absolute`` gives the column that stands for the absolute value of an affine polynomial.
    ``columns`` holds, by id, the column of every variable met so far. With ``smooth``, which
    makes columns of nonlinear terms, only what is not smooth stays opaque.
    """

    def __init__(
        self,
        place: Callable[[Any], int | None],
        absolute: Callable[[Polynomial, Any], int],
        smooth: SmoothTerms | None = None,
    ) -> None:
        self._place, self._absolute, self._smooth = place, absolute, smooth
        self.columns: dict[int, int] = {}
        self._known: dict[int, tuple[Any, Polynomial]] = {}
        self._absolutes: dict[int, tuple[Any, int]] = {}
        self._owner: Any = None
        self._root: Any = None

    def __call__(self, expression: Any, owner: Any) -> Polynomial:
        """The constant may be infinite, if there is nothing else. Nothing else may be."""
        if expression.__class__ in NUMBERS and expression == 0:
            return Polynomial()
        if (place := self.columns.get(id(expression))) is not None:
            return Polynomial({place: 1.0})
        self._owner = owner
        try:
            found = self._read_all(expression)
            total = sum(found.terms.values())
            for k, a, b in found.products:
                total += k + sum(a.terms.values()) + sum(b.terms.values()) + a.constant + b.constant
            usable = math.isfinite(total) and not math.isnan(found.constant)
        except EVALUATION_ERRORS as error:
            raise not_a_number(owner) from error
        if not usable or (math.isinf(found.constant) and not found.is_constant):
            raise not_a_number(owner)
        return found

    def around_root(
        self, expression: Any, node: Any, owner: Any
    ) -> tuple[Polynomial, Polynomial] | None:
        """If ``node`` is a square root: ``expression`` with ``ROOT`` for it, and its radicand."""
        is_power = isinstance(node, nodes.PowExpression) and self._is_given(node.args[1])
        if not (value(node.args[1]) == 0.5 if is_power else node.getname() == "sqrt"):
            return None
        # What is known of named expressions was read with the root opaque.
        known, self._known, self._root = self._known, {}, node
        try:
            return self(expression, owner), self(node.args[0], owner)
        finally:
            self._known, self._root = known, None

    def _read_all(self, expression: Any) -> Polynomial:
        waiting = [expression]
        while True:
            try:
                found = self._read(waiting[-1], 0)
            except _TooDeep as deep:
                waiting.append(deep.args[0])
                continue
            node = waiting.pop()
            if not waiting:
                return found
            self._known[id(node)] = node, found

    def _part(self, node: Any, depth: int) -> Polynomial:
        if known := self._known.get(id(node)):
            return known[1]
        if depth > DEEPEST and node.__class__ not in NUMBERS:
            raise _TooDeep(node)
        return self._read(node, depth + 1)

    def _read(self, root: Any, depth: int) -> Polynomial:
        found, columns = Polynomial(), self.columns
        terms = found.terms
        pending: Pending = [(root, 1.0)]
        while pending:
            parent, factor = pending.pop()
            for node in parent.args if parent.__class__ in _SUMS else (parent,):
                kind = node.__class__
                if kind is _MONOMIAL:
                    coefficient, node = node.args
                    if coefficient.__class__ not in NUMBERS:
                        coefficient = self._part(coefficient, depth).constant
                    k = factor * float(coefficient)
                elif kind in _VARIABLES:
                    k = factor
                else:
                    self._visit(node, factor, found, pending, depth)
                    continue
                place = columns.get(id(node))
                if place is None and (place := self._meet(node)) is None:
                    found.add_constant(k * float(node.value))
                elif place in terms:
                    found.add_term(place, k)
                else:
                    terms[place] = k
        return found.cleaned()

    def _meet(self, variable: Any) -> int | None:
        place = self._place(variable)
        if place is not None:
            self.columns[id(variable)] = place
        return place

    def _visit(self, node: Any, k: float, found: Polynomial, pending: Pending, depth: int) -> None:
        kind = node.__class__
        if kind in NUMBERS:
            found.add_constant(k * float(node))
        elif kind in _SUMS:
            pending.append((node, k))
        elif kind in _PRODUCTS:
            left, right = node.args
            if left.__class__ in NUMBERS:
                pending.append((right, k * float(left)))
            elif right.__class__ in NUMBERS:
                pending.append((left, k * float(right)))
            else:
                self._add_product(found, k, self._part(left, depth), self._part(right, depth), node)
        elif kind in _NEGATIONS:
            pending.append((node.args[0], -k))
        elif not hasattr(node, "is_expression_type") or not node.is_potentially_variable():
            found.add_constant(k * float(value(node)))
        elif node.is_variable_type():
            place = self._meet(node)
            found.add(Polynomial(None, float(node.value)) if place is None else column(place), k)
        elif node.is_named_expression_type():
            if id(node) not in self._known:
                self._known[id(node)] = node, self._part(node.expr, depth)
            found.add(self._known[id(node)][1], k)
        else:
            found.add(self._function(node, depth), k)

    def _function(self, node: Any, depth: int) -> Polynomial:
        found = Polynomial()
        if node is self._root:
            return column(ROOT)
        if isinstance(node, nodes.DivisionExpression | nodes.PowExpression):
            below, other = node.args[0], self._part(node.args[1], depth)
            is_square = isinstance(node, nodes.PowExpression) and other.is_constant
            if is_square and other.constant == 2 and isinstance(below, nodes.AbsExpression):
                below = below.args[0]
            base = self._part(below, depth)
            if other.is_constant and isinstance(node, nodes.DivisionExpression):
                return found.add(base, 1 / other.constant)
            if other.is_constant and other.constant in (0, 1, 2):
                one = Polynomial(None, 1.0)
                factors = [base] * int(other.constant) + [one, one]
                self._add_product(found, 1.0, factors[0], factors[1], node)
                return found
            if base.is_constant and other.is_constant:
                return Polynomial(None, math.pow(base.constant, other.constant))
            if self._smooth is not None and not (base.opaque or other.opaque):
                is_whole = other.is_constant and other.constant % 1 == 0
                operation = "power" if is_whole else "root"
                operation = "quotient" if isinstance(node, nodes.DivisionExpression) else operation
                return self._smooth.column(operation, base, other, self._owner, node)
        elif isinstance(node, nodes.AbsExpression):
            inner = self._part(node.args[0], depth)
            if inner.is_constant:
                return Polynomial(None, abs(inner.constant))
            if (inner := self._affine(inner)).is_affine:
                if id(node) not in self._absolutes:
                    self._absolutes[id(node)] = node, self._absolute(inner, self._owner)
                return column(self._absolutes[id(node)][1])
        elif isinstance(node, nodes.Expr_ifExpression) and self._is_given(node.args[0]):
            self._is_given(node)
            return self._part(node.args[1 if value(node.args[0]) else 2], depth)
        elif self._is_given(node):
            return Polynomial(None, float(value(node)))
        elif self._smooth is not None and isinstance(node, nodes.UnaryFunctionExpression):
            name, inner = node.getname(), self._part(node.args[0], depth)
            name = f"arc{name[1:]}" if name.startswith("a") else name
            if name in FUNCTIONS and not inner.opaque:
                return self._smooth.column(name, inner, Polynomial(), self._owner, node)
            found.opaque += inner.opaque if name in FUNCTIONS else []
        found.opaque.append(node)
        return found

    def _affine(self, body: Polynomial) -> Polynomial:
        if self._smooth is None or body.opaque:
            return body
        return self._smooth.affine(body, self._owner)

    def _is_given(self, node: Any) -> bool:
        return not [v for v in variables_in([node]) if self._meet(v) is not None]

    def _add_product(
        self, found: Polynomial, k: float, a: Polynomial, b: Polynomial, node: Any
    ) -> None:
        if a.is_constant:
            found.add(b, k * a.constant)
        elif b.is_constant:
            found.add(a, k * b.constant)
        elif k and (a := self._affine(a)).is_affine and (b := self._affine(b)).is_affine:
            found.products.append((k, a, b))
        elif k:
            found.opaque += [node] if self._smooth is None else a.opaque + b.opaque
