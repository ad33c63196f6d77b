"""Proves by rules of composition that a nonlinear follower is convex in its own variables.

The leader's variables count as constants within their bounds. The rules are the usual ones:

- A sum of convex terms is convex, and so is a convex term times a factor that is never negative.
- f(g) is convex if f is convex and g is affine, or f also rises and g is convex, or f also falls
  and g is concave. The mirror images hold for concave functions.
- A quadratic form is convex if its Hessian is positive semidefinite.

The rules may fail on a convex follower. It is then called doubtful, and is checked after the solve.
"""

from __future__ import annotations

import math

import scipy.sparse as sp
from pyomo.core import value
from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import VarData
from pyomo.core.expr import NumericValue
from pyomo.core.expr import numeric_expr as nodes
from pyomo.repn import generate_standard_repn

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.modelling.bilevel.intervals import interval_of
from pyomo_lpcc.modelling.bilevel.ownership import NONCONVEX, evaluating
from pyomo_lpcc.modelling.bilevel.submodel import SubModelData
from pyomo_lpcc.modelling.bilevel.walk import (
    Term,
    arguments,
    is_constant,
    passes_argument_on,
    varying_nodes,
)
from pyomo_lpcc.modelling.components import label, limits_and_body
from pyomo_lpcc.modelling.contents import Contents
from pyomo_lpcc.modelling.refusals import Refusal

# What is proved of an expression e: the set of the signs s for which s * e is convex.
Curvature = frozenset[int]
CONVEX: Curvature = frozenset({1})
CONCAVE: Curvature = frozenset({-1})
AFFINE: Curvature = CONVEX | CONCAVE
UNKNOWN: Curvature = frozenset()

_RISING_FUNCTIONS = {"exp": CONVEX, "log": CONCAVE, "log10": CONCAVE, "sqrt": CONCAVE}


def is_proved_convex(block: SubModelData, parts: Contents, owned: list[VarData]) -> bool:
    """Return whether the rules prove the follower's problem convex in the ``owned`` variables.

    ``parts`` holds its objective and constraints. Raise a ``Refusal`` if one of them is proved to
    curve the wrong way.
    """
    position = {id(variable): j for j, variable in enumerate(owned)}
    is_proved = True
    for part, expression, needed in _requirements(parts):
        with evaluating(part):
            curvature = _curvature(expression, position)
            if curvature == UNKNOWN:
                curvature = _curvature_with_quadratic_form(expression, position)
        if needed <= curvature:
            continue
        if curvature != UNKNOWN:
            raise Refusal(
                f"{label(part)} makes SubModel '{block.name}' nonconvex, so its KKT conditions "
                "would not imply optimality. A follower may minimise a convex function, or "
                "limit one from above. Its equalities must be linear in its own variables.",
                NONCONVEX,
            )
        is_proved = False
    return is_proved


def _requirements(parts: Contents) -> list[tuple[ComponentData, Term, Curvature]]:
    """Return each objective and constraint, its expression, and the curvature that it needs.

    A curvature is the set of the signs s for which s times the expression must be convex.
    """
    requirements = []
    for objective in parts.objectives:
        needed = CONVEX if objective.is_minimizing() else CONCAVE
        requirements.append((objective, objective.expr, needed))
    for constraint in parts.constraints:
        check_time()
        low, body, high = limits_and_body(constraint)
        needed = UNKNOWN
        if math.isfinite(low):
            needed |= CONCAVE
        if math.isfinite(high):
            needed |= CONVEX
        requirements.append((constraint, body, needed))
    return requirements


def _curvature(expression: Term, position: dict[int, int]) -> Curvature:
    """Return the curvature that the rules prove, in the variables whose ids are in ``position``.

    A curvature is the set of the signs s for which s times the expression is proved convex.
    """
    known: dict[int, Curvature] = {}
    for node in varying_nodes(expression, lambda variable: id(variable) in position):
        check_time()
        known[id(node)] = _node_curvature(node, known)
    return known.get(id(expression), AFFINE)


