"""Solves a nonlinear follower alone, to see whether it has a better response than its present one.

The follower is copied into a model of its own, with the present values in place of the variables
that it does not own. That model is solved from the present response, and, unless it is known to be
convex, from other starts too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList, Objective, VarList, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import VarData
from pyomo.core.expr import replace_expressions

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.modelling.bilevel.ownership import (
    Owners,
    evaluating,
    follower_contents,
    mentioned_variables,
)
from pyomo_lpcc.modelling.bilevel.settings import FOLLOWER_CHECK
from pyomo_lpcc.modelling.bilevel.submodel import SubModelData
from pyomo_lpcc.modelling.bilevel.symbolic import is_doubtful
from pyomo_lpcc.modelling.bilevel.walk import Term
from pyomo_lpcc.modelling.components import (
    EVALUATION_ERRORS,
    label,
    limits_and_body,
    variable_bounds,
    variables_in,
)
from pyomo_lpcc.modelling.contents import Contents
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.modelling.refusals import Blockers
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import ModelError, Vector
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
from pyomo_lpcc.solve import run_solver


@dataclass(frozen=True)
class FollowerCheck:
    """Reports how one follower's present response compares with the best that was found for it.

    Attributes
    ----------
    name : str
        The name of the ``SubModel``.
    status : str
        How the follower's own solve ended: "optimal", "infeasible", "unbounded" or "unknown". For
        a follower that is not proved convex it may be "locally_optimal" or "feasible".
    objective : float
        The follower's objective at the present values.
    best_objective : float or None
        The best objective found, or None if no best response was found.
    gap : float
        How much the follower could gain. It is infinite if no best response was found, and can be
        negative if the present response breaks a constraint.
    violation : float
        The largest amount by which the present response breaks a constraint or bound.
    """

    name: str
    status: str
    objective: float
    best_objective: float | None
    gap: float
    violation: float


def check_without_best_response(
    name: str, result: Result, objective: float, violation: float
) -> FollowerCheck:
    """Return the report for a follower whose own solve, ``result``, gave no best response.

    ``objective`` and ``violation`` are those of the follower's present values. The gap, which is
    what it could gain, is reported as infinite.
    """
    status = result.status if result.status in ("infeasible", "unbounded") else "unknown"
    return FollowerCheck(
        name, status, objective, best_objective=None, gap=np.inf, violation=violation
    )


def active_followers(model: BlockData) -> list[SubModelData]:
    """Return the model's active followers, including those that hold their KKT conditions."""
    blocks = model.block_data_objects(active=True)
    return [block for block in blocks if isinstance(block, SubModelData)]


def require_values(variables: list[VarData]) -> None:
    """Raise a ModelError that names the first of these variables which has no value."""
    for variable in variables:
        if variable.value is None:
            raise ModelError(
                f"{label(variable)} has no value. Solve the model before checking its followers."
            )


def present_value(component: ComponentData, expression: Term) -> float:
    """Return the value of a component's expression, or raise a ModelError if it has none."""
    try:
        return float(value(expression, exception=False))
    except EVALUATION_ERRORS as error:
        raise ModelError(
            f"{label(component)} cannot be evaluated at the current values: a term is undefined "
            "or too large, or a value is missing. Solve the model before checking its followers."
        ) from error


