"""HiGHS's MIP solver: for integer variables, and for sides with proved bounds."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.mip import solve_mip
from pyomo_lpcc.pipeline.findings import Progress
from pyomo_lpcc.ranges import FREE, Piece
from pyomo_lpcc.reductions.tightening import as_mixed_integer
from pyomo_lpcc.search.outside import CLEANING_SHARE, CostUnit, Word, take_point, take_word
from pyomo_lpcc.search.part import Part

# Where HiGHS's tolerance has let a big-M leak, its point is no point. Then it tries these.
TOLERANCES = (1e-6, 1e-8, 1e-10)


def solve_mixed_integer(part: Part, clock: Clock, progress: Progress, nodes: int | None) -> None:
    """The whole part, if it is linear and each side of each pair has a proved bound."""
    for tolerance in TOLERANCES if part.bound > -np.inf else ():
        word = _run(part, part.ranges.relaxed, nodes, tolerance, clock, progress)
        if word is None:
            return
        take_word(part, word, clock, progress)
        if part.settled or not word.finished:
            return


def improve_integers(part: Part, clock: Clock, progress: Progress) -> None:
    """The whole part if that can be stated. Or else the best integer values on the best piece,
    with its degenerate pairs free if they can be.
    """
    solve_mixed_integer(part, clock, progress, part.budgets.mip)
    before = np.inf
    while part.value < before and not part.settled:
        before, best = part.value, part.best
        for piece in (np.where(best.degenerate, np.int8(FREE), best.piece), best.piece):
            if _run(part, piece, part.budgets.mip, TOLERANCES[0], clock, progress) is not None:
                break


def find_integers(part: Part, clock: Clock, progress: Progress, pieces: list[Piece]) -> None:
    """A first point, on one of the curves' pieces."""
    for piece in pieces:
        if not part.candidates:
            own = piece[part.where.pairs]
            _run(part, own, part.budgets.mip, TOLERANCES[0], clock, progress)


def _run(
    part: Part, piece: Piece, nodes: int | None, tolerance: float, clock: Clock, progress: Progress
) -> Word | None:
    stated = None if part.problem.hessian is not None else as_mixed_integer(part.ranges, piece)
    if stated is None:
        return None
    unit, incumbent = CostUnit(part), None
    if part.candidates:
        incumbent = stated.extended(part.best.z, part.best.a, part.best.b)
    settings: dict[str, Any] = {
        "mip_feasibility_tolerance": tolerance,
        "mip_abs_gap": unit.least_gap,
    }
    settings["mip_rel_gap"] = unit.relative_gap
    if nodes is not None:
        settings["mip_max_nodes"] = nodes
    outcome = solve_mip(
        stated.matrix,
        np.r_[unit.factor * part.problem.cost, np.zeros(len(stated.pairs))],
        (stated.lower, stated.upper),
        stated.integer,
        incumbent,
        clock.sooner(CLEANING_SHARE),
        **settings,
    )
    part.nodes += outcome.nodes
    if outcome.z is not None:
        take_point(part, outcome.z[: part.problem.size], "mip", clock, progress)
    bound = outcome.bound / unit.factor if unit.sees_all else -np.inf
    finished = not outcome.stopped and (nodes is None or outcome.nodes < nodes)
    return Word("HiGHS's MIP solver", bound, finished, outcome.stopped)
