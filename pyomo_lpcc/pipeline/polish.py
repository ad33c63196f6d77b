"""``polish='ipopt'``: Ipopt solves the winning piece, and its answer is checked like any other."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.engines.ipopt import IpoptFailed, solve_with_ipopt
from pyomo_lpcc.judge import DUAL_TOLERANCE, dual_residual
from pyomo_lpcc.pieces.descent import around
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.ranges import ZERO, piece_of
from pyomo_lpcc.report.progress import Progress
from pyomo_lpcc.search.part import Part

AGREEMENT = 1e-7
NEGATIVE = -1e-7
# Ipopt refuses more equalities than variables, as pieces can have, but not narrow ranges.
NARROW = 1e-10
KEPT = "Ipopt failed ({}); the point verified with HiGHS is kept."


def polish_with_ipopt(
    part: Part, clock: Clock, progress: Progress, settings: Mapping[str, Any]
) -> None:
    if not part.problem.size:
        return
    best = part.candidates[0]
    for narrow in (0.0, NARROW):
        try:
            best.vertex = _polish(part, narrow, settings, clock)
            best.finish, part.remark = "ipopt", ""
            return
        except IpoptFailed as failure:
            part.remark = KEPT.format(failure)
        except (TimeUp, KeyboardInterrupt):
            part.remark = KEPT.format("it was stopped")
            raise


def _polish(
    part: Part, narrow: float, settings: Mapping[str, Any], clock: Clock
) -> SubproblemResult:
    best, problem, ranges = part.best, part.problem, part.ranges

    def solve(piece: Any, start: Any) -> Any:
        lower, upper = ranges.limits(piece, best.box)
        widen = narrow * (lower == upper)
        limits = lower - widen, upper + widen
        return solve_with_ipopt(problem, ranges.matrix, limits, start, settings, clock)

    # Pin the side whose multiplier is negative, as the piece that HiGHS certified did.
    known = ranges.multipliers(best.piece, best.box, best.duals)
    piece = np.where(best.biactive, piece_of(known.left, known.right), best.piece)
    z, duals = solve(piece, best.z)
    multipliers = ranges.multipliers(piece, best.box, duals)
    least = np.minimum(multipliers.left, multipliers.right)
    if best.strong and np.any(least[best.biactive] < NEGATIVE):
        duals = solve(around(best), z)[1]
        multipliers = ranges.multipliers(piece, best.box, duals)
    z = np.clip(z, problem.lower, problem.upper)
    z[ranges.integer] = best.z[ranges.integer]
    x, value = ranges.activities(z), problem.objective(z)
    if not part.judge.accepts(x, ranges.limits(piece, best.box)):
        raise IpoptFailed("its point breaches the constraints")
    if abs(value - best.value) > AGREEMENT * max(part.judge.gap.unit, abs(best.value)):
        raise IpoptFailed("its objective is not the piece's optimum")
    scaled = part.judge.scaled
    model_duals = scaled.restore_multipliers(multipliers, z)
    if not dual_residual(scaled.unscaled(), scaled.restore(z), model_duals) <= DUAL_TOLERANCE:
        raise IpoptFailed("its multipliers do not check")
    a, b = ranges.sides(x)
    # The certificate covers the pieces through the vertex, and so a point on no further ones.
    if np.any((np.maximum(a, b) <= ZERO / 10) & ~best.biactive):
        raise IpoptFailed("its point lies on pieces that the certificate does not cover")
    return replace(best, piece=piece, z=z, a=a, b=b, duals=duals)
