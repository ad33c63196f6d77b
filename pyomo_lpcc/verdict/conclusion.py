"""Gathers the evidence of a search, checks it on the given problem, and makes the result."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.judge import dual_residual, is_feasible
from pyomo_lpcc.problem import has_objective
from pyomo_lpcc.result import Result, Solution, Stage, Stop
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.state import SearchState
from pyomo_lpcc.verdict.messages import big_m_warning, conflict_message, conflict_names
from pyomo_lpcc.verdict.objective import falls_along, objective_errors, written_value
from pyomo_lpcc.verdict.solutions import other_minima, solution_from
from pyomo_lpcc.verdict.status import Evidence, decide_status

logger = logging.getLogger("pyomo.lpcc")

_DOUBTFUL_RAY = (
    "The objective falls along a direction whose curvature is lost in the Hessian's rounding. "
    "Centre the data, or write its squares as squares in Pyomo."
)
_OBJECTIVES_DISAGREE = (
    "The point is feasible. The objective's rewritten form is inaccurate there, so nothing more "
    "is claimed. Data in more even units may help."
)


def stopped_early(stop: BaseException, clock: Clock) -> Result:
    """Return the result of a solve that the time limit or Ctrl-C has ended before its search."""
    reason: Stop = "time limit" if isinstance(stop, TimeUp) else "interrupt"
    status, message = decide_status(Evidence(stop=reason))
    return Result(status, message, stopped_by=reason, seconds=clock.seconds)


def judged(result: Result, evidence: Evidence) -> Result:
    """Return the result with the status that the evidence supports, and with what goes with that.

    Its points are dropped if the evidence has none. A stop is not reported with a final answer.
    """
    status, message = decide_status(evidence)
    is_final = status in ("optimal", "infeasible", "unbounded")
    stopped_by = None if is_final else evidence.stop
    solutions = () if evidence.best is None else (evidence.best, *result.solutions[1:])
    return replace(
        result, status=status, message=message, solutions=solutions, stopped_by=stopped_by
    )


def conclude(search: SearchState, stop: Stop | None) -> Result:
    """Return the result of a search, which ``stop`` may have cut short."""
    reduced = search.reduced
    result = _bare_result(search)
    evidence = Evidence(
        stop=stop,
        has_objective=has_objective(reduced.given.problem),
        has_integers=len(reduced.paired.integer) > 0,
        is_nonlinear=reduced.given.terms is not None,
    )
    if search.options.polish == "none":
        return _with_best_endpoint(search, result, evidence)
    for part in search.parts:
        if part.bound == np.inf:
            return _with_infeasibility(search, part, result, evidence)
    if not search.has_point:
        result = judged(result, evidence)
    elif any(part.ray for part in search.parts):
        result = _with_ray(search, result, evidence)
    else:
        result = _with_best_point(search, result, evidence)
    return replace(result, message=" ".join([result.message, *_remarks(search, result)]))


def _bare_result(search: SearchState) -> Result:
    """Return a result with the search's bounds, curves and counts, and no point or claim yet."""
    relaxation = sum(
        -np.inf if part.relaxation is None else part.relaxation.bound for part in search.parts
    )
    tracked = list(search.tracked)
    if len(search.parts) == 1:
        tracked += search.parts[0].curve_record.tracked
    sentences = [*search.reduced.given.notes, *search.reduced.descriptions]
    return Result(
        "no_solution",
        "",
        bound=_unscaled(search, search.bound),
        relaxation=_unscaled(search, relaxation),
        curves=tuple(curve for curve, _ in tracked),
        path=search.tracked[0].path if search.tracked else None,
        history=tuple(search.history.gains),
        nodes=sum(part.accounts.nodes for part in search.parts),
        factorisation=search.factorisation,
        seconds=search.clock.seconds,
        reformulation=" ".join(sentences) or None,
    )


def _with_best_point(search: SearchState, result: Result, evidence: Evidence) -> Result:
    """Return the result with the parts' incumbents as its point, if they check together.

    ``result`` has the search's counts, and ``evidence`` the facts so far, from which the status
    follows. A point that is infeasible on the given problem is dropped. Only feasibility is claimed
    if ``evidence.reservation`` gives a reason, or if the written objective disagrees there with the
    linearised or convexified one that was searched.
    """
    reduced = search.reduced
    options = search.options
    chosen = [part.pool.candidates[0] for part in search.parts]
    best = solution_from(search, chosen)
    is_valid = is_feasible(reduced.given.problem, best.z, options.feasibility_tolerance)
    if not (is_valid and np.isfinite(best.objective)):
        return judged(result, evidence)
    if len(chosen) == 1 and chosen[0].path is not None:
        result = replace(result, path=chosen[0].path)

    size = max(1, abs(best.objective))
    errors = objective_errors(reduced, best.z)
    allowed = options.optimality_tolerance * size + errors.rounding
    excess = best.objective - reduced.objective_from_scaled(search.value)
    # A nonlinear problem's objective is never rewritten, so there is nothing to disagree with.
    disagrees = abs(excess) > allowed + errors.infeasibility and not evidence.is_nonlinear
    if disagrees and evidence.reservation is None:
        evidence = replace(evidence, reservation=_OBJECTIVES_DISAGREE)
    if evidence.reservation is not None:
        evidence = replace(evidence, best=replace(best, stationarity=None))
        return judged(replace(result, bound=None, relaxation=None), evidence)

    # The bound holds for the written objective too, but the gap has to be measured from that one.
    bound = min(
        reduced.objective_from_scaled(float(sum(part.bound for part in search.parts))),
        best.objective,
    )
    is_closed = search.bound >= reduced.gap.below(search.value)
    evidence = replace(
        evidence,
        best=best,
        is_local_minimum=all(candidate.certificate.is_minimum for candidate in chosen),
        meets_bound=is_closed and min(excess, best.objective - bound) <= allowed,
        gap=(best.objective - bound) / size,
        bound_sources=tuple(sorted({p.bound_source for p in search.parts if p.bound_source})),
    )
    others = () if evidence.is_nonlinear else other_minima(search)
    result = replace(result, solutions=(best, *others), bound=bound if bound > -np.inf else None)
    return judged(result, evidence)


