"""Solves each follower alone at the current decision, without its KKT conditions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp
from pyomo.core import value

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import HighsLP
from pyomo_lpcc.modelling.bilevel.follower import Follower, read_followers
from pyomo_lpcc.modelling.bilevel.submodel import SubModelData
from pyomo_lpcc.modelling.linear import label, limits_and_body, variable_bounds
from pyomo_lpcc.problem import ModelError


@dataclass(frozen=True)
class FollowerCheck:
    """``gap`` is how much the follower could gain: infinite unless ``status`` is "optimal"."""

    name: str
    status: str
    objective: float
    best_objective: float | None
    gap: float
    violation: float


def check_followers(model: Any) -> list[FollowerCheck]:
    """One check for each active SubModel, at the current values, which stay as they are."""
    blocks = model.block_data_objects(active=True)
    return [_check(f) for f in read_followers([b for b in blocks if isinstance(b, SubModelData)])]


def _check(follower: Follower) -> FollowerCheck:
    for variable in follower.mentioned:
        if variable.value is None:
            raise ModelError(
                f"{label(variable)} has no value. Solve the model before checking its followers."
            )
    y = np.array([variable.value for variable in follower.owned], dtype=float)
    matrix = sp.lil_array((len(follower.rows), len(y)))
    limits, activities = [*map(variable_bounds, follower.owned)], list(y)
    for i, (constraint, row) in enumerate(follower.rows):
        low, body, high = limits_and_body(constraint)
        limits.append((low, high))
        activities.append(value(body))
        for j, coefficient in row:
            matrix[i, j] = value(coefficient)
    # The unknown is the move from y, so that a small gap is not a difference of large values.
    lower, upper = np.array(limits).reshape(-1, 2).T - activities
    violation = float(np.maximum(lower, -upper).max(initial=0.0))
    hessian = follower.hessian_matrix()
    gradient = follower.sense * np.array([value(slope) for slope in follower.slope]) + hessian @ y
    # Rounding in the leader's decision must not make the follower infeasible.
    leeway = violation if violation <= 1e-6 else 0.0
    lp = HighsLP(matrix.tocsr(), gradient, lower - leeway, upper + leeway, Clock())
    if hessian.nnz:
        half = sp.tril(hessian, format="csc")
        triangular = int(highspy.HessianFormat.kTriangular)
        lp.highs.passHessian(len(y), half.nnz, triangular, half.indptr, half.indices, half.data)
    status = lp.solve() if len(y) else "optimal" if violation <= 1e-6 else "infeasible"
    name, objective = follower.block.name, float(value(follower.objective.expr))
    if status != "optimal":
        return FollowerCheck(name, status, objective, None, np.inf, violation)
    move = lp.solution()[0][: len(y)]
    gap = -float(gradient @ move + move @ hessian @ move / 2) + 0.0
    return FollowerCheck(name, status, objective, objective - follower.sense * gap, gap, violation)
