"""The bound from the relaxation, in which both sides of a pair may be positive.

On a large problem the simplex from scratch is far too slow. The first curve has come most
of the way before its penalty comes in, and an interior method finishes from there.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import LARGE
from pyomo_lpcc.homotopy.interior import cold_start, interior_points
from pyomo_lpcc.pieces.conflict import conflict
from pyomo_lpcc.pieces.finish import settle
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.pipeline.findings import Findings
from pyomo_lpcc.problem import Multipliers, Vector
from pyomo_lpcc.ranges import ZERO
from pyomo_lpcc.reductions.chain import Chain
from pyomo_lpcc.report.progress import Progress
from pyomo_lpcc.search.part import Part

NEARLY_FEASIBLE, CLOSED_GAP = 1e-6, 1e-8
FEW_PAIRS = 20

Interior = tuple[Vector, Multipliers]


def shares_the_curve(found: Findings) -> bool:
    """Whether the relaxation is best left until the first curve has come most of the way."""
    large = any(part.ranges.matrix.nnz >= LARGE and part.problem.pairs for part in found.parts)
    return large and found.options.jumping and found.prepared.original.pairs > 0


def relax(found: Findings) -> None:
    interior = None
    if shares_the_curve(found) and found.curves.chain.problem.size:
        with found.clock.stage("relaxation"):
            interior = _interior_solution(found)
    every = [index for index, part in enumerate(found.parts) if part.relaxation is None]
    found.work_on(every, "relaxation", partial(_relax, interior=interior), spread=False)


def _relax(part: Part, clock: Clock, progress: Progress, interior: Interior | None) -> None:
    lp = part.lp(clock)
    if interior is not None and part.ranges.matrix.nnz >= LARGE and not lp.local:
        z = interior[0][part.where.columns]
        if part.choices and (bound := _interior_bound(part, z, interior[1])) is not None:
            part.relaxation = part.bound = bound
            part.relaxed = SubproblemResult(
                "optimal", lp.relaxed, None, bound, bound, z[:0], z, *part.problem.sides(z)
            )
            return
        lp.start_near(lp.relaxed, None, z)
    # A nonconvex objective is unlikely to give a bound, so only feasibility is asked.
    cost = 0 * part.problem.cost if lp.local and part.choices > FEW_PAIRS else None
    vertex = lp.solve(lp.relaxed, cost=cost)
    if vertex.status == "infeasible" and lp.marginal:
        part.lenient = True
        lp = part.lp(clock)
        vertex = lp.solve(lp.relaxed, cost=cost)
    if vertex.status == "infeasible":
        if part.candidates:
            return
        part.conflict = conflict(lp, vertex)
    elif vertex.status == "optimal" and not part.choices:
        for settled, finish in settle(lp, vertex, "piece LP"):
            part.offer(settled, "relaxation", finish)
    elif vertex.status == "unbounded" and len(vertex.z) and part.problem.pairs:
        part.guide = _guide(part, vertex)
    part.relaxation = part.bound = vertex.bound
    part.relaxed = vertex if vertex.status == "optimal" and cost is None else None


def _guide(part: Part, far: SubproblemResult) -> Vector:
    """The multiples of the products that just cancel the objective's fall along a ray.

    For the conditions of a QP, that gives back the QP. Where the ray opens both sides of a pair,
    any penalty stops it, and no guide is needed.
    """
    weights, fall = part.curves.all_weights(), -part.problem.objective(far.z)
    products = weights @ np.maximum(far.a * far.b, 0.0)
    is_linear = np.minimum(far.a, far.b).max() < 0.01 * np.maximum(far.a, far.b).max()
    return weights * (fall / products if is_linear and fall > 0 and products > ZERO else 0.0)


def _interior_solution(found: Findings) -> Interior | None:
    """A point near the optimum of the scaled problem's relaxation, and its multipliers."""
    curves, last, rng = found.curves, None, np.random.default_rng(found.options.seed)
    chain = Chain(curves.scaled.problem, curves.chain.steps[len(curves.outer.steps) :])
    large = [part for part in found.parts if part.ranges.matrix.nnz >= LARGE]
    with np.errstate(all="ignore"):
        for point in interior_points(curves.system, *found.fork or cold_start(curves.system, rng)):
            found.clock.check()
            if found.log.is_silent_too_long():
                found.log.line("relaxation: working")
            if point is not None:
                z, duals = last = (
                    chain.restore(point[0]),
                    chain.restore_multipliers(point[1], point[0]),
                )
                if all(_interior_bound(p, z[p.where.columns], duals) is not None for p in large):
                    break
    return last


def _interior_bound(part: Part, z: Vector, duals: Multipliers) -> float | None:
    """The bound that the multipliers prove, if it is the relaxation's value."""
    ranges = part.ranges
    limits, x = ranges.limits(ranges.relaxed), ranges.activities(z)
    if not np.maximum(limits[0] - x, x - limits[1]).max() <= NEARLY_FEASIBLE:
        return None
    value = part.problem.objective(z)
    return proved_by(part, z, duals, value - CLOSED_GAP * (1 + abs(value)))


def proved_by(part: Part, z: Vector, duals: Multipliers, enough: float) -> float | None:
    """The bound from the whole problem's multipliers and the tangent at ``z``, if it is enough."""
    ranges, where, limits = part.ranges, part.where, part.ranges.limits(part.ranges.relaxed)
    sides = np.r_[duals.left[where.pairs], duals.right[where.pairs]]
    y, value = np.r_[duals.row[where.rows], sides[~ranges.single]], part.problem.objective(z)
    gradient, terms = part.judge.gradient(z)
    tangent = value - float(gradient @ z)
    proof = part.judge.bound(y, limits, enough - tangent, gradient, terms)
    return tangent + proof.bound - proof.rounding if tangent + proof.bound >= enough else None