def _with_ray(search: SearchState, result: Result, evidence: Evidence) -> Result:
    """Return an unbounded result if the parts' rays hold for the written objective.

    If they do not, the best point is still reported, but with no claim beyond feasibility. A ray is
    a feasible point and a direction in which the objective falls without limit. ``result`` has the
    search's counts, and ``evidence`` the facts so far.
    """
    reduced = search.reduced
    point = np.zeros(reduced.scaled.problem.size)
    direction = np.zeros(reduced.scaled.problem.size)
    for part in search.parts:
        if part.ray is None:
            point[part.where.columns] = part.incumbent.z
        else:
            point[part.where.columns] = part.ray.point
            direction[part.where.columns] = part.ray.direction
    ray = reduced.chain.restore(point) + 0.0, reduced.chain.restore_direction(direction)
    result = replace(result, bound=None)
    if falls_along(reduced, *ray):
        return judged(replace(result, ray=ray), replace(evidence, has_ray=True))
    if all(part.pool for part in search.parts):
        reservation = f"The point is feasible. {_DOUBTFUL_RAY}"
        return _with_best_point(search, result, replace(evidence, reservation=reservation))
    return judged(result, replace(evidence, no_point_reason=_DOUBTFUL_RAY))


def _with_infeasibility(
    search: SearchState, part: Part, result: Result, evidence: Evidence
) -> Result:
    """Return the result for a problem in which this part has been proved infeasible."""
    conflict = None if part.relaxation is None else part.relaxation.conflict
    if conflict is None:
        whose = "The" if part.bound_source is None else f"{part.bound_source}'s"
        proof = f"{whose} search was exhausted: every choice of sides and integers is infeasible."
    else:
        proof = conflict_message(search.reduced, part.where, conflict)
        result = replace(result, conflict=conflict_names(search.reduced, part.where, conflict))
    return judged(result, replace(evidence, infeasibility=proof))


def _with_best_endpoint(search: SearchState, result: Result, evidence: Evidence) -> Result:
    """Return the result for ``polish='none'``, whose point is the endpoint of a curve.

    That is the best feasible endpoint, or else the one with the least violation.
    """
    problem = search.reduced.given.problem
    tolerance = search.options.feasibility_tolerance
    endpoints = [tracked.curve.z for tracked in search.tracked]
    finite = [index for index, z in enumerate(endpoints) if np.isfinite(z).all()]
    if not finite:
        return judged(result, evidence)
    feasible = [index for index in finite if is_feasible(problem, endpoints[index], tolerance)]
    if feasible:
        chosen = min(feasible, key=lambda index: problem.objective(endpoints[index]))
    else:
        chosen = min(finite, key=lambda index: problem.violation(endpoints[index]))

    curve, path = search.tracked[chosen]
    stage: Stage = "first curve" if chosen == 0 else "more starts"
    violation = problem.violation(curve.z)
    best = Solution(
        z=curve.z,
        objective=written_value(search.reduced, curve.z),
        violation=violation,
        multipliers=curve.multipliers,
        dual_residual=dual_residual(problem, curve.z, curve.multipliers),
        stationarity=None,
        stage=stage,
        finish="endpoint",
    )
    sentence = "The curve's raw endpoint {}; with polish='none' nothing else is checked."
    if feasible:
        evidence = replace(evidence, best=best, reservation=sentence.format("is feasible"))
    else:
        breach = f"breaches the constraints by {violation:.1e}"
        evidence = replace(evidence, best=best, unverified=sentence.format(breach))
    return judged(replace(result, path=path), evidence)


def _remarks(search: SearchState, result: Result) -> list[str]:
    """Return the sentences that follow the status's own. One about a big-M is also logged."""
    remarks = list(dict.fromkeys(part.remark for part in search.parts if part.remark))
    is_proved = result.status in ("optimal", "infeasible", "unbounded")
    if search.budget.proves_globally and not is_proved and result.stopped_by is None:
        remarks.append(_why_unproved(result))
    if result.z is not None:
        warning = big_m_warning(search.reduced, result.z, search.options.feasibility_tolerance)
        if warning is not None:
            logger.warning(warning)
            remarks.append(warning)
    return remarks


def _why_unproved(result: Result) -> str:
    """Return why a solve with ``prove_global=True`` has ended by itself without a proof."""
    if result.z is None:
        return "The proof ended early: no prover could show a feasible point or that there is none."
    if result.gap is None:
        return (
            "Global optimality was not proved: the provers ended without a bound that can be "
            "trusted. Finite bounds on the variables, and costs of more even size, may help."
        )
    return (
        f"Global optimality was not proved: the provers ended {100 * result.gap:.3g}% short, and "
        "their numerical tolerances do not let them close that gap. A larger optimality_tolerance, "
        "or costs of more even size, may help."
    )


def _unscaled(search: SearchState, value: float) -> float | None:
    """Return a scaled value in the given objective's units, or None if there is no finite one."""
    if not search.parts or not np.isfinite(value):
        return None
    return search.reduced.objective_from_scaled(value)
