"""Judges the answer to a nonlinear model by the model itself."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.judge import is_feasible
from pyomo_lpcc.modelling.assembly import Derived
from pyomo_lpcc.modelling.bilevel.alone import check_alone, doubtful_followers
from pyomo_lpcc.modelling.components import EVALUATION_ERRORS, holding, variables_in
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.refusals import shortened
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.result import Result
from pyomo_lpcc.terms import TINY

RESTS_ON = (
    "The point is feasible, if the response of SubModel '{}' is its best. That follower could not "
    "be proved convex, so this rests on solving it alone at the point, which found nothing better."
)


def verified(
    result: Result, model: Any, found: Extraction, options: Options, clock: Clock
) -> Result:
    """With the terms as Pyomo evaluates them, and doubtful followers solved alone."""
    if result.z is None or not (found.terms or found.written):
        return result
    z, tolerance = result.z.copy(), options.feasibility_tolerance
    with _holding(found, z):
        undefined = [node for _, node in found.nodes if np.isnan(_value(node))]
    # The solve adds as much under a logarithm, which Pyomo cannot take of zero.
    at_edge = set(map(id, variables_in(undefined)))
    for owner, column in zip(found.assembly.column_owners, found.place, strict=True):
        if id(owner) in at_edge and z[column] == 0 < found.problem.upper[column]:
            z[column] = TINY
    with _holding(found, z):
        for column, node in found.nodes:
            z[found.place[column]] = _value(node)
        if not is_feasible(found.problem, z, tolerance):
            return _rejected(
                result, "The point found is not feasible as Pyomo evaluates the model."
            )
        best = replace(result.solutions[0], z=z, violation=found.problem.violation(z))
        result = replace(result, solutions=(best,))
        for block in (doubtful := doubtful_followers(model)):
            check = check_alone(block, options.seed)
            if not check.gap <= 10 * tolerance * max(1, abs(check.objective)):
                return _rejected(
                    result,
                    f"A point meets the KKT conditions of SubModel '{block.name}', but solving it "
                    "alone does not confirm that response, so it may not be convex.",
                )
    if doubtful:
        names = shortened("', '".join(block.name for block in doubtful))
        return replace(result, status="feasible", message=RESTS_ON.format(names), bound=None)
    return result


def _holding(found: Extraction, z: Vector) -> Any:
    owners = (o.source if isinstance(o, Derived) else o for o in found.assembly.column_owners)
    values = zip(owners, z[found.place].tolist(), strict=True)
    return holding([(owner, x) for owner, x in values if owner.is_variable_type()])


def _value(node: Any) -> float:
    try:
        return float(node())
    except EVALUATION_ERRORS:
        return np.nan


def _rejected(result: Result, message: str) -> Result:
    return replace(result, status="no_solution", message=message, solutions=(), bound=None)
