"""Reads Pyomo expressions as polynomials over the problem's columns.

Pyomo's own visitors multiply products out and forget how large the terms of a sum were. Here
the factors are needed to recognise pairs, and the sizes to tell rounding residue from data.

Sums, negations and multiples are unfolded in a loop. Only the operands of other operations, such
as the factors of a product, are read by recursion. Whatever is not a polynomial of degree two, and
cannot be given a column of its own, is listed in the result as *opaque*.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from pyomo.common.numeric_types import native_numeric_types as NUMBERS
from pyomo.core import value
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import numeric_expr as nodes

from pyomo_lpcc.modelling.assembly import Owner
from pyomo_lpcc.modelling.components import EVALUATION_ERRORS, not_a_number, variables_in
from pyomo_lpcc.modelling.forms.smooth import SmoothTerms
from pyomo_lpcc.modelling.polynomial import Polynomial, column
from pyomo_lpcc.modelling.settings import READING
from pyomo_lpcc.terms import FUNCTIONS

# A node of a Pyomo expression: a number, a variable, a parameter, a named expression or an
# operation. These have no common base class.
Node = Any
# The nodes that have yet to be added to a sum, each with its factor.
Pending = list[tuple[Node, float]]

# Looking a node's class up in a set is much quicker than isinstance.
_MONOMIAL = nodes.MonomialTermExpression
_VARIABLES = {VarData, ScalarVar}
_SUMS = {nodes.LinearExpression, nodes.SumExpression, nodes.NPV_SumExpression}
_PRODUCTS = {nodes.ProductExpression, nodes.NPV_ProductExpression, _MONOMIAL}
_NEGATIONS = {nodes.NegationExpression, nodes.NPV_NegationExpression}

# The column that stands for a square root, for ``around_root``.
ROOT = -1


class _TooDeep(Exception):
    """Stops a recursion that has gone too deep, so that ``node`` can be read first on its own."""

    def __init__(self, node: Node) -> None:
        """Keep the subexpression that lies too deep."""
        self.node = node


class Reader:
    """Turns Pyomo expressions into polynomials, when called with an expression and its owner.

    Parameters
    ----------
    column_of_variable : callable
        Returns a variable's column, or None if the variable's value is to be used.
    column_of_absolute : callable
        Given an affine polynomial and its owner, returns a column for its absolute value.
    smooth : SmoothTerms, optional
        Makes columns for smooth nonlinear terms. With it, only what is not smooth stays opaque.

    Attributes
    ----------
    columns : dict
        The column of every variable met so far, by the variable's id.
    """

    def __init__(
        self,
        column_of_variable: Callable[[VarData], int | None],
        column_of_absolute: Callable[[Polynomial, Owner], int],
        smooth: SmoothTerms | None = None,
    ) -> None:
        """Keep the functions that give columns to variables, to abs and to nonlinear terms.

        ``column_of_variable`` gives None for a fixed variable. ``column_of_absolute`` takes the
        inside of an abs and the component that holds it. Without ``smooth``, nonlinear terms other
        than products are left unread.
        """
        self.columns: dict[int, int] = {}
        self._column_of_variable = column_of_variable
        self._column_of_absolute = column_of_absolute
        self._smooth = smooth
        # These two are keyed by a node's id. They hold the node too, so that its id is not reused.
        # The first has the named expressions and the deep subexpressions that have been read.
        self._already_read: dict[int, tuple[Node, Polynomial]] = {}
        self._absolute_columns: dict[int, tuple[Node, int]] = {}
        # The component that is being read, and the square root that is to be read as ROOT.
        self._owner: Owner = None
        self._root: Node = None

    def __call__(self, expression: Node, owner: Owner) -> Polynomial:
        """Return an expression of the component ``owner`` as a polynomial.

        Raise an error that names the owner if a number is undefined or infinite. Only an
        expression that is constant may be infinite.
        """
        if expression.__class__ in NUMBERS and expression == 0:
            return Polynomial()
        index = self.columns.get(id(expression))
        if index is not None:
            return Polynomial({index: 1.0})
        self._owner = owner
        try:
            result = self._read_to_any_depth(expression)
            is_usable = _has_usable_numbers(result)
        except EVALUATION_ERRORS as error:
            raise not_a_number(owner) from error
        if not is_usable:
            raise not_a_number(owner)
        return result

    def around_root(
        self, expression: Node, node: Node, owner: Owner
    ) -> tuple[Polynomial, Polynomial] | None:
        """Read ``expression`` with the column ``ROOT`` in place of its square root ``node``.

        Return that polynomial and the one under the root, or None if ``node`` is no square root.
        """
        if not self._is_square_root(node):
            return None
        # The named expressions that are remembered were read with the root opaque.
        remembered = self._already_read
        self._already_read = {}
        self._root = node
        try:
            return self(expression, owner), self(node.args[0], owner)
        finally:
            self._already_read = remembered
            self._root = None

    def _is_square_root(self, node: Node) -> bool:
        """Return whether an operation is ``sqrt(e)`` or ``e ** 0.5``."""
        if isinstance(node, nodes.PowExpression) and self._is_constant(node.args[1]):
            return bool(value(node.args[1]) == 0.5)
        return bool(node.getname() == "sqrt")

    def _read_to_any_depth(self, expression: Node) -> Polynomial:
        """Read an expression without overflowing Python's stack, however deeply it is nested.

        A subexpression that lies too deep is read first and remembered. The expression around it
        is then begun again.
        """
        waiting = [expression]
        while True:
            try:
                result = self._read_sum(waiting[-1], depth=0)
            except _TooDeep as too_deep:
                waiting.append(too_deep.node)
                continue
            node = waiting.pop()
            if not waiting:
                return result
            self._already_read[id(node)] = node, result

    def _read_operand(self, node: Node, depth: int) -> Polynomial:
        """Return the operand ``node`` as a polynomial, from memory if it was read before.

        ``depth`` counts the recursive calls so far. If they are too many, raise ``_TooDeep``, so
        that the node is read first on its own.
        """
        remembered = self._already_read.get(id(node))
        if remembered is not None:
            return remembered[1]
        if depth > READING.deepest_recursion and node.__class__ not in NUMBERS:
            raise _TooDeep(node)
        return self._read_sum(node, depth + 1)

    def _read_sum(self, expression: Node, depth: int) -> Polynomial:
        """Read an expression as the sum of its terms, of which there may be only one.

        Nearly all terms are a variable or a multiple of one. For speed, these are handled here
        without further calls. The result is a polynomial over the columns, in which a fixed
        variable is its value. ``depth`` counts the recursive calls so far.
        """
        total = Polynomial()
        terms = total.terms
        columns = self.columns
        pending: Pending = [(expression, 1.0)]
        while pending:
            parent, factor = pending.pop()
            summands = parent.args if parent.__class__ in _SUMS else (parent,)
            for node in summands:
                kind = node.__class__
                if kind is _MONOMIAL:
                    multiple, variable = node.args
                    if multiple.__class__ not in NUMBERS:
                        multiple = self._read_operand(multiple, depth).constant
                    coefficient = factor * float(multiple)
                elif kind in _VARIABLES:
                    variable = node
                    coefficient = factor
                else:
                    self._add_node(total, factor, node, pending, depth)
                    continue
                index = columns.get(id(variable))
                if index is None:
                    index = self._look_up(variable)
                if index is None:
                    total.add_constant(coefficient * float(variable.value))
                elif index in terms:
                    total.add_term(index, coefficient)
                else:
                    terms[index] = coefficient
        return total.cleaned()

    def _look_up(self, variable: VarData) -> int | None:
        """Return a variable's column and remember it, or return None if its value is to be used."""
        index = self._column_of_variable(variable)
        if index is not None:
            self.columns[id(variable)] = index
        return index

    def _add_node(
        self, total: Polynomial, factor: float, node: Node, pending: Pending, depth: int
    ) -> None:
        """Add ``factor * node`` to ``total``, or put it on ``pending`` if it can be unfolded.

        ``pending`` holds the (node, factor) terms that are yet to be added, and ``depth`` counts
        the recursive calls so far.
        """
        kind = node.__class__
        if kind in NUMBERS:
            total.add_constant(factor * float(node))
        elif kind in _SUMS:
            pending.append((node, factor))
        elif kind in _PRODUCTS:
            left, right = node.args
            if left.__class__ in NUMBERS:
                pending.append((right, factor * float(left)))
            elif right.__class__ in NUMBERS:
                pending.append((left, factor * float(right)))
            else:
                first = self._read_operand(left, depth)
                second = self._read_operand(right, depth)
                self._add_product(total, factor, first, second, node)
        elif kind in _NEGATIONS:
            pending.append((node.args[0], -factor))
        elif not hasattr(node, "is_expression_type") or not node.is_potentially_variable():
            # This is a parameter, a unit, or a function of those alone.
            total.add_constant(factor * float(value(node)))
        elif node.is_variable_type():
            total.add(self._read_variable(node), factor)
        elif node.is_named_expression_type():
            if id(node) not in self._already_read:
                self._already_read[id(node)] = node, self._read_operand(node.expr, depth)
            _, body = self._already_read[id(node)]
            total.add(body, factor)
        else:
            total.add(self._read_function(node, depth), factor)

    def _read_variable(self, variable: VarData) -> Polynomial:
        """Return a variable as its column, or as its value if it has no column."""
        index = self._look_up(variable)
        if index is None:
            return Polynomial(constant=float(variable.value))
        return column(index)

    def _read_function(self, node: Node, depth: int) -> Polynomial:
        """Return as a polynomial an operation that is not a sum, a product or a negation.

        One that cannot be read is listed in the result as opaque. ``depth`` counts the recursive
        calls so far, and ``_root`` is the square root, if any, that is read as the placeholder
        column ``ROOT``.
        """
        if node is self._root:
            return column(ROOT)
        if isinstance(node, nodes.DivisionExpression):
            return self._read_quotient(node, depth)
        if isinstance(node, nodes.PowExpression):
            return self._read_power(node, depth)
        if isinstance(node, nodes.AbsExpression):
            return self._read_absolute(node, depth)
        if isinstance(node, nodes.Expr_ifExpression) and self._is_constant(node.args[0]):
            condition, if_true, if_false = node.args
            # The variables of the branch that is not taken get their columns too.
            self._look_up_all(node)
            return self._read_operand(if_true if value(condition) else if_false, depth)
        if self._is_constant(node):
            return Polynomial(constant=float(value(node)))
        if isinstance(node, nodes.UnaryFunctionExpression):
            return self._read_unary_function(node, depth)
        return _opaque(node)

    def _read_quotient(self, node: nodes.DivisionExpression, depth: int) -> Polynomial:
        """Read a / b as a multiple of a if b is constant, and else as a nonlinear term.

        The result is a polynomial, in which a nonlinear term is a new column or is listed as
        unread. ``depth`` counts the recursive calls so far.
        """
        denominator = self._read_operand(node.args[1], depth)
        numerator = self._read_operand(node.args[0], depth)
        if denominator.is_constant:
            return numerator.times(1 / denominator.constant)
        return self._nonlinear_term("quotient", numerator, denominator, node)

    def _read_power(self, node: nodes.PowExpression, depth: int) -> Polynomial:
        """Read a ** b as a product if b is 0, 1 or 2, and else as a number or a nonlinear term.

        The result is a polynomial, in which a nonlinear term is a column or is listed as unread.
        """
        base_node, exponent_node = node.args
        exponent = self._read_operand(exponent_node, depth)
        is_square = exponent.is_constant and exponent.constant == 2
        if is_square and isinstance(base_node, nodes.AbsExpression):
            # The square of abs(e) is that of e.
            base_node = base_node.args[0]
        base = self._read_operand(base_node, depth)
        if not exponent.is_constant:
            return self._nonlinear_term("root", base, exponent, node)
        if exponent.constant in (0, 1, 2):
            one = Polynomial(constant=1.0)
            first = base if exponent.constant >= 1 else one
            second = base if is_square else one
            power = Polynomial()
            self._add_product(power, 1.0, first, second, node)
            return power
        if base.is_constant:
            return Polynomial(constant=math.pow(base.constant, exponent.constant))
        # Only a whole exponent allows a negative base. Any other power is called a root.
        operation = "power" if exponent.constant % 1 == 0 else "root"
        return self._nonlinear_term(operation, base, exponent, node)

    def _read_absolute(self, node: nodes.AbsExpression, depth: int) -> Polynomial:
        """Read abs(e) as a column of its own, or as opaque if e cannot be made affine.

        Opaque means that the result only lists the node as unread. ``depth`` counts the recursive
        calls.
        """
        inner = self._read_operand(node.args[0], depth)
        if inner.is_constant:
            return Polynomial(constant=abs(inner.constant))
        inner = self._affine_if_possible(inner)
        if not inner.is_affine:
            return _opaque(node)
        if id(node) not in self._absolute_columns:
            self._absolute_columns[id(node)] = node, self._column_of_absolute(inner, self._owner)
        _, index = self._absolute_columns[id(node)]
        return column(index)

    def _read_unary_function(self, node: nodes.UnaryFunctionExpression, depth: int) -> Polynomial:
        """Read a function such as log(e) as a nonlinear term, or as opaque if it cannot be one.

        A nonlinear term gets a column. Opaque means that the result only lists the node as unread.
        """
        if self._smooth is None:
            return _opaque(node)
        argument = self._read_operand(node.args[0], depth)
        name = node.getname()
        if name.startswith("a"):
            # Pyomo's "asin" is NumPy's "arcsin", and so on.
            name = f"arc{name[1:]}"
        if name not in FUNCTIONS:
            return _opaque(node)
        if argument.opaque:
            # The argument's opaque terms come first, because they are the cause.
            return _opaque(*argument.opaque, node)
        return self._smooth.column(name, argument, Polynomial(), self._owner, node)

    def _nonlinear_term(
        self, operation: str, first: Polynomial, second: Polynomial, node: Node
    ) -> Polynomial:
        """Return a column for ``operation(first, second)``, or else its ``node`` as opaque.

        There is no column if nonlinear terms are not being read, or if an operand is opaque.
        ``node`` is the term as Pyomo holds it. Opaque means that the resulting polynomial only
        lists it as unread.
        """
        if self._smooth is None or first.opaque or second.opaque:
            return _opaque(node)
        return self._smooth.column(operation, first, second, self._owner, node)

    def _add_product(
        self, total: Polynomial, factor: float, first: Polynomial, second: Polynomial, node: Node
    ) -> None:
        """Add ``factor * first * second`` to ``total``. ``node`` is that product as written.

        A product whose factors cannot be made affine is listed in ``total.opaque``, as unread.
        """
        if first.is_constant:
            total.add(second, factor * first.constant)
            return
        if second.is_constant:
            total.add(first, factor * second.constant)
            return
        if factor == 0:
            return
        first = self._affine_if_possible(first)
        if first.is_affine:
            second = self._affine_if_possible(second)
        if first.is_affine and second.is_affine:
            total.products.append((factor, first, second))
        elif self._smooth is None:
            total.opaque.append(node)
        else:
            # A product is smooth, so the cause lies within its factors.
            total.opaque += first.opaque + second.opaque

    def _affine_if_possible(self, body: Polynomial) -> Polynomial:
        """Return ``body`` with columns in place of its products, if nonlinear terms are read."""
        if self._smooth is None or body.opaque:
            return body
        return self._smooth.affine(body, self._owner)

    def _look_up_all(self, node: Node) -> list[int | None]:
        """Give a column to each unfixed variable in ``node``, and return them, None if fixed."""
        return [self._look_up(variable) for variable in variables_in([node])]

    def _is_constant(self, node: Node) -> bool:
        """Return whether all variables in ``node`` are fixed. Any others are given columns."""
        return all(index is None for index in self._look_up_all(node))


def _opaque(*terms: Node) -> Polynomial:
    """Return a polynomial that only lists these terms as ones that could not be read."""
    result = Polynomial()
    result.opaque.extend(terms)
    return result


def _has_usable_numbers(polynomial: Polynomial) -> bool:
    """Return whether all its numbers are finite, or the polynomial is an infinite constant."""
    # A sum is finite only if all its terms are, and one test is quicker than many.
    total = sum(polynomial.terms.values())
    for k, a, b in polynomial.products:
        total += k + sum(a.terms.values()) + sum(b.terms.values()) + a.constant + b.constant
    if not math.isfinite(total):
        return False
    if math.isfinite(polynomial.constant):
        return True
    return math.isinf(polynomial.constant) and polynomial.is_constant
