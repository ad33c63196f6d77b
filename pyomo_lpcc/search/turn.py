"""What a move is, and what it is given for one turn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pyomo_lpcc.clock import Clock, work_so_far
from pyomo_lpcc.pieces.finish import finish_from, settle
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.penalty import PenaltyWalk
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.search.curves import Start
from pyomo_lpcc.search.part import Part


def has_point(part: Part) -> bool:
    return bool(part.candidates and part.choices)


@dataclass(frozen=True)
class Move:
    name: str
    run: Callable[[Turn], None]
    applies: Callable[[Part], object] = has_point
    share: float = 1.0  # of the work, beside the others, before any has paid
    is_curve: bool = False  # then it counts towards ``starts``, and not ``search_nodes``
    remembers: bool = False  # then it works on the part itself, and is never sent elsewhere


class Turn:
    """A move offers what it finds to ``part``. It may use ``work``, and ``nodes`` LPs."""

    def __init__(
        self,
        part: Part,
        clock: Clock,
        rng: np.random.Generator,
        work: float,
        nodes: float,
        number: int = 0,
    ) -> None:
        self.part, self.clock, self.rng, self.work, self.nodes = part, clock, rng, work, nodes
        self.number = number  # of this move's turns before it
        self.from_scratch = np.inf  # the value that it reached with no use of the known points
        self.lp, self._began = part.lp(clock), work_so_far()

    @property
    def used(self) -> int:
        return work_so_far() - self._began

    @property
    def nodes_left(self) -> int:
        return int(min(self.nodes - self.lp.solves, 1e9))

    def goes_on(self) -> bool:
        return self.used < self.work and self.nodes_left > 0 and not self.part.settled

    @cached_property
    def walks(self) -> PenaltyWalk:
        return PenaltyWalk(self.lp, self.part.weights)

    def at_best(self) -> PieceLP:
        """The solver, about to begin at the incumbent."""
        best = self.part.best
        self.lp.start_near(best.piece, best.box, best.z)
        return self.lp

    def take(self, found: SubproblemResult | None) -> SubproblemResult | None:
        """Descend from ``found``, offer the points, and return the last."""
        part = self.part
        path = part.candidates[0].path if part.candidates else None
        for found, finish in settle(self.lp, found, "piece LP") if found else ():  # noqa: B020
            part.offer(found, "search", finish, path)
        return found

    def track(self, start: Start) -> float:
        """Track a curve, finish on the true problem, and return the value reached."""
        part, value = self.part, np.inf
        curve, path = part.curves.track(replace(start, guide=part.guide), self.clock)
        part.tracked = [*part.tracked, (curve, path)]
        z = part.curves.outer.reduce(curve.z)
        proposal = partial(part.response, z, self.clock)
        if np.isfinite(z).all():
            for vertex, finish in finish_from(self.lp, z, part.weights, proposal, self.work):
                part.offer(vertex, "more starts", finish, path)
                value = vertex.value
        if value < part.judge.gap.below(part.best_curve[0]):
            part.best_curve = value, start.schedule
        return value
