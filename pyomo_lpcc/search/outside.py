"""Bounds from SCIP and from HiGHS's MIP solver, which come with no evidence to check."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.engines.mip import solve_mip
from pyomo_lpcc.pieces.finish import finish_from
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.reductions.tightening import MixedInteger, as_mixed_integer
from pyomo_lpcc.report.progress import Progress
from pyomo_lpcc.result import Stage
from pyomo_lpcc.search.moves.tree import grow
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Turn

# These solvers overlook a cost much below the first, and fail on one much above the second.
LEAST_COST, MOST_COST = 1e-3, 1e9
# They stop this early, as a share of the time left, so that their point can be cleaned.
CLEANING_SHARE = 0.03
# Where HiGHS's tolerance has let a big-M leak, its point is no point. Then it tries these.
TOLERANCES = (1e-6, 1e-8, 1e-10)


class CostUnit:
    """The factor on the scaled objective that lets another solver see all of it, if one does."""

    def __init__(self, part: Part) -> None:
        costs, gap = abs(part.problem.cost[part.problem.cost != 0]), part.judge.gap
        self.factor = max(1.0, LEAST_COST / costs.min(initial=1.0))
        self.sees_all = self.factor * costs.max(initial=0.0) <= MOST_COST
        self.factor = min(self.factor, MOST_COST / costs.max(initial=1.0))
        self.least_gap = 0.5 * self.factor * gap.tolerance * gap.unit / gap.parts
        # A constant or another part could leave the whole objective smaller than this one.
        self.relative_gap = 0.0 if gap.constant or gap.parts > 1 else 0.5 * gap.tolerance


@dataclass(frozen=True)
class Word:
    solver: str
    bound: float
    finished: bool
    stopped: bool = False  # by the clock
    z: Vector | None = None


def take_point(part: Part, z: Vector, stage: Stage, clock: Clock) -> None:
    """It is cleaned on its piece. If there is no time for that, it may pass as it is."""
    if part.problem.objective(z) >= part.judge.gap.just_below(part.value):
        return
    clock = clock.without_limit_on_work()  # the other solver may have used it all
    try:
        for vertex, finish in finish_from(
            part.lp(clock), z, part.weights, partial(part.response, z, clock)
        ):
            part.offer(vertex, stage, finish)
    except (TimeUp, KeyboardInterrupt):
        if vertex_as_it_is := part.lp(clock).at(z):
            part.offer(vertex_as_it_is, stage, "endpoint")
        raise


def take_word(part: Part, word: Word, clock: Clock, is_whole: bool = True) -> None:
    """Our own search first tries to confirm or refute a bound on the whole, unrelaxed part."""
    try:
        if word.stopped:
            clock.check()
            raise TimeUp
        if word.finished and is_whole:
            closed = word.bound >= part.judge.gap.below(part.value)
            # If the solver has finished and a gap is left, its tolerances are the cause.
            nodes = part.budgets.audit * (1 if closed else 10)
            turn = Turn(part, clock, np.random.default_rng(0), np.inf, nodes)
            grow(turn)
            part.nodes += turn.lp.solves
    finally:
        # A bound above a verified point is the solver's mistake, and proves nothing.
        if not part.settled and part.judge.gap.below(word.bound) > part.value:
            part.remark = f"{word.solver} gave no usable bound."
        elif not part.settled and word.bound > part.bound:
            part.bound, part.bound_from = word.bound, word.solver


def mixed_integer_form(part: Part) -> MixedInteger | None:
    """With the bounds and cuts that hold below the cutoff, if there are any."""
    ranges = (part.bounding or part).judge.ranges
    is_linear = part.problem.hessian is None and part.bound > -np.inf
    return as_mixed_integer(ranges, ranges.relaxed) if is_linear else None


def solve_mixed_integer(
    part: Part, clock: Clock, progress: Progress | None = None, nodes: int | None = None
) -> None:
    """The whole part, if it is linear and each side of each pair has a proved bound."""
    if (stated := mixed_integer_form(part)) is None:
        return
    cutoff = part.bounding.cutoff if part.bounding else np.inf
    for tolerance in TOLERANCES:
        word = run_mip(part, stated, nodes, clock, cutoff, mip_feasibility_tolerance=tolerance)
        take_word(part, word, clock)
        if part.settled or not word.finished:
            return


def run_mip(
    part: Part,
    stated: MixedInteger,
    nodes: int | None,
    clock: Clock,
    cutoff: float = np.inf,
    **settings: Any,
) -> Word:
    """Takes HiGHS's point. Its word is on ``stated``, which may be less than the whole part."""
    unit, incumbent = CostUnit(part), None
    if part.candidates:
        incumbent = stated.extended(part.best.z, part.best.a, part.best.b)
    settings |= {"mip_abs_gap": unit.least_gap, "mip_rel_gap": unit.relative_gap}
    settings["objective_bound"] = unit.factor * cutoff
    if nodes is not None:
        settings["mip_max_nodes"] = nodes
    outcome = solve_mip(
        stated.matrix,
        unit.factor * stated.cost(part.problem.cost),
        (stated.lower, stated.upper),
        stated.integer,
        incumbent,
        clock.sooner(CLEANING_SHARE),
        **settings,
    )
    part.nodes += outcome.nodes
    if outcome.z is not None:
        take_point(part, outcome.z[: part.problem.size], "mip", clock)
    bound = min(outcome.bound / unit.factor, cutoff) if unit.sees_all else -np.inf
    finished = not outcome.stopped and (nodes is None or outcome.nodes < nodes)
    return Word("HiGHS's MIP solver", bound, finished, outcome.stopped, outcome.z)