def _curvature_with_quadratic_form(expression: Term, position: dict[int, int]) -> Curvature:
    """Return the curvature with all the quadratic terms judged together, by their Hessian.

    This proves x**2 - x*y + y**2 convex, though x*y is not. ``position`` numbers the follower's
    variables by their ids. A curvature is the set of the signs s for which s times the expression
    is proved convex.
    """
    split = generate_standard_repn(expression)
    rest = _curvature(split.nonlinear_expr, position)
    half = sp.dok_array((len(position), len(position)))
    for (u, v), coefficient in zip(split.quadratic_vars, split.quadratic_coefs, strict=True):
        check_time()
        if id(u) in position and id(v) in position:
            half[position[id(u)], position[id(v)]] += coefficient
    hessian = sp.csr_array(half.tocsr() + half.tocsr().T)
    return frozenset(sign for sign in rest if is_semidefinite(sign * hessian))


def _node_curvature(node: NumericValue, known: dict[int, Curvature]) -> Curvature:
    """Return the curvature of one node that depends on the follower's variables.

    ``known`` has, by id, the curvature of each of its arguments that depends on them too. A
    curvature is the set of the signs s for which s times the node is proved convex.
    """
    if node.is_variable_type():
        return AFFINE
    if isinstance(node, nodes.SumExpression) or passes_argument_on(node):
        return AFFINE.intersection(*(known.get(id(term), AFFINE) for term in arguments(node)))
    if isinstance(node, nodes.NegationExpression):
        return _scaled(known[id(node.args[0])], -1)
    if isinstance(node, nodes.UnaryFunctionExpression):
        (argument,) = node.args
        inner = known[id(argument)]
        if node.getname() in ("abs", "cosh"):
            # Like a square, these are convex, and fall until zero and then rise.
            return _power_curvature(argument, inner, 2)
        return inner & _RISING_FUNCTIONS.get(node.getname(), UNKNOWN)
    if isinstance(node, nodes.ProductExpression | nodes.DivisionExpression | nodes.PowExpression):
        return _binary_curvature(node, known)
    return UNKNOWN


def _binary_curvature(node: NumericValue, known: dict[int, Curvature]) -> Curvature:
    """Return the curvature of a product, quotient or power.

    ``known`` has, by id, the curvature of each argument that depends on the follower's variables.
    Nothing is proved if both do.
    """
    left, right = node.args
    if id(left) in known and id(right) in known:
        return UNKNOWN
    if id(left) in known:
        if not isinstance(node, nodes.PowExpression):
            return _scaled(known[id(left)], right)
        if is_constant(right):
            return _power_curvature(left, known[id(left)], value(right))
        return UNKNOWN
    inner = known[id(right)]
    if isinstance(node, nodes.ProductExpression):
        return _scaled(inner, left)
    if isinstance(node, nodes.DivisionExpression):
        return _scaled(_power_curvature(right, inner, -1), left)
    # A constant to the power of the follower's variables is an exponential.
    return CONVEX if inner == AFFINE else UNKNOWN


def _power_curvature(base: Term, inner: Curvature, exponent: float) -> Curvature:
    """Return the curvature of ``base ** exponent``, where ``inner`` is that of the base.

    A curvature is the set of the signs s for which s times an expression is proved convex.
    """
    if exponent == 0:
        return AFFINE
    if exponent == 1:
        return inner
    signs = _signs(base)
    is_nonnegative = 1 in signs
    if exponent > 1 and exponent % 2 == 0:
        # The base must be affine, or convex and nonnegative, or concave and nonpositive.
        return CONVEX if inner == AFFINE or inner & signs else UNKNOWN
    if exponent % 1 == 0 and not is_nonnegative:
        return UNKNOWN
    if exponent > 1:
        # A convex base that may be negative leaves a hole in the domain.
        return inner & CONVEX if inner == AFFINE or is_nonnegative else UNKNOWN
    is_base_concave = inner >= CONCAVE
    if not is_base_concave:
        return UNKNOWN
    return CONCAVE if exponent > 0 else CONVEX


def _scaled(curvature: Curvature, factor: Term) -> Curvature:
    """Return the curvature after multiplying by a factor that the follower does not control.

    A curvature is the set of the signs s for which s times an expression is proved convex.
    """
    if curvature == AFFINE:
        return AFFINE
    return frozenset(sign * factor_sign for factor_sign in _signs(factor) for sign in curvature)


def _signs(expression: Term) -> set[int]:
    """Return a set with 1 if the expression is never negative, and -1 if it is never positive."""
    low, high = interval_of(expression)
    signs = set()
    if low >= 0:
        signs.add(1)
    if high <= 0:
        signs.add(-1)
    return signs
