"""The bound from the relaxation, in which both sides of a pair may be positive.

On a large problem the simplex from scratch is far too slow. The first curve has come most
of the way before its penalty comes in, and an interior method finishes from there.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import LARGE
from pyomo_lpcc.pieces.conflict import conflict
from pyomo_lpcc.pieces.finish import settle
from pyomo_lpcc.pipeline.budgets import FEW_PAIRS
from pyomo_lpcc.pipeline.findings import Findings, Progress
from pyomo_lpcc.pipeline.part import Part
from pyomo_lpcc.problem import Multipliers, Vector

NEARLY_FEASIBLE, CLOSED_GAP = 1e-6, 1e-8

Interior = tuple[Vector, Multipliers]


def shares_the_curve(found: Findings) -> bool:
    """Whether the relaxation is best left until the first curve has come most of the way."""
    large = any(part.ranges.matrix.nnz >= LARGE and part.problem.pairs for part in found.parts)
    return large and found.options.jumping and found.prepared.original.pairs > 0


def relax(found: Findings) -> None:
    interior = None
    if found.prepared.original.pairs and found.trackable.problem.size and shares_the_curve(found):
        with found.clock.stage("relaxation"):
            interior = _interior_solution(found)
    every = list(range(len(found.parts)))
    found.work_on(every, "relaxation", partial(_relax, interior=interior), spread=False)
    if np.isfinite(found.bound):
        found.log.line(f"relaxation: bound {found.show(found.bound)}")


def _relax(part: Part, clock: Clock, progress: Progress, interior: Interior | None) -> None:
    lp = part.lp(clock)
    if interior is not None and part.ranges.matrix.nnz >= LARGE and not lp.local:
        z = interior[0][part.where.columns]
        if part.choices and (bound := _interior_bound(part, z, interior[1])) is not None:
            part.relaxation = part.bound = bound
            part.overlaps = _open_choices(part, z)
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
    part.relaxation = part.bound = vertex.bound
    part.overlaps = _open_choices(part, vertex.z) if len(vertex.z) and cost is None else None


def _open_choices(part: Part, z: Vector) -> int:
    whole = z[part.problem.integer]
    distances = np.r_[np.minimum(*part.problem.sides(z)), abs(whole - np.round(whole))]
    return int((distances > NEARLY_FEASIBLE).sum())


def _interior_solution(found: Findings) -> Interior | None:
    """A point near the optimum of the scaled problem's relaxation, and its multipliers."""
    chain, last = found.trackable.beyond_scaling, None
    large = [part for part in found.parts if part.ranges.matrix.nnz >= LARGE]
    with np.errstate(all="ignore"):
        for point in found.curves_from(None).on_to_the_relaxation():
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
    ranges, where = part.ranges, part.where
    limits, x = ranges.limits(ranges.relaxed), ranges.activities(z)
    if not np.maximum(limits[0] - x, x - limits[1]).max() <= NEARLY_FEASIBLE:
        return None
    sides = np.r_[duals.left[where.pairs], duals.right[where.pairs]]
    y, value = np.r_[duals.row[where.rows], sides[~ranges.single]], part.problem.objective(z)
    enough = value - CLOSED_GAP * (1 + abs(value))
    gradient, terms = part.judge.gradient(z)
    tangent = value - float(gradient @ z)
    proof = part.judge.bound(y, limits, enough - tangent, gradient, terms)
    return tangent + proof.bound - proof.rounding if tangent + proof.bound >= enough else None
