"""``polish='ipopt'``: Ipopt solves the winning piece, and its answer is checked like any other."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.engines.ipopt import IpoptFailed, solve_with_ipopt
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.lp import ZERO
from pyomo_lpcc.pieces.ranges import FREE, piece_of
from pyomo_lpcc.pipeline.continuous import stop_reason
from pyomo_lpcc.pipeline.prepared import Prepared
from pyomo_lpcc.pipeline.verdict import DUAL_TOLERANCE, checked_solution
from pyomo_lpcc.problem import LPCC, Vector, with_integers_fixed
from pyomo_lpcc.result import Result, Solution

AGREEMENT = 1e-7
NEGATIVE = -1e-7


def polish_with_ipopt(problem: LPCC, result: Result, options: Options, clock: Clock) -> Result:
    best = result.solutions[0]
    if not problem.size:
        return result
    prepared = Prepared(with_integers_fixed(problem, best.z), options)
    endpoints = [curve.z for curve in result.curves if curve.ending != "diverged"] or [best.z]
    start = min(endpoints, key=lambda z: abs(z - best.z).sum())
    stop, reason = result.stopped_by, str(result.stopped_by)
    with clock.stage("ipopt"):
        for narrow in () if stop else (False, True):
            try:
                polished = _polish(prepared, best, start, narrow, clock)
                return replace(result, solutions=(polished, *result.solutions[1:]))
            except IpoptFailed as failure:
                reason = str(failure)
            except (TimeUp, KeyboardInterrupt) as halt:
                stop = reason = stop_reason(halt)
                break
    message = f"{result.message} Ipopt failed ({reason}); the point verified with HiGHS is kept."
    return replace(result, message=message, stopped_by=None if result.status == "optimal" else stop)


def _polish(
    prepared: Prepared, best: Solution, start: Vector, narrow: bool, clock: Clock
) -> Solution:
    scaled, ranges = prepared.scaled, prepared.ranges
    settings = prepared.options.ipopt_options or {}
    a, b = scaled.problem.sides(best.z / scaled.column)
    degenerate, piece = np.maximum(a, b) <= ZERO, piece_of(a, b)
    # Pin the side whose multiplier is negative, as the piece that HiGHS certified did.
    piece = np.where(degenerate, piece_of(best.multipliers.left, best.multipliers.right), piece)
    z, duals = solve_with_ipopt(ranges, piece, start / scaled.column, narrow, settings, clock)
    multipliers = ranges.multipliers(piece, duals)
    least = np.minimum(multipliers.left, multipliers.right)
    if best.stationarity == "strong" and np.any(least[degenerate] < NEGATIVE):
        around = np.where(degenerate, np.int8(FREE), piece)
        multipliers = ranges.multipliers(
            around, solve_with_ipopt(ranges, around, z, narrow, settings, clock)[1]
        )
    original = scaled.restore_multipliers(multipliers)
    polished = checked_solution(
        prepared.original, prepared.point(z), original, best.stationarity, best.stage, "ipopt"
    )
    if not prepared.accepts(z):
        raise IpoptFailed(f"its point breaches the constraints by {polished.violation:.1e}")
    if abs(polished.objective - best.objective) > AGREEMENT * max(1, abs(best.objective)):
        raise IpoptFailed("its objective is not the piece's optimum")
    if not polished.dual_residual <= DUAL_TOLERANCE:
        raise IpoptFailed("its multipliers do not check")
    # The certificate covers the pieces through the vertex, and so a point on no further ones.
    if np.any((np.maximum(*scaled.problem.sides(z)) <= ZERO / 10) & ~degenerate):
        raise IpoptFailed("its point lies on pieces that the certificate does not cover")
    return polished
