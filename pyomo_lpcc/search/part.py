"""One independent part of the problem, and all that the search has established about it.

Parts share no variable, so each is searched and proved by itself. Most problems are one part.
Points, values and bounds are in the units of the scaled problem, which is always minimised.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.homotopy.path import Path
from pyomo_lpcc.homotopy.tailored import Schedule
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.pieces.conflict import Conflict
from pyomo_lpcc.pieces.followers import Followers
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.solvers import solver_for
from pyomo_lpcc.pieces.subproblem import SubproblemResult, Unbounded
from pyomo_lpcc.problem import LPCC, Indices, Vector, count_choices
from pyomo_lpcc.ranges import Piece, Ranges
from pyomo_lpcc.reductions.split import Selection
from pyomo_lpcc.result import Finish, Stage
from pyomo_lpcc.search.accounts import Accounts
from pyomo_lpcc.search.budget import Budget
from pyomo_lpcc.search.curves import Curves, TrackedCurve
from pyomo_lpcc.search.pool import Candidate, Certificate, Pool
from pyomo_lpcc.search.settings import LIMITS


@dataclass(frozen=True)
class Relaxation:
    """The outcome of solving a part with its pairs and its integrality dropped."""

    # The bound that it proves: inf if it is infeasible, and -inf if it proves none.
    bound: float
    # Its optimum, if that is known.
    solution: SubproblemResult | None = None
    # If it is unbounded: for each pair, the multiple of its product that curves add to the cost.
    guide: Vector | None = None
    # If it is infeasible: constraints that cannot hold together.
    conflict: Conflict | None = None


class TightenedRelaxation(NamedTuple):
    """Tighter limits and cuts, which hold at every feasible point with a value below ``cutoff``."""

    ranges: Ranges
    cutoff: float


class Ray(NamedTuple):
    """A feasible point, and a direction from it along which the objective falls without limit."""

    point: Vector
    direction: Vector


@dataclass(frozen=True)
class CurveRecord:
    """The curves that the search has tracked on one part, and the schedule that did best."""

    tracked: tuple[TrackedCurve, ...] = ()
    best_value: float = np.inf
    best_schedule: Schedule | None = None


class Part:
    """Holds one part's problem and what is known about it.

    Moves read the attributes freely, and change them only through the methods.

    Attributes
    ----------
    where : Selection
        The places of this part's columns, rows and pairs in the whole scaled problem.
    judge : Judge
        Checks points and bounds, and holds the part's scaled problem.
    curves : Curves
        Tracks homotopy curves on this part alone.
    followers : Followers or None
        Solves the followers at a given decision. Only a problem that is one part has it.
    equality_multipliers : array of shape (2, k)
        Columns that are multipliers of a follower's equalities, above the rows of those.
    weights : array
        The weight of each pair's product in a penalty.
    pool : Pool
        The best feasible points.
    bound : float
        No feasible point has a lower value. It is inf once the part is proved infeasible.
    bound_source : str or None
        The outside solver that gave the bound, or None if we have checked it ourselves.
    is_lenient : bool
        Whether points may use the feasibility tolerance, because there is no exact one.
    all_pieces_tried : bool
        Whether the tree has no open node left.
    remark : str
        A sentence for the result's message, such as why an outside solver failed.
    accounts : Accounts
        The scheduler's record of the work that each move has done here.
    """

    def __init__(
        self,
        where: Selection,
        judge: Judge,
        budget: Budget,
        curves: Curves,
        followers: Followers | None,
        equality_multipliers: Indices,
    ) -> None:
        """Set up one independent part of the scaled problem, with no point and no bound yet.

        ``where`` has its columns, rows and pairs in the whole problem. ``judge`` holds its own
        problem and checks points and bounds. ``curves`` tracks homotopy curves on it. ``followers``
        solves a bilevel model's lower level, or is None. ``equality_multipliers`` has shape (2, k):
        the columns that are multipliers of followers' equalities, above the rows of those.
        """
        self.where = where
        self.judge = judge
        self.budget = budget
        self.node_limits = budget.node_limits(judge.problem)
        self.curves = curves
        self.followers = followers
        self.equality_multipliers = equality_multipliers
        # The weight of each pair's product in a penalty.
        self.weights = np.ones(judge.problem.pairs)
        self._solver_class = solver_for(judge.problem)

        self.pool = Pool()
        self.bound = -np.inf
        # The outside solver that gave the bound, if any.
        self.bound_source: str | None = None
        self.relaxation: Relaxation | None = None
        self.tightened: TightenedRelaxation | None = None
        self.ray: Ray | None = None
        self.curve_record = CurveRecord()
        # Whether points may use the feasibility tolerance, because there is no exact one.
        self.is_lenient = False
        self.all_pieces_tried = False
        # A sentence for the result's message.
        self.remark = ""
        self.accounts = Accounts()

    # The problem

    @property
    def problem(self) -> LPCC:
        """Return the part's scaled problem."""
        return self.judge.problem

    @property
    def ranges(self) -> Ranges:
        """Return the problem as limits on activities, in which a piece is a choice of limits."""
        return self.judge.ranges

    @property
    def gap(self) -> Gap:
        """Return the rule that says when a bound is close enough to a value."""
        return self.judge.gap

    @property
    def choices(self) -> int:
        """Return the number of pairs and integer variables."""
        return count_choices(self.problem)

    @property
    def is_convex(self) -> bool:
        """Return whether the objective is convex, so that each piece is solved globally."""
        return not self._solver_class.local

    @property
    def is_plain_mip(self) -> bool:
        """Return whether this is a mixed-integer linear program with no pairs."""
        return self.choices > 0 and not self.problem.pairs and self.problem.hessian is None

    def piece_solver(self, clock: Clock) -> PieceLP:
        """Return a new solver for this part's pieces, which stops when ``clock`` says so."""
        return self._solver_class(self.judge, clock, self.is_lenient)

    def followers_piece(self, z: Vector, clock: Clock) -> Piece | None:
        """Return the piece of the followers' best response to the decision in ``z``, if any."""
        if self.followers is None:
            return None
        response = self.followers.respond(z, clock)
        return None if response is None else response.piece

    # What is known

    @property
    def incumbent(self) -> SubproblemResult:
        """Return the best point. The pool must not be empty."""
        return self.pool.candidates[0].point

    @property
    def newest_best(self) -> SubproblemResult:
        """Return the newest point that ties with the incumbent, or else the incumbent.

        Moves that go on from this point can cross a plateau.
        """
        if len(self.pool) > 1:
            second = self.pool.candidates[1].point
            if self.gap.just_below(second.value) <= self.value:
                return second
        return self.incumbent

    @property
    def other_points(self) -> list[SubproblemResult]:
        """Return the points of the pool after the incumbent."""
        return [candidate.point for candidate in self.pool.candidates[1:]]

    @property
    def value(self) -> float:
        """Return the objective at the incumbent, or inf if there is no point."""
        return self.incumbent.value if self.pool else np.inf

    @property
    def relaxed_solution(self) -> SubproblemResult | None:
        """Return the optimum of the relaxation, if it is known."""
        return None if self.relaxation is None else self.relaxation.solution

    @property
    def guide(self) -> Vector | None:
        """Return the multiples of the products that keep curves bounded, if they need any."""
        return None if self.relaxation is None else self.relaxation.guide

    @property
    def is_settled(self) -> bool:
        """Return whether the incumbent is proved optimal, or the part infeasible or unbounded."""
        return self.ray is not None or self.bound >= self.gap.below(self.value)

    # What moves report

    def offer(
        self, point: SubproblemResult, stage: Stage, finish: Finish, path: Path | None = None
    ) -> None:
        """Add the solution of a piece to the pool, with the stage and the step that found it."""
        certificate = Certificate()
        if point.strong:
            certificate = Certificate("strong", is_minimum=self.is_convex)
        self.keep(Candidate(point, stage, finish, certificate, path))

    def keep(self, candidate: Candidate) -> None:
        """Add a candidate to the pool."""
        self.pool.add(candidate, self.gap)

    def raise_bound(self, bound: float, is_marginal: bool = False) -> None:
        """Take a bound that we have checked, if it is better or closes the gap by itself.

        ``is_marginal`` says that some piece was infeasible only by less than the feasibility
        tolerance. An infinite bound then proves nothing, and the part becomes lenient instead.
        Lenient means that its points may use that tolerance from now on.
        """
        if bound == np.inf and is_marginal:
            self.allow_tolerance()
        elif bound > self.bound or bound >= self.gap.below(self.value):
            self.bound = bound
            self.bound_source = None

    def raise_bound_from(self, source: str | None, bound: float) -> None:
        """Take a bound if it is better, and record the outside solver that it rests on, if any."""
        if bound > self.bound:
            self.bound = bound
            self.bound_source = source

    def allow_tolerance(self) -> None:
        """Let points use the feasibility tolerance from now on."""
        self.is_lenient = True

    def note_relaxation(self, relaxation: Relaxation) -> None:
        """Record the outcome of the relaxation, and take its bound."""
        self.relaxation = relaxation
        self.raise_bound_from(None, relaxation.bound)

    def note_tightened(self, tightened: TightenedRelaxation) -> None:
        """Record a tighter relaxation, whose bounds on the sides can serve as proved M's."""
        self.tightened = tightened

    def note_all_pieces_tried(self) -> None:
        """Record that the tree has no open node left."""
        self.all_pieces_tried = True

    def note_curve(self, tracked: TrackedCurve) -> None:
        """Record a curve of the search for the result, unless there are many already."""
        kept = (*self.curve_record.tracked, tracked)[: LIMITS.curves_kept]
        self.curve_record = replace(self.curve_record, tracked=kept)

    def note_schedule(self, schedule: Schedule, value: float) -> None:
        """Record the value that a curve with this schedule led to, if no curve has done as well."""
        if value < self.gap.below(self.curve_record.best_value):
            self.curve_record = replace(self.curve_record, best_value=value, best_schedule=schedule)

    def note_remark(self, remark: str) -> None:
        """Set the sentence that this part adds to the result's message."""
        self.remark = remark

    def use_weights(self, weights: Vector) -> None:
        """Weigh the pairs' products in penalties as the curves do."""
        self.weights = weights

    @contextmanager
    def catching_rays(self) -> Iterator[None]:
        """Leave the block, and record the ray, if a piece in it proves to be unbounded."""
        try:
            yield
        except Unbounded as proof:
            self.ray = Ray(*proof.args)

    # Working elsewhere

    def copy(self) -> Part:
        """Return a copy whose points and bounds can change without changing this part's."""
        other = copy.copy(self)
        other.pool = self.pool.copy()
        return other

    def light_copy(self) -> Part:
        """Return a copy for one turn, without the curves and cuts that would be slow to send."""
        other = self.copy()
        other.tightened = None
        other.curve_record = replace(self.curve_record, tracked=())
        return other

    def absorb(self, other: Part) -> None:
        """Merge in the points, bound, ray and curves that were found on a copy of this part."""
        for candidate in other.pool.candidates:
            self.keep(candidate)
        self.raise_bound_from(other.bound_source, other.bound)
        if self.ray is None:
            self.ray = other.ray
        if not self.remark:
            self.remark = other.remark
        if other.is_lenient:
            self.allow_tolerance()
        record = other.curve_record
        for tracked in record.tracked:
            self.note_curve(tracked)
        if record.best_schedule is not None:
            self.note_schedule(record.best_schedule, record.best_value)
