"""A Pyomo model as an ``LPCC``. The model is only read."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_lpcc.modelling.bilevel.conditions import Conditions, derive_conditions
from pyomo_lpcc.modelling.contents import Contents, contents
from pyomo_lpcc.modelling.linear import (
    Affine,
    Linearizer,
    Rows,
    label,
    limits_and_body,
    not_a_number,
    variable_bounds,
    variables_in,
)
from pyomo_lpcc.modelling.pairs import PairReader, Recipe, expressions_of
from pyomo_lpcc.problem import LPCC, ModelError, Vector

# How far a fixed variable may lie outside its bounds before that makes the model infeasible.
FIXED_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Extraction:
    """``problem`` minimises ``sign`` times the objective. Box pairs add its last columns."""

    problem: LPCC
    sign: int
    objective: Any
    variables: list[Any]
    row_owners: list[Any]
    pair_owners: list[Any]
    pair_recipes: list[tuple[Any, tuple[Recipe, Recipe]]]
    followers: list[Conditions]

    def name(self, kind: str, index: int) -> str:
        if kind in ("row", "pair"):
            return str((self.row_owners if kind == "row" else self.pair_owners)[index].name)
        name = self.variables[index].name
        return f"bounds of {name}" if kind == "bound" else f"Var '{name}'"

    def current_values(self) -> Vector | None:
        """The variables' values as a point, or None if none has one."""
        values = np.array([variable.value for variable in self.variables], dtype=float)
        if not np.isfinite(values).any():
            return None
        z = np.r_[values, np.zeros(self.problem.size - len(values))]
        z = np.where(np.isfinite(z), z, np.clip(0.0, self.problem.lower, self.problem.upper))
        # A box pair's extra variable makes up for the negative part of its bare side.
        extra = self.problem.right[:, len(values) :].tocoo()
        np.maximum.at(z, len(values) + extra.col, -self.problem.sides(z)[1][extra.row])
        return z


def extract(model: Any) -> Extraction:
    with PauseGC():
        parts = contents(model)
        if len(parts.objectives) > 1:
            names = ", ".join(f"'{objective.name}'" for objective in parts.objectives[:5])
            raise ModelError(
                f"The model has {len(parts.objectives)} active objectives ({names}). "
                "Deactivate all but one, or put a follower's in a SubModel."
            )
        followers = derive_conditions(parts.followers)
        for conditions in followers:
            added = contents(conditions.block)
            parts.constraints += conditions.other_constraints + added.constraints
            parts.pairs += added.pairs
            parts.variables += conditions.follower.declared + added.variables
        return _Builder(parts).build(followers)


class _Builder:
    def __init__(self, parts: Contents) -> None:
        self.parts, self.linear, self.rows = parts, Linearizer(), Rows()
        self.row_limits: list[tuple[float, float]] = []
        self.row_owners: list[Any] = []

    def build(self, followers: list[Conditions]) -> Extraction:
        objective = self.parts.objectives[0] if self.parts.objectives else None
        sign = 1 if objective is None else int(objective.sense)
        cost = Rows()
        cost.append(
            Affine({}, 0.0) if objective is None else self.linear(objective.expr, objective)
        )
        if math.isinf(cost.constants[0]):
            raise not_a_number(objective)
        for constraint in self.parts.constraints:
            low, body, high = limits_and_body(constraint)
            self._add_row(self.linear(body, constraint), constraint, low, high)
        pairs = PairReader(self.linear, self._add_row)
        recipes = [(pair, pairs.read(pair)) for pair in self.parts.pairs]

        variables = self._variables([v for c in followers for v in c.follower.mentioned])
        keys = [*map(id, variables), *range(-1, -1 - pairs.extra, -1)]
        column = dict(zip(keys, range(len(keys)), strict=True))
        bounds = np.array([*map(variable_bounds, variables), *[(0, np.inf)] * pairs.extra]).reshape(
            -1, 2
        )
        limits = np.array(self.row_limits).reshape(-1, 2)
        problem = LPCC(
            sign * cost.matrix(column).toarray(),
            constant=sign * cost.constants[0],
            lower=bounds[:, 0],
            upper=bounds[:, 1],
            rows=self.rows.matrix(column),
            row_lower=limits[:, 0],
            row_upper=limits[:, 1],
            left=pairs.left.matrix(column),
            left_offset=pairs.left.constants,
            right=pairs.right.matrix(column),
            right_offset=pairs.right.constants,
            integer=[j for j, variable in enumerate(variables) if _is_integer(variable)],
        )
        return Extraction(
            problem, sign, objective, variables, self.row_owners, pairs.owners, recipes, followers
        )

    def _add_row(self, body: Affine, owner: Any, low: float = 0.0, high: float = 0.0) -> int:
        if math.isinf(body.constant):
            raise not_a_number(owner)
        self.row_limits.append((low - body.constant, high - body.constant))
        self.row_owners.append(owner)
        return self.rows.append(body)

    def _variables(self, also: list[Any]) -> list[Any]:
        """The columns, in order of declaration.

        They include variables whose coefficients are all zero, which still need a value,
        and fixed ones outside their bounds, which make the model infeasible.
        """
        used = self.linear.var_map | {id(v): v for v in also if _needs_column(v)}
        if any(id(v) not in used and _needs_column(v) for v in self.parts.variables):
            expressions = [part.expr for part in self.parts.objectives + self.parts.constraints]
            expressions += [part for pair in self.parts.pairs for part in expressions_of(pair)]
            used |= {id(v): v for v in variables_in(expressions) if _needs_column(v)}
        declared = [used.pop(id(v)) for v in self.parts.variables if id(v) in used]
        return declared + list(used.values())


def _needs_column(variable: Any) -> bool:
    if not variable.fixed or variable.value is None:
        return not variable.fixed
    low, high = variable_bounds(variable)
    return low > high + FIXED_TOLERANCE


def _is_integer(variable: Any) -> bool:
    if variable.is_continuous() or variable.fixed:
        return False
    if not variable.is_integer():
        raise ModelError(
            f"{label(variable)} has the domain {variable.domain.name}, which is neither an "
            "interval nor a range of integers. Use binary variables with prove_global=True."
        )
    return True
