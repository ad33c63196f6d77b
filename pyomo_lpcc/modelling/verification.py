"""Tests the answer to a nonlinear model against the model itself.

There are two tests. The point must be feasible with each nonlinear term evaluated by Pyomo. And
each *doubtful* follower, one that is nonlinear and not proved convex, is solved alone at the point,
because its KKT conditions do not imply that its response is its best.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
from pyomo.core import value
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.engines.own_thread import on_own_thread
from pyomo_lpcc.judge import is_feasible
from pyomo_lpcc.modelling.assembly import Derived
from pyomo_lpcc.modelling.bilevel.alone import LoneFollower, active_followers
from pyomo_lpcc.modelling.bilevel.settings import FOLLOWER_CHECK
from pyomo_lpcc.modelling.bilevel.submodel import SubModelData
from pyomo_lpcc.modelling.bilevel.walk import Term
from pyomo_lpcc.modelling.bilevel.written import followers_behind
from pyomo_lpcc.modelling.components import (
    EVALUATION_ERRORS,
    holding,
    variable_bounds,
    variables_in,
)
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.refusals import shortened
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import ModelError, Vector
from pyomo_lpcc.result import Result, Stop
from pyomo_lpcc.terms import TINY
from pyomo_lpcc.verdict.conclusion import judged
from pyomo_lpcc.verdict.status import Evidence

NOT_FEASIBLE = "The point found is not feasible as Pyomo evaluates the model."
NOT_CONFIRMED = (
    "A point meets the KKT conditions of SubModel '{}', but solving it alone does not confirm that "
    "response, so it may not be convex."
)
RESTS_ON = (
    "The point is feasible, if the response of SubModel '{}' is its best. That follower could not "
    "be proved convex, so this rests on solving it alone at the point, which found nothing better."
)
NOT_CHECKED = (
    "The point meets the constraints and the followers' KKT conditions, but it is not known to be "
    "feasible: {count} of the followers, from SubModel '{first}' on, had been neither proved "
    "convex nor solved alone at the point. check_followers(model) does that."
)


def clock_for_search(model: BlockData, extraction: Extraction, clock: Clock) -> Clock:
    """Return the clock for the solve itself, which stops early if followers must be checked."""
    has_doubtful = any(follower.is_doubtful for follower in followers_behind(extraction.written))
    if has_doubtful or (extraction.terms and _transformed_followers(model)):
        return clock.sooner(FOLLOWER_CHECK.time_share)
    return clock


def verified(
    result: Result, model: BlockData, found: Extraction, options: Options, clock: Clock
) -> Result:
    """Return the result with only the claims that the model itself bears out.

    ``found`` is the model as it was read. The result of a linear or quadratic model is returned as
    it is. The check of the followers stops at the clock's time limit, and at Ctrl-C.
    """
    if result.z is None or not (found.terms or found.written):
        return result
    return on_own_thread(lambda: _verify(result, model, found, options, clock), clock)


def _reject_point(result: Result, reason: str) -> Result:
    """Return the result without its point and its bound, and with the reason as its message."""
    evidence = Evidence(no_point_reason=reason, stop=result.stopped_by)
    return judged(replace(result, bound=None), evidence)


def _verify(
    result: Result, model: BlockData, extraction: Extraction, options: Options, clock: Clock
) -> Result:
    """Test the result's best point for feasibility, and then test its followers' responses.

    The nonlinear terms are evaluated afresh from the model's own expressions. Return the result
    with that point alone, or with no point if a test fails. ``extraction`` is the model as it was
    read.
    """
    best = result.solutions[0]
    z = _moved_off_logarithms_edge(extraction, best.z)
    with _model_at(extraction, z):
        for column, term in extraction.nodes:
            z[extraction.place[column]] = _value_or_nan(term)
        if not is_feasible(extraction.problem, z, options.feasibility_tolerance):
            return _reject_point(result, NOT_FEASIBLE)
        best = replace(best, z=z, violation=extraction.problem.violation(z))
        result = replace(result, solutions=(best,))
        if not _are_objectives_defined(extraction):
            return _reject_point(result, NOT_FEASIBLE)
        return _check_followers(result, model, extraction, options, clock)


def _check_followers(
    result: Result, model: BlockData, extraction: Extraction, options: Options, clock: Clock
) -> Result:
    """Solve each doubtful follower alone, and return the result that their answers allow.

    The model's variables must hold the result's point. A follower is doubtful if it is nonlinear
    and not proved convex. A response that is not confirmed rejects the point. If any follower had
    to be checked, the result loses its bound, and says what its status rests on.
    """
    written = followers_behind(extraction.written)
    to_check = [follower.block for follower in written if follower.is_doubtful]
    # Reading a transformed follower does not look at its convexity, so that is done here.
    transformed = _transformed_followers(model)
    transformed_ids = set(map(id, transformed))
    to_check += transformed
    confirmed = []
    for done, block in enumerate(to_check):
        try:
            clock.check()
            follower = LoneFollower(block)
            if id(block) in transformed_ids and not follower.is_doubtful():
                continue
            if not _is_response_confirmed(follower, options, clock):
                return _reject_point(result, NOT_CONFIRMED.format(block.name))
            confirmed.append(block.name)
        except (TimeUp, KeyboardInterrupt) as halt:
            stop: Stop = "time limit" if isinstance(halt, TimeUp) else "interrupt"
            message = NOT_CHECKED.format(count=len(to_check) - done, first=block.name)
            evidence = Evidence(best=result.solutions[0], unverified=message, stop=stop)
            return judged(replace(result, bound=None), evidence)
    if not confirmed:
        return result
    names = shortened("', '".join(confirmed))
    evidence = Evidence(
        best=result.solutions[0], reservation=RESTS_ON.format(names), stop=result.stopped_by
    )
    return judged(replace(result, bound=None), evidence)


def _is_response_confirmed(follower: LoneFollower, options: Options, clock: Clock) -> bool:
    """Return whether solving the follower alone finds no better response than its present one."""
    # A variable that is in no KKT condition gets no value from the solve. It cannot change the
    # response either, so any value within its bounds will do.
    stand_ins = [
        (variable, _value_within_bounds(variable))
        for variable in follower.mentioned
        if variable.value is None
    ]
    with holding(stand_ins):
        try:
            return follower.confirms_response(options, clock)
        except ModelError:
            # Some term of the follower has no value at this point.
            return False


def _value_within_bounds(variable: VarData) -> float:
    """Return the number nearest to 1 that the variable's bounds allow."""
    low, high = variable_bounds(variable)
    return min(max(1.0, low), high)


