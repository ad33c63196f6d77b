"""Solves a problem with the pairs that its big-M rows stand for, and reports on it as written."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from pyomo_lpcc.judge import DUAL_TOLERANCE, dual_residual, is_feasible
from pyomo_lpcc.reductions.big_m import BigM
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.result import Result, Solution
from pyomo_lpcc.verdict import WHAT_TO_TRY

logger = logging.getLogger("pyomo.lpcc")
AT_M = (
    "A side ends at its big-M in {}. If that M is only a guess, it may have cut off a better "
    "point: pyomo_lpcc.check_big_m tells."
)
MOST_NAMED = 5


def as_written(result: Result, given: SolverInput, big_m: BigM, tolerance: float) -> Result:
    problem = given.problem

    def restored(solution: Solution) -> Solution:
        z = big_m.restore(solution.z, solution.multipliers)
        duals = big_m.restore_multipliers(solution.multipliers, z)
        # Nonlinear terms have slopes that this problem does not show.
        residual = solution.dual_residual if len(given.used) else dual_residual(problem, z, duals)
        return replace(
            solution,
            z=z,
            violation=problem.violation(z),
            multipliers=duals,
            dual_residual=residual,
            stationarity=solution.stationarity if residual <= DUAL_TOLERANCE else None,
        )

    curves = []
    for curve in result.curves:
        z = big_m.restore(curve.z)
        curves.append(
            replace(curve, z=z, multipliers=big_m.restore_multipliers(curve.multipliers, z))
        )
    path = result.path
    result = replace(
        result,
        path=path and replace(path, points=np.array([*map(big_m.restore, path.points)])),
        solutions=tuple(map(restored, result.solutions)),
        curves=tuple(curves),
        ray=result.ray and (big_m.restore(result.ray[0]), result.ray[1]),
        reformulation=" ".join(filter(None, [big_m.description, result.reformulation])),
    )
    if not result.solutions or result.status == "approximate":
        return result
    if not is_feasible(problem, z := result.solutions[0].z, tolerance):
        return replace(result, status="no_solution", message=WHAT_TO_TRY, solutions=())
    if result.status == "locally_optimal" and not result.stationarity:
        result = replace(result, status="feasible", message="The point is feasible.")
    at_m = big_m.rows[(big_m.sides(z) >= (1 - tolerance) * big_m.sizes) & big_m.may_cut_off()]
    if not len(at_m):
        return result
    names = [given.name("row", row) for row in np.sort(at_m)[:MOST_NAMED].tolist()]
    more = len(at_m) - len(names)
    warning = AT_M.format(", ".join(names) + (f" and {more} more" if more else ""))
    logger.warning(warning)
    return replace(result, message=f"{result.message} {warning}")
