"""What the leader gets if its followers break their ties against it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Objective, value

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.modelling.bilevel.submodel import DUALS
from pyomo_lpcc.modelling.components import label, limits_and_body, variables_in
from pyomo_lpcc.modelling.contents import contents
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.ranges import ZERO
from pyomo_lpcc.reductions.split import components, links
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
from pyomo_lpcc.solve import run_solver
from pyomo_lpcc.studies.arguments import study_options
from pyomo_lpcc.studies.restriction import restricted_to

MOST_LISTED = 10


@dataclass(frozen=True)
class Breach:
    """A leader's constraint, and the most by which a best response misses it."""

    name: str
    violation: float


@dataclass(frozen=True, repr=False)
class WorstCase:
    """``values`` maps the followers' variables to the worst response, if there is a finite one."""

    objective: float | None
    optimistic: float | None  # at the model's values
    proved: bool
    values: Any
    broken: tuple[Breach, ...]

    def __repr__(self) -> str:
        lines = (
            [
                f"Objective at the model's values: {self.optimistic:.9g}",
                f"Objective if ties go against the leader: {self.objective:.9g}",
            ]
            if self.objective is not None
            else []
        )
        lines.append(
            f"Constraints of the leader that a tie can break: {len(self.broken) or 'none'}"
        )
        lines += [f"  {row.name}, by {row.violation:.9g}" for row in self.broken[:MOST_LISTED]]
        lines += [f"  and {len(self.broken) - MOST_LISTED} more"] * (len(self.broken) > MOST_LISTED)
        return "\n".join([*lines, "That is proved." if self.proved else "It may be worse still."])


def worst_case(model: Any, **options: Any) -> WorstCase:
    """Holds every variable of the leader at its value. The model is unchanged."""
    settings, found = study_options("worst_case", options), extract(model)
    copies: dict[int, Any] = {}
    if found.levels is None:
        raise ModelError("The model has no active SubModel, so there are no followers to ask.")
    for variable in (v for v in found.variables if v.value is None):
        raise ModelError(f"{label(variable)} has no value. Solve the model first.")
    owned = set(found.levels.owned.tolist())
    theirs = [
        v
        for j, v in enumerate(found.variables)
        if j in owned or v.parent_component().local_name == DUALS
    ]
    model.model().clone(copies)
    twin, free = copies[id(model)], {id(copies[id(v)]): v for v in theirs}
    for variable in (copies[id(v)] for v in found.variables):
        if id(variable) not in free:
            variable.fix(variable.value, skip_validation=True)
    parts = contents(twin)
    _check_pairs(parts, set(free))
    for part in parts.objectives + parts.constraints + parts.pairs + parts.sets:
        part.deactivate()
    responses, broken = _Responses(twin, settings), []
    for constraint in parts.constraints:
        if not free.keys().isdisjoint(map(id, variables_in([constraint.expr]))):
            low, body, high = limits_and_body(constraint)
            ends = [(way, limit) for way, limit in ((-1, low), (1, high)) if abs(limit) < np.inf]
            most = max(
                (responses.most(way * body)[0] - way * limit for way, limit in ends), default=0
            )
            broken += [Breach(constraint.name, most)] * bool(most > settings.feasibility_tolerance)
    goal = found.sign * parts.objectives[0].expr if parts.objectives else 0
    worst, point = responses.most(goal)
    values = ComponentMap((free[id(v)], x) for v, x in point if id(v) in free)
    if found.objective is None:
        return WorstCase(None, None, responses.proved, values, tuple(broken))
    objectives = found.sign * worst + 0.0, float(value(found.objective))
    return WorstCase(*objectives, responses.proved, values, tuple(broken))


def _check_pairs(parts: Any, free: set[int]) -> None:
    for part in parts.pairs + parts.sets:
        sides = part._args if hasattr(part, "_args") else [list(part.get_variables())]
        expressions = [e for s in sides for e in (s if isinstance(s, tuple | list) else [s])]
        if not free.isdisjoint(map(id, variables_in(expressions))):
            raise ModelError(
                f"{label(part)} is the leader's and holds a follower's variable. worst_case tests "
                "only constraints, so deactivate it, or state it as constraints."
            )


class _Responses:
    """The followers' best responses, in a copy of the model in which they alone are left."""

    def __init__(self, model: Any, options: Options) -> None:
        self.model, self.options, self.proved = model, options, True
        model.add_component(f"worst_case_{id(self)}", goal := Objective(expr=0))
        self.goal, found = goal, extract(model)
        any_one, levels = self._solve(found, None), found.levels
        if any_one.z is None or levels is None:
            raise ModelError(
                "The followers have no best response to the leader's values. Solve the model first."
            )
        self.pinned = None
        labels = components(links(found.problem))[1][
            found.problem.size + len(found.problem.row_lower) :
        ]
        couples = np.unique([labels[levels.pairs], levels.follower_of_pair], axis=1)
        # A lone convex follower's responses are complementary to all of its multipliers.
        if len(set(couples[0])) == couples.shape[1] and not found.problem.integer.size:
            sides = np.array(found.problem.sides(any_one.z))[:, levels.pairs]
            self.pinned = (sides > 10 * ZERO)[::-1]

    def most(self, expression: Any) -> tuple[float, list[tuple[Any, float]]]:
        self.goal.set_value(-expression)
        found = extract(self.model)
        result = self._solve(found, self.pinned)
        self.proved &= result.status in ("optimal", "unbounded")
        if result.status == "unbounded":
            return np.inf, []
        if result.z is None or result.objective is None:
            raise ModelError(f"No best response was found. {result.message}")
        return -result.objective, list(zip(found.variables, result.z.tolist(), strict=False))

    def _solve(self, found: Extraction, pinned: Any) -> Result:
        every = np.zeros((2, found.problem.pairs), bool)
        if pinned is not None and found.levels is not None:
            every[:, found.levels.pairs] = pinned
        given = restricted_to(found.given(), -np.inf, np.inf, every)
        result = run_solver(given, self.options, Clock(self.options.time_limit), Log())
        if result.stopped_by == "interrupt":
            raise KeyboardInterrupt
        return result
