"""Bounds from SCIP and from HiGHS's MIP solver, which come with no evidence to check."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.pieces.finish import finish_from
from pyomo_lpcc.pipeline.findings import Progress
from pyomo_lpcc.pipeline.part import Part
from pyomo_lpcc.pipeline.search import Search
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.result import Stage

# These solvers overlook a cost much below the first, and fail on one much above the second.
LEAST_COST, MOST_COST = 1e-3, 1e9
# They stop this early, as a share of the time left, so that their point can be cleaned.
CLEANING_SHARE = 0.03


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


def take_point(part: Part, z: Vector, stage: Stage, clock: Clock, progress: Progress) -> None:
    """It is cleaned on its piece. If there is no time for that, it may pass as it is."""
    if part.problem.objective(z) >= part.judge.gap.just_below(part.value):
        return
    try:
        for vertex, finish in finish_from(part.lp(clock), z, part.weights):
            part.offer(vertex, stage, finish)
    except (TimeUp, KeyboardInterrupt):
        if vertex_as_it_is := part.lp(clock).at(z):
            part.offer(vertex_as_it_is, stage, "endpoint")
        raise
    progress.found(stage, part.value)


def take_word(part: Part, word: Word, clock: Clock, progress: Progress) -> None:
    """Our own search first tries to confirm the bound or to refute it."""
    try:
        if word.stopped:
            clock.check()
            raise TimeUp
        if word.finished:
            closed = word.bound >= part.judge.gap.below(part.value)
            # If the solver has finished and a gap is left, its tolerances are the cause.
            Search(part, clock, progress).whole(
                part.budgets.audit if closed else part.budgets.rescue
            )
    finally:
        # A bound above a verified point is the solver's mistake, and proves nothing.
        if not part.settled and part.judge.gap.below(word.bound) > part.value:
            part.remark = f"{word.solver} gave no usable bound."
        elif not part.settled and word.bound > part.bound:
            part.bound, part.bound_from = word.bound, word.solver
