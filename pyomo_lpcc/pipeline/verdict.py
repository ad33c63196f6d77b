"""Turns the findings into a result, checked against the original problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_lpcc.pieces.lp import Unbounded
from pyomo_lpcc.pipeline.findings import Candidate, Findings
from pyomo_lpcc.pipeline.prepared import Prepared
from pyomo_lpcc.problem import LPCC, Multipliers, Vector, dual_residual, is_feasible
from pyomo_lpcc.result import (
    Finish,
    Result,
    Solution,
    Stage,
    Stationarity,
    Status,
    Stop,
)

# Names a part of the problem, given its kind ("bound", "row" or "pair") and index.
Namer = Callable[[str, int], str]

DUAL_TOLERANCE = 1e-6
NAMES_IN_MESSAGE = 20
WHAT_TO_TRY = (
    "No feasible point was found, and none is proved not to exist. "
    "Try more starts, a larger search_nodes, another seed, or prove_global=True."
)
UNBOUNDED = "A feasible piece has a ray along which the objective improves without limit."
_CLASS = {"strong": "strongly stationary", "B": "B-stationary"}


def checked_solution(
    problem: LPCC,
    z: Vector,
    duals: Multipliers,
    stationarity: Stationarity | None,
    stage: Stage,
    finish: Finish,
) -> Solution:
    """A claim of stationarity stands only if the multipliers check on the original problem."""
    residual = dual_residual(problem, z, duals)
    claim = stationarity if residual <= DUAL_TOLERANCE else None
    return Solution(
        z, problem.objective(z), problem.violation(z), duals, residual, claim, stage, finish
    )


def conclude(
    findings: Findings,
    seconds: dict[str, float],
    unbounded: Unbounded | None,
    stop: Stop | None,
    name: Namer,
) -> Result:
    prepared = findings.prepared
    result = Result(
        "no_solution",
        f"Stopped by the {stop} before a feasible point was found." if stop else WHAT_TO_TRY,
        bound=_finite_objective(prepared, min(findings.bound, findings.incumbents.value)),
        relaxation=_finite_objective(prepared, findings.relaxation),
        stopped_by=stop,
        curves=tuple(findings.curves),
        path=findings.paths[0] if findings.paths else None,
        nodes=findings.nodes,
        factorisation=findings.factorisation,
        seconds=seconds,
    )
    if unbounded:
        point, ray = unbounded.args
        proof = prepared.point(point), prepared.scaled.restore(ray)
        return replace(result, status="unbounded", message=UNBOUNDED, ray=proof, bound=None)
    if findings.prepared.options.polish == "none":
        return _from_endpoints(findings, result)
    if findings.incumbents:
        return _from_incumbents(findings, result)
    if findings.bound < np.inf:
        return result
    conflict = tuple(dict.fromkeys(name(*part) for part in findings.conflict))
    message = _explain_infeasible(conflict, findings.relaxation == np.inf)
    return replace(result, status="infeasible", message=message, conflict=conflict, stopped_by=None)


def describe(best: Solution, is_global: bool, stop: Stop | None) -> tuple[Status, str]:
    status: Status
    if is_global:
        status, message = "optimal", "The point meets the bound, so it is globally optimal."
    elif best.stationarity:
        status = "locally_optimal"
        message = f"The point is {_CLASS[best.stationarity]}, so it is locally optimal."
    else:
        status, message = "feasible", "The point is feasible; local optimality was not proved."
    return status, message + (f" Stopped by the {stop}." if stop else "")


def _from_incumbents(findings: Findings, result: Result) -> Result:
    best, *others = (_solution(findings.prepared, candidate) for candidate in findings.incumbents)
    stop = None if findings.settled else result.stopped_by
    status, message = describe(best, findings.settled, stop)
    curve = findings.incumbents[0].curve
    return replace(
        result,
        status=status,
        message=message,
        stopped_by=stop,
        solutions=(best, *(other for other in others if other.stationarity)),
        path=result.path if curve is None else findings.paths[curve],
    )


def _solution(prepared: Prepared, candidate: Candidate) -> Solution:
    vertex = candidate.vertex
    duals = prepared.scaled.restore_multipliers(
        prepared.ranges.multipliers(vertex.piece, vertex.duals)
    )
    z = prepared.point(vertex.z)
    return checked_solution(
        prepared.original, z, duals, candidate.stationarity, candidate.stage, candidate.finish
    )


def _from_endpoints(findings: Findings, result: Result) -> Result:
    """The best raw endpoint: by objective among the feasible, else by violation."""
    problem, tolerance = findings.prepared.original, findings.prepared.options.feasibility_tolerance
    ranked = [
        (not is_feasible(problem, curve.z, tolerance), index, curve)
        for index, curve in enumerate(findings.curves)
        if np.isfinite(curve.z).all()
    ]
    if not ranked:
        return result
    breaches, index, curve = min(
        ranked, key=lambda r: (r[0], (problem.violation if r[0] else problem.objective)(r[2].z))
    )
    stage: Stage = "more starts" if index else "first curve"
    best = checked_solution(problem, curve.z, curve.multipliers, None, stage, "endpoint")
    verdict = f"breaches the constraints by {best.violation:.1e}" if breaches else "is feasible"
    return replace(
        result,
        status="approximate" if breaches else "feasible",
        message=f"The curve's raw endpoint {verdict}; with polish='none' nothing else is checked.",
        solutions=(best,),
        path=findings.paths[index],
    )


def _explain_infeasible(conflict: tuple[str, ...], by_relaxation: bool) -> str:
    if not by_relaxation:
        return "The search was exhausted: every choice of the pairs' sides is infeasible."
    message = "The constraints conflict even without complementarity"
    more = len(conflict) - NAMES_IN_MESSAGE
    listed = ", ".join(conflict[:NAMES_IN_MESSAGE]) + (f" and {more} more" if more > 0 else "")
    return f"{message}: {listed}." if conflict else f"{message}."


def _finite_objective(prepared: Prepared, value: float | None) -> float | None:
    return prepared.objective(value) if value is not None and np.isfinite(value) else None