class LoneFollower:
    """Holds one follower's components and variables, and solves it without its leader."""

    def __init__(self, block: SubModelData) -> None:
        """Gather the follower's components, the variables that it mentions, and those it owns."""
        self.block = block
        self.parts: Contents = follower_contents(block, Blockers())
        (self.objective,) = self.parts.objectives
        self.mentioned = mentioned_variables(self.parts)
        free = [variable for variable in self.mentioned if not variable.fixed]
        self.owned = Owners([block], Blockers()).owned(block, self.parts, free)

    def is_doubtful(self) -> bool:
        """Return whether the follower is nonlinear and cannot be proved convex."""
        return is_doubtful(self.block, self.parts, self.owned)

    def check(self, is_convex: bool, clock: Clock) -> FollowerCheck:
        """Return the report that compares the present response with the best one found.

        The response is the present values of the follower's variables. Only if ``is_convex`` is a
        stationary point called optimal.
        """
        require_values(self.mentioned)
        objective = present_value(self.objective, self.objective.expr)
        violation = self._violation()
        solved = self._solve(objective, is_convex, seed=0, clock=clock)
        if solved.gain is None:
            return check_without_best_response(self.block.name, solved.result, objective, violation)
        is_optimal = is_convex and solved.result.stationarity
        status = "optimal" if is_optimal else solved.result.status
        best_objective = objective - int(self.objective.sense) * solved.gain
        return FollowerCheck(
            self.block.name, status, objective, best_objective, solved.gain, violation
        )

    def confirms_response(self, options: Options, clock: Clock) -> bool:
        """Return whether solves from several starts find nothing better than the present response.

        The response must already meet the KKT conditions to the options' feasibility tolerance.
        A gain that this tolerance explains does not count.
        """
        objective = present_value(self.objective, self.objective.expr)
        solved = self._solve(objective, is_convex=False, seed=options.seed, clock=clock)
        if solved.gain is None:
            return False
        error = FOLLOWER_CHECK.tolerance_factor * options.feasibility_tolerance
        allowance = _explainable_gain(solved, error) + FOLLOWER_CHECK.rounding * abs(objective)
        # However far the follower moves, it may not gain more than this share of its objective.
        largest_allowance = error * max(1.0, abs(objective))
        return solved.gain <= min(allowance, largest_allowance)

    def _violation(self) -> float:
        """Return the largest amount by which the present values break a bound or a constraint."""
        violation = 0.0
        for variable in self.owned:
            low, high = variable_bounds(variable)
            violation = max(violation, low - variable.value, variable.value - high)
        for constraint in self.parts.constraints:
            low, body, high = limits_and_body(constraint)
            activity = present_value(constraint, body)
            violation = max(violation, low - activity, activity - high)
        return violation

    def _solve(self, objective: float, is_convex: bool, seed: int, clock: Clock) -> _LoneSolve:
        """Solve the follower alone. ``objective`` is the value of its present response.

        Raise ``TimeUp`` or ``KeyboardInterrupt`` if the clock cuts the solve short. The result's
        ``gain`` is how much better the best response found is, or None if none was found. Unless
        ``is_convex``, several starts are tried.
        """
        clock.check()
        # The solver's tolerances are relative to the objective, so a large constant cost would
        # hide a better response. Nearly all of the present value is therefore taken off.
        value_left = FOLLOWER_CHECK.objective_share_left * objective
        model = self._copy(objective - value_left, clock)
        extraction = extract(model, clock, nonlinear=True)
        hints = () if is_convex else _far_points(extraction, seed)
        solver_input = extraction.given(initial=extraction.initial_values(), hints=hints)
        options = Options(seed=seed, starts=1 if is_convex else FOLLOWER_CHECK.near_starts)
        result = run_solver(solver_input, options, clock.fork(), Log())
        if result.stopped_by == "interrupt":
            raise KeyboardInterrupt
        if result.stopped_by:
            raise TimeUp
        if result.objective is None:
            return _LoneSolve(extraction, result, gain=None)
        gain = extraction.sign * value_left - result.objective
        # A point that is neither better nor stationary says nothing about the best response.
        is_telling = result.stationarity or gain > 0
        return _LoneSolve(extraction, result, gain if is_telling else None)

    def _copy(self, constant: float, clock: Clock) -> ConcreteModel:
        """Return the follower as a model of its own, with ``constant`` taken off its objective.

        The leader's variables are replaced by their present values, and constraints that are then
        constant are left out.
        """
        model = ConcreteModel()
        model.variables = VarList()
        model.rows = ConstraintList()
        substitutes = {id(variable): variable.value for variable in self.mentioned}
        for variable in self.owned:
            copy = model.variables.add()
            copy.bounds = variable.bounds
            copy.set_value(variable.value, skip_validation=True)
            substitutes[id(variable)] = copy
        with evaluating(self.objective):
            expression = replace_expressions(self.objective.expr, substitutes)
        model.objective = Objective(expr=expression - constant, sense=self.objective.sense)
        for constraint in self.parts.constraints:
            clock.check()
            low, body, high = limits_and_body(constraint)
            with evaluating(constraint):
                body = replace_expressions(body, substitutes)
            if variables_in([body]):
                model.rows.add((low, body, high))
        return model


@dataclass(frozen=True)
class _LoneSolve:
    """Holds a follower's own problem and the result of solving it."""

    extraction: Extraction
    result: Result
    gain: float | None  # over the present response, or None if no best response was found


def _far_points(extraction: Extraction, seed: int) -> tuple[Vector, ...]:
    """Return starting points that are spread between the bounds of a follower's variables.

    The first mirrors the present response in the middle of the bounds, and the others are random. A
    missing bound is put as far from the response as the response's largest value is from zero.
    ``extraction`` is the follower, read as a problem of its own, and the response is its variables'
    present values. With no values there are no points.
    """
    response = extraction.current_values()
    if response is None:
        return ()
    count = len(extraction.variables)
    values = response[:count]
    reach = max(1.0, abs(values).max())
    lower = extraction.problem.lower[:count]
    upper = extraction.problem.upper[:count]
    lower = np.where(np.isfinite(lower), lower, values - reach)
    upper = np.where(np.isfinite(upper), upper, values + reach)
    rng = np.random.default_rng(seed)
    points = [lower + upper - values]
    while len(points) < FOLLOWER_CHECK.far_starts:
        points.append(lower + rng.random(count) * (upper - lower))
    # The columns after the variables stand for terms, which the solver works out for itself.
    return tuple(np.concatenate([point, response[count:]]) for point in points)


def _explainable_gain(solved: _LoneSolve, error: float) -> float:
    """Return how much a follower may gain only because its response is inexact.

    The response meets each KKT condition to within ``error``. So a slope may be wrong by that much,
    which is worth ``error`` for each unit that the follower moves. And a bound or row that holds
    both the response and the new point may have that much play, which is worth its multiplier for
    each unit of the play that is used. Neither grows with a constant cost. ``solved`` is the solve
    of the follower alone, which gave the new point.
    """
    problem = solved.extraction.problem
    response = solved.extraction.current_values()
    best = solved.result.z
    multipliers = solved.result.multipliers
    if response is None or best is None or multipliers is None:
        return error
    step = best - response
    distance = abs(step[: len(solved.extraction.variables)]).sum()
    gain = error * (1 + distance)
    for duals, change in ((multipliers.bound, step), (multipliers.row, problem.rows @ step)):
        is_play = abs(change) <= error
        gain += abs(duals[is_play]) @ abs(change[is_play])
    return float(gain)
