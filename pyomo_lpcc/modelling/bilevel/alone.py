"""Solves a nonlinear follower alone, from its response and from other starts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList, Objective, VarList, value
from pyomo.core.expr import replace_expressions

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.modelling.bilevel.convexity import is_proved_convex
from pyomo_lpcc.modelling.bilevel.kkt import read_alone
from pyomo_lpcc.modelling.bilevel.ownership import Owners, follower_contents
from pyomo_lpcc.modelling.bilevel.submodel import SubModelData
from pyomo_lpcc.modelling.components import label, limits_and_body, variables_in
from pyomo_lpcc.modelling.contents import Contents
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.modelling.refusals import Blockers
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.solve import run_solver

STARTS = 8


@dataclass(frozen=True)
class FollowerCheck:
    """``gap`` is how much the follower could gain: infinite if no best response was found."""

    name: str
    status: str
    objective: float
    best_objective: float | None
    gap: float
    violation: float


def active_followers(model: Any) -> list[Any]:
    return [b for b in model.block_data_objects(active=True) if isinstance(b, SubModelData)]


def doubtful_followers(model: Any) -> list[Any]:
    """The nonlinear ones that the rules of composition do not prove convex."""
    curved = (block for block in active_followers(model) if read_alone([block], Clock()) is None)
    return [block for block in curved if not is_proved_convex(block, *_parts(block)[:2])]


def check_alone(block: Any, seed: int = 0) -> FollowerCheck:
    parts, owned, mentioned = _parts(block)
    for variable in (v for v in mentioned if v.value is None):
        raise ModelError(
            f"{label(variable)} has no value. Solve the model before checking its followers."
        )
    alone, swap = ConcreteModel(), {id(variable): variable.value for variable in mentioned}
    alone.y, alone.rows, goal = VarList(), ConstraintList(), parts.objectives[0]
    for variable in owned:
        swap[id(variable)] = twin = alone.y.add()
        twin.bounds = variable.bounds
        twin.set_value(variable.value, skip_validation=True)
    alone.goal = Objective(expr=replace_expressions(goal.expr, swap), sense=goal.sense)
    breaches = [0.0] + [
        max(
            -v.value + (v.lb if v.has_lb() else -np.inf), v.value - (v.ub if v.has_ub() else np.inf)
        )
        for v in owned
    ]
    for constraint in parts.constraints:
        low, body, high = limits_and_body(constraint)
        breaches.append(max(low - value(body), value(body) - high))
        if variables_in([body := replace_expressions(body, swap)]):
            alone.rows.add((low, body, high))
    found, objective = extract(alone, nonlinear=True), float(value(goal.expr))
    is_convex = is_proved_convex(block, parts, owned)
    options = Options(seed=seed, starts=1 if is_convex else STARTS)
    result = run_solver(found.given(initial=found.initial_values()), options, Clock(), Log())
    if result.stopped_by == "interrupt":
        raise KeyboardInterrupt
    if result.objective is None or not (
        result.stationarity or result.objective < found.sign * objective
    ):
        status: str = result.status if result.status in ("infeasible", "unbounded") else "unknown"
        return FollowerCheck(block.name, status, objective, None, np.inf, max(breaches))
    status = "optimal" if is_convex and result.stationarity else result.status
    gap = found.sign * objective - result.objective
    return FollowerCheck(
        block.name, status, objective, found.sign * result.objective, gap, max(breaches)
    )


def _parts(block: Any) -> tuple[Contents, list[Any], list[Any]]:
    """With the variables that it owns, and all those that it mentions."""
    parts = follower_contents(block, Blockers())
    mentioned = variables_in([part.expr for part in (*parts.objectives, *parts.constraints)])
    free = [variable for variable in mentioned if not variable.fixed]
    return parts, Owners([block], Blockers()).owned(block, parts, free), mentioned
