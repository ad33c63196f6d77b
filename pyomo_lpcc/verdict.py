"""Turns the findings into a result, checked against the original problem."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import get_args

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.judge import DUAL_TOLERANCE, dual_residual, is_feasible
from pyomo_lpcc.options import Options
from pyomo_lpcc.pipeline.findings import Findings
from pyomo_lpcc.problem import Multipliers, Vector, no_multipliers
from pyomo_lpcc.result import Finish, Result, Solution, Stage, Stationarity, Status, Stop
from pyomo_lpcc.search.part import MOST_KEPT, Candidate, Part

Namer = Callable[[str, int], str]

NAMES_IN_MESSAGE = 20
WHAT_TO_TRY = (
    "No feasible point was found, and none is proved not to exist. "
    "Try more effort, another seed, or prove_global=True."
)
STOPPED = "Stopped by the {} before a feasible point was found."
UNBOUNDED = "A feasible piece has a ray along which the objective improves without limit."
DIGITS_LOST = (
    "The objective falls along a direction whose curvature is lost in the Hessian's rounding. "
    "Centre the data, or write its squares as squares in Pyomo."
)
LOOSE_GAP = (
    " That holds only to within the gap allowed: the bound is {:.3g}% away, and a better point "
    "may exist."
)
NOT_A_MINIMUM = (
    "The point is feasible and {}: no direction improves it to first order. The objective is "
    "not convex and the second-order test was undecided, so it may be a saddle and not a minimum."
)
NO_RESPONSE = (
    " They include a follower's conditions on its multipliers. So that follower is unbounded, and "
    "has no optimal response, unless the model itself restricts those multipliers."
)
_CLASS = {"strong": "strongly stationary", "B": "B-stationary"}


def nothing_found(halt: BaseException, clock: Clock) -> Result:
    stop: Stop = "time limit" if isinstance(halt, TimeUp) else "interrupt"
    return Result("no_solution", STOPPED.format(stop), stopped_by=stop, seconds=clock.seconds)


def conclude(found: Findings, stop: Stop | None, name: Namer) -> Result:
    relaxations = [part.relaxation for part in found.parts]
    relaxation = sum(-np.inf if value is None else value for value in relaxations)
    searched = found.parts[0].tracked if len(found.parts) == 1 else []
    result = Result(
        "no_solution",
        STOPPED.format(stop) if stop else WHAT_TO_TRY,
        bound=_finite_objective(found, found.bound),
        relaxation=_finite_objective(found, relaxation),
        stopped_by=stop,
        curves=tuple(curve for curve, _ in found.tracked + searched),
        path=found.tracked[0][1] if found.tracked else None,
        history=tuple(found.history.gains),
        nodes=sum(part.nodes for part in found.parts),
        factorisation=found.factorisation,
        seconds=found.clock.seconds,
        reformulation=linearised.description if (linearised := found.prepared.linearised) else None,
    )
    if found.options.polish == "none":
        return _from_endpoints(found, result)
    for part in found.parts:
        if part.bound == np.inf:
            return _infeasible(found, part, result, name)
    if found.has_point:
        has_ray = any(part.ray for part in found.parts)
        result = (_unbounded if has_ray else _from_candidates)(found, result)
    remarks = dict.fromkeys(part.remark for part in found.parts if part.remark)
    return replace(result, message=" ".join([result.message, *remarks]))


def _unbounded(found: Findings, result: Result) -> Result:
    prepared = found.prepared
    point, ray = np.zeros((2, prepared.scaled.problem.size))
    for part in found.parts:
        point[part.where.columns], ray[part.where.columns] = part.ray or (part.best.z, 0.0)
    proof = prepared.chain.restore(point) + 0.0, prepared.chain.restore(ray)
    if not prepared.falls_far(*proof):
        return replace(result, message=DIGITS_LOST, bound=None)
    return replace(
        result, status="unbounded", message=UNBOUNDED, ray=proof, bound=None, stopped_by=None
    )


def _from_candidates(found: Findings, result: Result) -> Result:
    chosen = [part.candidates[0] for part in found.parts]
    best, *others = (_solution(found, choice) for choice in (chosen, *_runners_up(found)))
    problem, tolerance = found.prepared.original, found.options.feasibility_tolerance
    if not (is_feasible(problem, best.z, tolerance) and np.isfinite(best.objective)):
        return result
    is_global = found.bound >= found.prepared.gap.below(found.value)
    error = abs(best.objective - found.prepared.objective(found.value))
    allowed = found.options.optimality_tolerance * max(1, abs(best.objective))
    if error > allowed + found.prepared.rounding_at(best.z):
        # The rewritten objective is not the model's here, so nothing shown of it carries over.
        is_global, best, others = False, replace(best, stationarity=None), []
        result = replace(result, bound=None, relaxation=None)
    stop = None if is_global else result.stopped_by
    status, message = _describe(found, best, is_global)
    path = chosen[0].path if len(chosen) == 1 else None
    return replace(
        result,
        status=status,
        message=message + (f" Stopped by the {stop}." if stop else ""),
        stopped_by=stop,
        bound=None if result.bound is None else min(result.bound, best.objective),
        solutions=(best, *(other for other in others if other.stationarity)),
        path=path or result.path,
    )


def _describe(found: Findings, best: Solution, is_global: bool) -> tuple[Status, str]:
    if is_global:
        words = sorted({part.bound_from for part in found.parts if part.bound_from})
        whose = f"the bound from {' and '.join(words)}" if words else "the bound"
        message = f"The point meets {whose}, so it is globally optimal."
        gap = (best.objective - found.prepared.objective(found.bound)) / max(1, abs(best.objective))
        is_loose = Options.optimality_tolerance < gap <= found.options.optimality_tolerance
        return "optimal", message + is_loose * LOOSE_GAP.format(100 * gap)
    if not best.stationarity:
        return "feasible", "The point is feasible; local optimality was not proved."
    if not all(part.candidates[0].minimum for part in found.parts):
        return "feasible", NOT_A_MINIMUM.format(_CLASS[best.stationarity])
    scope = " for these integer values" if len(found.prepared.original.integer) else ""
    kind = _CLASS[best.stationarity]
    return "locally_optimal", f"The point is {kind}, so it is locally optimal{scope}."


def _runners_up(found: Findings) -> Iterator[list[Candidate]]:
    """The best choices that differ from the best of all in one part."""
    swaps = sorted(
        (other.vertex.value - part.value, index, rank)
        for index, part in enumerate(found.parts)
        for rank, other in enumerate(part.candidates)
        if rank and other.minimum
    )
    for _, index, rank in swaps[: MOST_KEPT - 1]:
        yield [part.candidates[rank * (i == index)] for i, part in enumerate(found.parts)]


def _solution(found: Findings, chosen: list[Candidate]) -> Solution:
    chain, problem = found.prepared.chain, found.prepared.scaled.problem
    z, duals = np.zeros(problem.size), no_multipliers(problem)
    for part, candidate in zip(found.parts, chosen, strict=True):
        vertex = candidate.vertex
        z[part.where.columns] = vertex.z
        own = part.ranges.multipliers(vertex.piece, vertex.box, vertex.duals)
        part.where.put_multipliers(own, duals)
    classes = {candidate.stationarity for candidate in chosen}
    stationarity: Stationarity | None
    stationarity = None if None in classes else "B" if "B" in classes else "strong"
    last = max(chosen, key=_lateness)
    duals = chain.restore_multipliers(duals, z)
    return _checked(found, chain.restore(z) + 0.0, duals, stationarity, last.stage, last.finish)


def _lateness(candidate: Candidate) -> tuple[int, int]:
    """A point made of several parts is credited to the last stage that any of them needed."""
    return get_args(Stage).index(candidate.stage), get_args(Finish).index(candidate.finish)


def _checked(
    found: Findings,
    z: Vector,
    duals: Multipliers,
    stationarity: Stationarity | None,
    stage: Stage,
    finish: Finish,
) -> Solution:
    """A claim of stationarity stands only if the multipliers check on the original problem."""
    problem, value = found.prepared.original, found.prepared.value_at(z)
    residual = dual_residual(problem, z, duals)
    claim = stationarity if residual <= DUAL_TOLERANCE else None
    return Solution(z, value, problem.violation(z), duals, residual, claim, stage, finish)


def _from_endpoints(found: Findings, result: Result) -> Result:
    """The best raw endpoint: by objective among the feasible, else by violation."""
    problem, tolerance = found.prepared.original, found.options.feasibility_tolerance
    ranked = [
        (not is_feasible(problem, curve.z, tolerance), index, curve)
        for index, (curve, _) in enumerate(found.tracked)
        if np.isfinite(curve.z).all()
    ]
    if not ranked:
        return result
    breaches, index, curve = min(
        ranked, key=lambda r: (r[0], (problem.violation if r[0] else problem.objective)(r[2].z))
    )
    stage: Stage = "more starts" if index else "first curve"
    best = _checked(found, curve.z, curve.multipliers, None, stage, "endpoint")
    verdict = f"breaches the constraints by {best.violation:.1e}" if breaches else "is feasible"
    return replace(
        result,
        status="approximate" if breaches else "feasible",
        message=f"The curve's raw endpoint {verdict}; with polish='none' nothing else is checked.",
        solutions=(best,),
        path=found.tracked[index][1],
    )


def _infeasible(found: Findings, part: Part, result: Result, name: Namer) -> Result:
    result = replace(result, status="infeasible", stopped_by=None)
    if part.conflict is None:
        whose = f"{part.bound_from}'s" if part.bound_from else "The"
        message = f"{whose} search was exhausted: every choice of sides and integers is infeasible."
        return replace(result, message=message)
    places = {"bound": part.where.columns, "row": part.where.rows, "pair": part.where.pairs}
    names = (name(kind, int(places[kind][index])) for kind, index in part.conflict.members)
    conflict = tuple(dict.fromkeys(names))
    more = len(conflict) - NAMES_IN_MESSAGE
    listed = ", ".join(conflict[:NAMES_IN_MESSAGE]) + (f" and {more} more" if more > 0 else "")
    message = f"The constraints conflict even without complementarity: {listed}."
    if levels := found.prepared.levels:
        rows = part.where.rows[[index for kind, index in part.conflict.members if kind == "row"]]
        is_dual = np.isin(part.where.pairs[part.conflict.lefts], levels.pairs).any()
        if is_dual or np.isin(rows, levels.stationarity).any():
            message += NO_RESPONSE
    if not part.conflict.irreducible:
        message += " This set may not be irreducible."
    return replace(result, message=message, conflict=conflict)


def _finite_objective(found: Findings, value: float) -> float | None:
    return found.prepared.objective(value) if found.parts and np.isfinite(value) else None
