"""A follower's KKT conditions as Pyomo components, which follow mutable parameters."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import Any as AnySet
from pyomo.core import Constraint, NonNegativeReals, Var
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc.modelling.bilevel.follower import Follower
from pyomo_lpcc.modelling.bilevel.submodel import requested_duals
from pyomo_lpcc.modelling.components import limits_and_body, variable_bounds

# A dual, as the sum of sign times multiplier.
Dual = list[tuple[int, Any]]


def kkt_block(follower: Follower) -> tuple[Any, list[tuple[Any, Any]]]:
    """A block that belongs to no model, and the dual of each constraint and variable.

    The duals have the signs of the follower solved alone.
    """
    kkt = follower.kkt
    kkt.multiplier = Var(AnySet, dense=False)
    kkt.slackness = Complementarity(AnySet)
    kkt.stationarity = Constraint(AnySet)
    kkt.dual_value = Constraint(AnySet)

    def multiplier(component: Any, limit: str, inequality: Any = None) -> Any:
        variable = kkt.multiplier[component.name, limit]
        if inequality is not None:
            variable.domain = NonNegativeReals
            kkt.slackness.add((component.name, limit), complements(variable >= 0, inequality))
        return variable

    def dual(component: Any, body: Any, limits: Any, values: Any) -> Dual:
        terms = []
        if math.isfinite(values[0]):
            terms.append((follower.sense, multiplier(component, "lower", body >= limits[0])))
        if math.isfinite(values[-1]):
            terms.append((-follower.sense, multiplier(component, "upper", body <= limits[-1])))
        return terms

    gradient: list[list[Any]] = [[] for _ in follower.owned]
    for i, slope in follower.slope:
        gradient[i].append(slope)
    for i, j, coefficient in follower.hessian:
        gradient[i].append(coefficient * follower.owned[j])
    duals = []
    for constraint, form, row in follower.rows:
        if row and not constraint.equality:
            written = form.to_bounded_expression()
            terms = dual(constraint, written[1], written, limits_and_body(form))
        else:
            terms = [(1, multiplier(constraint, "equal"))] if row else []
        duals.append((constraint, terms))
        for j, coefficient in row:
            gradient[j].extend(-sign * coefficient * y for sign, y in terms)
    for variable, parts in zip(follower.owned, gradient, strict=True):
        terms = dual(
            variable, variable, (variable.lower, variable.upper), variable_bounds(variable)
        )
        duals.append((variable, terms))
        # Adding zero times the variable keeps a constant gradient from collapsing to a bool.
        kkt.stationarity[variable.name] = (sum(parts, 0 * variable) - _total(terms), 0)
    _tie_requested_duals(follower, kkt, duals)
    return kkt, [(part, _total(terms)) for part, terms in duals]


def _tie_requested_duals(follower: Follower, kkt: Any, duals: list[tuple[Any, Dual]]) -> None:
    by_constraint = {id(constraint): terms for constraint, terms in duals}
    for constraint, variable in requested_duals(follower.block):
        # A constraint that is switched off or deleted costs the follower nothing.
        kkt.dual_value[variable.index()] = variable == _total(by_constraint.get(id(constraint), []))


def _total(dual: Dual) -> Any:
    return sum(sign * multiplier for sign, multiplier in dual)