def _are_objectives_defined(extraction: Extraction) -> bool:
    """Return False if a nonlinear follower's objective is undefined at the variables' values.

    Its KKT conditions can hold outside its domain: log(y) leaves only 1 / y in them. An objective
    with a variable that the solve gives no value is not judged.
    """
    solved_ids = set(map(id, extraction.variables))
    for follower in followers_behind(extraction.written):
        if not np.isnan(_value_or_nan(follower.objective)):
            continue
        variables = variables_in([follower.objective])
        if all(variable.fixed or id(variable) in solved_ids for variable in variables):
            return False
    return True


def _transformed_followers(model: BlockData) -> list[SubModelData]:
    """Return the active followers to which ``lpcc.bilevel_kkt`` has been applied."""
    return [block for block in active_followers(model) if block._replaced_objective]


def _moved_off_logarithms_edge(extraction: Extraction, point: Vector) -> Vector:
    """Return a copy of the point with a tiny number for each zero that leaves a term undefined.

    The solver adds that number under a logarithm, so it can reach log(0), which Pyomo refuses.
    """
    z = point.copy()
    with _model_at(extraction, z):
        undefined = [term for _, term in extraction.nodes if np.isnan(_value_or_nan(term))]
    ids_in_undefined = set(map(id, variables_in(undefined)))
    for owner, column in zip(extraction.assembly.column_owners, extraction.place, strict=True):
        can_rise_from_zero = z[column] == 0 and extraction.problem.upper[column] > 0
        if id(owner) in ids_in_undefined and can_rise_from_zero:
            z[column] = TINY
    return z


def _model_at(extraction: Extraction, z: Vector) -> AbstractContextManager[None]:
    """Return a context in which the model's variables, and any multipliers, hold the point z."""
    values = z[extraction.place].tolist()
    assignments = []
    for owner, number in zip(extraction.assembly.column_owners, values, strict=True):
        component = owner.source if isinstance(owner, Derived) else owner
        if component.is_variable_type():
            assignments.append((component, number))
    return holding(assignments)


def _value_or_nan(term: Term) -> float:
    """Return the value of a Pyomo expression, or NaN if it has none."""
    try:
        return float(value(term, exception=False))
    except EVALUATION_ERRORS:
        return np.nan
