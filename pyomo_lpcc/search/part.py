"""What a solve has established about one independent part, in the scaled problem's units."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.homotopy.curve import Curve
from pyomo_lpcc.homotopy.path import Path
from pyomo_lpcc.homotopy.tailored import Schedule
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.pieces.conflict import Conflict
from pyomo_lpcc.pieces.followers import Followers
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.solvers import solver_for
from pyomo_lpcc.pieces.subproblem import SubproblemResult, Unbounded
from pyomo_lpcc.problem import Vector, choices
from pyomo_lpcc.ranges import ZERO, Piece
from pyomo_lpcc.reductions.split import Selection
from pyomo_lpcc.result import Finish, Stage, Stationarity
from pyomo_lpcc.search.budgets import budgets
from pyomo_lpcc.search.curves import Curves
from pyomo_lpcc.search.ledger import Ledger
from pyomo_lpcc.tree.bound_tightening import BoundTightening
from pyomo_lpcc.tree.branch_and_bound import Tree

MOST_KEPT = 10

Tracked = tuple[Curve, Path | None]


@dataclass(eq=False)
class Candidate:
    vertex: SubproblemResult
    stage: Stage
    finish: Finish
    path: Path | None = None  # of the curve from whose endpoint the point descends
    stationarity: Stationarity | None = None
    examined: bool = False  # whether a certificate has been sought
    minimum: bool = False  # whether it is proved a local minimum

    @property
    def is_in_doubt(self) -> bool:
        return not (self.examined or self.minimum)


class Part:
    """``candidates`` are distinct feasible points, best first."""

    def __init__(
        self, where: Selection, judge: Judge, curves: Curves, followers: Followers | None
    ) -> None:
        self.where, self.judge, self.curves, self.followers = where, judge, curves, followers
        self.options, self.budgets = curves.options, budgets(judge.problem, curves.options)
        self.problem, self.ranges = judge.problem, judge.ranges
        self._solver = solver_for(self.problem)
        self.candidates: list[Candidate] = []
        self.weights = np.ones(self.problem.pairs)  # of the pairs' products
        self.relaxation: float | None = None  # inf if infeasible
        self.relaxed: SubproblemResult | None = None  # its point
        self.guide = np.zeros(self.problem.pairs)
        self.bound = -np.inf  # inf once the part is proved infeasible
        self.bound_from: str | None = None  # the solver on whose word the bound rests, if any
        self.conflict: Conflict | None = None
        self.ray: tuple[Vector, Vector] | None = None
        self.lenient = False  # whether points may use the feasibility tolerance
        self.ledger = Ledger()
        self.tree: Tree | None = None
        self.equalities = np.zeros((2, 0), np.intp)  # as in ``Levels``
        self.bounding: BoundTightening | None = None
        self.tree_work = self.bounding_work = 0
        self.best_curve: tuple[float, Schedule | None] = np.inf, None  # its value, and its schedule
        self.tracked: list[Tracked] = []  # the search's own curves
        self.nodes = 0
        self.remark = ""

    def copy(self) -> Part:
        """One that can be worked on elsewhere, and abandoned."""
        twin = copy.copy(self)
        twin.candidates = [copy.copy(candidate) for candidate in self.candidates]
        return twin

    def absorb(self, twin: Part) -> None:
        """Take over the points and the bound that a copy has."""
        for candidate in twin.candidates:
            self.keep(candidate)
        if twin.bound > self.bound:
            self.bound, self.bound_from = twin.bound, twin.bound_from
        self.ray, self.remark = self.ray or twin.ray, self.remark or twin.remark
        self.lenient |= twin.lenient
        self.best_curve = min(self.best_curve, twin.best_curve, key=lambda best: best[0])

    @contextmanager
    def watching_for_rays(self) -> Iterator[None]:
        try:
            yield
        except Unbounded as proof:
            self.ray = proof.args

    def response(self, z: Vector, clock: Clock) -> Piece | None:
        """The piece of the followers' response to the decision in ``z``."""
        response = self.followers and self.followers.respond(z, clock)
        return response.piece if response else None

    def lp(self, clock: Clock) -> PieceLP:
        return self._solver(self.judge, clock, self.lenient)

    @property
    def choices(self) -> int:
        return choices(self.problem)

    @property
    def is_convex(self) -> bool:
        """On each piece."""
        return not self._solver.local

    @property
    def is_plain_mip(self) -> bool:
        return self.choices > 0 and not self.problem.pairs and self.problem.hessian is None

    @property
    def best(self) -> SubproblemResult:
        return self.candidates[0].vertex

    @property
    def newest_best(self) -> SubproblemResult:
        """Moves that go on from here can cross a plateau."""
        second = self.candidates[:2][-1].vertex
        return second if self.judge.gap.just_below(second.value) <= self.value else self.best

    @property
    def value(self) -> float:
        return self.best.value if self.candidates else np.inf

    @property
    def settled(self) -> bool:
        """Whether the best point is proved optimal, or the part infeasible or unbounded."""
        return self.ray is not None or self.bound >= self.judge.gap.below(self.value)

    def raise_bound(self, bound: float, marginal: bool) -> None:
        """Take a checked bound. An infeasibility within the tolerance reopens the part instead."""
        if bound == np.inf and marginal:
            self.lenient = True
        elif bound > self.bound or bound >= self.judge.gap.below(self.value):
            self.bound, self.bound_from = bound, None

    def offer(
        self, vertex: SubproblemResult, stage: Stage, finish: Finish, path: Path | None = None
    ) -> None:
        candidate = Candidate(vertex, stage, finish, path, "strong" if vertex.strong else None)
        candidate.minimum = vertex.strong and self.is_convex
        self.keep(candidate)

    def keep(self, new: Candidate) -> None:
        """Among equals the incumbent keeps its place and the credit, and then the newest leads."""
        gap = self.judge.gap
        for known in self.candidates:
            if _on_one_face(known.vertex, new.vertex, gap):
                if (new.minimum, bool(new.stationarity)) > (
                    known.minimum,
                    bool(known.stationarity),
                ):
                    known.vertex, known.stationarity = new.vertex, new.stationarity
                    known.minimum, known.examined = new.minimum, new.examined
                return
        place = sum(gap.just_below(c.vertex.value) <= new.vertex.value for c in self.candidates)
        better = sum(c.vertex.value < gap.just_below(new.vertex.value) for c in self.candidates)
        self.candidates.insert(min(place, max(better, 1)), new)
        del self.candidates[MOST_KEPT:]


def _on_one_face(one: SubproblemResult, other: SubproblemResult, gap: Gap) -> bool:
    """Whether the two have one value, and the segment between them is feasible."""
    if gap.just_below(max(one.value, other.value)) > min(one.value, other.value):
        return False
    if one.box is not None and other.box is not None and not np.array_equal(one.box, other.box):
        return False
    overlap = np.minimum(one.a + other.a, one.b + other.b)
    return bool((overlap <= ZERO).all()) or np.array_equal(one.z, other.z)
