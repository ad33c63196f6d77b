"""Puts the parts' points together as solutions of the given problem, and checks them there."""

from __future__ import annotations

from collections.abc import Iterator
from typing import get_args

import numpy as np

from pyomo_lpcc.judge import dual_residual
from pyomo_lpcc.problem import zero_multipliers
from pyomo_lpcc.result import Finish, Solution, Stage, Stationarity
from pyomo_lpcc.search.pool import Candidate
from pyomo_lpcc.search.settings import LIMITS
from pyomo_lpcc.search.state import SearchState
from pyomo_lpcc.tolerances import MULTIPLIERS
from pyomo_lpcc.verdict.objective import written_value


def solution_from(search: SearchState, chosen: list[Candidate]) -> Solution:
    """Return the solution made of one candidate for each part, in the given problem's terms.

    A claim of stationarity is kept only if the multipliers check on that problem.
    """
    reduced = search.reduced
    problem = reduced.given.problem
    z = np.zeros(reduced.scaled.problem.size)
    multipliers = zero_multipliers(reduced.scaled.problem)
    for part, candidate in zip(search.parts, chosen, strict=True):
        point = candidate.point
        z[part.where.columns] = point.z
        own = part.ranges.multipliers(point.piece, point.box, point.duals)
        part.where.put_multipliers(own, multipliers)
    z, multipliers = reduced.chain.restore_solution(z, multipliers)
    z = z + 0.0  # Adding zero turns -0.0 into 0.0.

    # A nonlinear problem is one part, and only its certificate knows the slopes of its terms.
    residual = chosen[0].certificate.dual_residual
    if residual is None:
        residual = dual_residual(problem, z, multipliers)
    stationarity = _weakest_stationarity(chosen) if residual <= MULTIPLIERS.residual else None
    last = max(chosen, key=_lateness)
    value = written_value(reduced, z)
    violation = problem.violation(z)
    return Solution(
        z, value, violation, multipliers, residual, stationarity, last.stage, last.finish
    )


def other_minima(search: SearchState) -> Iterator[Solution]:
    """Yield the best local minima that differ from the best point in just one part."""
    alternatives = []
    for index, part in enumerate(search.parts):
        for rank, candidate in enumerate(part.pool.candidates[1:], 1):
            if candidate.certificate.is_minimum:
                alternatives.append((candidate.point.value - part.value, index, rank))
    for _, index, rank in sorted(alternatives)[: LIMITS.pool_size - 1]:
        chosen = [part.pool.candidates[0] for part in search.parts]
        chosen[index] = search.parts[index].pool.candidates[rank]
        solution = solution_from(search, chosen)
        if solution.stationarity is not None:
            yield solution


def _weakest_stationarity(chosen: list[Candidate]) -> Stationarity | None:
    """Return the kind of stationarity that all the candidates have."""
    kinds = {candidate.certificate.stationarity for candidate in chosen}
    if None in kinds:
        return None
    return "B" if "B" in kinds else "strong"


def _lateness(candidate: Candidate) -> tuple[int, int]:
    """Return a key that is larger for a later stage. The last one needed gets the credit."""
    return get_args(Stage).index(candidate.stage), get_args(Finish).index(candidate.finish)
