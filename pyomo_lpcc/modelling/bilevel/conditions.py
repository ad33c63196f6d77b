"""Writes a follower's KKT conditions as Pyomo components, which follow mutable parameters.

For a follower that minimises f(y) subject to low <= g(y) <= high, they are

    stationarity:  grad f(y) - sum over the constraints of dual * grad g(y) = 0,
    slackness:     0 <= lower multiplier  complements  g(y) >= low,
                   0 <= upper multiplier  complements  g(y) <= high,

where dual = lower multiplier - upper multiplier. A bound on a variable is such a constraint too.
An equality has one free multiplier. If the follower maximises, the dual changes its sign.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from pyomo.core import Any as AnySet
from pyomo.core import Constraint, NonNegativeReals, Var
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import InequalityExpression
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.modelling.bilevel.submodel import requested_duals
from pyomo_lpcc.modelling.bilevel.symbolic import Row, SymbolicFollower
from pyomo_lpcc.modelling.bilevel.walk import Term
from pyomo_lpcc.modelling.components import limits_and_body, variable_bounds


class SignedMultiplier(NamedTuple):
    """Holds one term of a dual: ``sign``, which is 1 or -1, times a multiplier variable."""

    sign: int
    multiplier: VarData


class Dual(NamedTuple):
    """Holds the dual of a constraint, or of a variable's bounds, as a signed sum of multipliers.

    It has the sign that it would have if the follower were solved alone.
    """

    component: ConstraintData | VarData
    multipliers: list[SignedMultiplier]

    def expression(self) -> Term:
        """Return the dual as a Pyomo expression, which is 0 if there is no multiplier."""
        return sum(sign * multiplier for sign, multiplier in self.multipliers)


def write_conditions(follower: SymbolicFollower) -> list[Dual]:
    """Add the KKT conditions to ``follower.kkt``, and return the duals of rows and variables.

    That is a Pyomo block. Each dual is a constraint or variable with the signed multipliers that
    add up to its dual value or reduced cost.
    """
    kkt = follower.kkt
    kkt.multiplier = Var(AnySet, dense=False)
    kkt.slackness = Complementarity(AnySet)
    kkt.stationarity = Constraint(AnySet)
    kkt.dual_value = Constraint(AnySet)

    # For each of the follower's variables, the terms of the Lagrangian's derivative.
    gradient: list[list[Term]] = [[] for _ in follower.owned]
    for j, slope in follower.objective_derivatives.terms(follower.owned):
        gradient[j].append(slope)

    duals = []
    for row in follower.rows:
        check_time()
        dual = _add_row_multipliers(follower, row)
        duals.append(dual)
        for j, slope in row.derivatives.terms(follower.owned):
            gradient[j].extend(-sign * slope * multiplier for sign, multiplier in dual.multipliers)

    for variable, terms in zip(follower.owned, gradient, strict=True):
        check_time()
        dual = _add_bound_multipliers(follower, variable)
        duals.append(dual)
        # Pyomo refuses a constraint that is only a number, so the sum starts with a variable.
        zero_term = 0 * variable
        kkt.stationarity[variable.name] = (sum(terms, zero_term) - dual.expression(), 0)

    _tie_requested_duals(follower, duals)
    return duals


def _add_row_multipliers(follower: SymbolicFollower, row: Row) -> Dual:
    """Add the multipliers and pairs of one constraint, and return its dual.

    They go in the block ``follower.kkt``. A constraint with none of the follower's variables gets
    none.
    """
    constraint = row.constraint
    has_own_variables = bool(row.derivatives.slopes or row.derivatives.hessian)
    if not has_own_variables:
        return Dual(constraint, multipliers=[])
    if constraint.equality:
        free = follower.kkt.multiplier[constraint.name, "equal"]
        return Dual(constraint, [SignedMultiplier(sign=1, multiplier=free)])
    # The limits are written as expressions, and their present values say which are finite.
    low, body, high = row.smooth_form.to_bounded_expression()
    low_value, _, high_value = limits_and_body(row.smooth_form)
    dual = Dual(constraint, multipliers=[])
    if math.isfinite(low_value):
        _add_limit(follower, dual, "lower", body >= low)
    if math.isfinite(high_value):
        _add_limit(follower, dual, "upper", body <= high)
    return dual


def _add_bound_multipliers(follower: SymbolicFollower, variable: VarData) -> Dual:
    """Add a multiplier and a pair for each finite bound of a variable, and return their dual.

    They go in the block ``follower.kkt``. The dual lists the multipliers with the signs by which
    they add up to the variable's reduced cost.
    """
    low_value, high_value = variable_bounds(variable)
    dual = Dual(variable, multipliers=[])
    if math.isfinite(low_value):
        _add_limit(follower, dual, "lower", variable >= variable.lower)
    if math.isfinite(high_value):
        _add_limit(follower, dual, "upper", variable <= variable.upper)
    return dual


def _add_limit(
    follower: SymbolicFollower, dual: Dual, end: str, inequality: InequalityExpression
) -> None:
    """Add a multiplier that is paired with the "lower" or "upper" limit, and put it in the dual.

    ``end`` says which limit, and ``inequality`` states it. The multiplier and the pair go in the
    block ``follower.kkt``. The multiplier is >= 0, and is appended to ``dual`` with the sign that
    it has in Pyomo's dual of that constraint or variable.
    """
    key = (dual.component.name, end)
    multiplier = follower.kkt.multiplier[key]
    multiplier.domain = NonNegativeReals
    follower.kkt.slackness.add(key, complements(multiplier >= 0, inequality))
    sense = int(follower.objective.sense)  # 1 to minimise, -1 to maximise
    sign = sense if end == "lower" else -sense
    dual.multipliers.append(SignedMultiplier(sign, multiplier))


def _tie_requested_duals(follower: SymbolicFollower, duals: list[Dual]) -> None:
    """Add a constraint that sets each variable made by ``dual_of`` equal to its dual.

    The user calls ``dual_of`` to use the dual of a follower's constraint as a variable. ``duals``
    has each dual as a sum of multipliers, and the constraints go in ``follower.kkt``.
    """
    dual_by_id = {id(dual.component): dual for dual in duals}
    for constraint, variable in requested_duals(follower.block):
        check_time()
        dual = dual_by_id.get(id(constraint))
        # A constraint that is switched off or deleted costs the follower nothing.
        expression = 0 if dual is None else dual.expression()
        follower.kkt.dual_value[variable.index()] = variable == expression
