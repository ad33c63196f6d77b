"""Pyomo expressions as rows of sparse matrices."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.common.errors import InvalidValueError
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import ProductExpression
from pyomo.core.expr.visitor import IdentifyVariableVisitor
from pyomo.mpec.complementarity import ComplementarityData
from pyomo.repn.linear import LinearRepnVisitor

from pyomo_lpcc.problem import INFINITE_BOUND, ModelError

# What Pyomo raises on evaluating a missing value, a NaN limit or a division by zero.
EVALUATION_ERRORS = (ValueError, ArithmeticError, TypeError, InvalidValueError)


class Affine(NamedTuple):
    """``terms`` maps a variable's id to its coefficient."""

    terms: dict[int, float]
    constant: float

    def negated(self) -> Affine:
        return Affine({key: -value for key, value in self.terms.items()}, -self.constant)

    def minus(self, other: Affine) -> Affine:
        terms = dict(self.terms) if other.terms else self.terms
        for key, value in other.terms.items():
            terms[key] = terms.get(key, 0.0) - value
        return Affine(terms, self.constant - other.constant)


class Linearizer:
    """Walks expressions, and notes in ``var_map`` each free variable that it meets."""

    def __init__(self) -> None:
        self.var_map: dict[int, Any] = {}
        self._walk = LinearRepnVisitor({}, var_recorder=self).walk_expression

    def add(self, variable: Any) -> None:
        """Called by the visitor, which takes this object as its recorder."""
        if not variable.fixed:
            self.var_map[id(variable)] = variable

    def __call__(self, expression: Any, owner: Any) -> Affine:
        try:
            if expression.__class__ in native_numeric_types:
                terms, constant, nonlinear = {}, float(expression), None
            elif expression.__class__ in (VarData, ScalarVar) and not expression.fixed:
                self.var_map[id(expression)] = expression
                return Affine({id(expression): 1.0}, 0.0)
            else:
                repn = self._walk(expression)
                terms, constant, nonlinear = repn.linear, float(repn.constant), repn.nonlinear
            usable = math.isfinite(sum(terms.values())) and not math.isnan(constant)
        except EVALUATION_ERRORS as error:
            raise not_a_number(owner) from error
        if nonlinear is not None:
            raise _nonlinear(owner, nonlinear)
        if not usable or (terms and math.isinf(constant)):
            raise not_a_number(owner)
        return Affine(terms, constant)


class Rows:
    """Affine functions, gathered for one matrix."""

    def __init__(self) -> None:
        self.constants: list[float] = []
        self._keys: list[int] = []
        self._values: list[float] = []
        self._ends = [0]

    def append(self, row: Affine) -> int:
        self._keys.extend(row.terms)
        self._values.extend(row.terms.values())
        self._ends.append(len(self._keys))
        self.constants.append(row.constant)
        return len(self.constants) - 1

    def matrix(self, column: Mapping[int, int]) -> Any:
        indices = np.fromiter(map(column.__getitem__, self._keys), np.int32, len(self._keys))
        data = np.array(self._values, dtype=float), indices, np.array(self._ends, np.int32)
        return sp.csr_array(data, shape=(len(self.constants), len(column)))


def label(component: Any) -> str:
    kind = (
        "Complementarity"
        if isinstance(component, ComplementarityData)
        else component.ctype.__name__
    )
    return f"{kind} '{component.name}'"


def not_a_number(owner: Any) -> ModelError:
    return ModelError(
        f"{label(owner)} holds a NaN, an infinite coefficient or a missing value. "
        "Give its parameters and fixed variables finite values."
    )


def _nonlinear(owner: Any, term: Any) -> ModelError:
    if isinstance(owner.parent_block(), ComplementarityData):
        remedy = (
            "mpec.simple_nonlinear (or the mpec_nlp solver) added it. Solve an untransformed "
            "copy of the model, or deactivate the product constraints."
        )
    elif _has_product(term):
        remedy = (
            "If it says a*b == 0, write Complementarity(expr=complements(a >= 0, b >= 0)) instead."
        )
    else:
        remedy = "Make it linear, or fix the variables in that term."
    text = str(term)
    return ModelError(
        f"{label(owner)} is nonlinear: {text[:80]}{'...' * (len(text) > 80)}. {remedy}"
    )


def _has_product(term: Any) -> bool:
    arguments = getattr(term, "args", ())
    if type(term) is ProductExpression and all(
        hasattr(a, "is_fixed") and not a.is_fixed() for a in arguments
    ):
        return True
    return any(map(_has_product, arguments))


def variables_in(expressions: list[Any]) -> list[Any]:
    """Every variable that appears, fixed or not, once and in order of appearance."""
    walk = IdentifyVariableVisitor(include_fixed=True, named_expression_cache={}).walk_expression
    walkable = (e for e in expressions if hasattr(e, "is_expression_type"))
    return list({id(v): v for expression in walkable for v in walk(expression)}.values())


def limits_and_body(constraint: Any) -> tuple[float, Any, float]:
    try:
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
    except EVALUATION_ERRORS as error:
        raise ModelError(
            f"{label(constraint)} has a limit that is not a number. {error}"
        ) from error
    return _limit(low, -1, constraint), body, _limit(high, 1, constraint)


def variable_bounds(variable: Any) -> tuple[float, float]:
    """The bounds, with the domain's and any fixed value taken in."""
    try:
        low, high = variable.bounds
    except EVALUATION_ERRORS as error:
        raise not_a_number(variable) from error
    low, high = _limit(low, -1, variable), _limit(high, 1, variable)
    return (max(low, variable.value), min(high, variable.value)) if variable.fixed else (low, high)


def _limit(value: float | None, direction: int, owner: Any) -> float:
    if value is None or direction * float(value) >= INFINITE_BOUND:
        return direction * math.inf
    if not math.isfinite(value):
        raise not_a_number(owner)
    return float(value)
