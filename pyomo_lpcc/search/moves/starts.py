"""The curves outside the search. Each is tracked on the whole problem, and finished in each part.

The log calls such a curve a start. The first has the usual schedule, and the others random ones.
With ``polish='none'`` there are no parts, and the endpoints themselves are the answer.
"""

from __future__ import annotations

import itertools
import math
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from pyomo_lpcc.clock import Clock, work_so_far
from pyomo_lpcc.homotopy.tailored import Schedule
from pyomo_lpcc.judge import is_feasible
from pyomo_lpcc.pieces.finish import finish_from
from pyomo_lpcc.pieces.followers import Response
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import Piece
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Stage
from pyomo_lpcc.search.curves import Curves, Start, TrackedCurve
from pyomo_lpcc.search.move import Move, Rounds, Turn
from pyomo_lpcc.search.moves.restart import random_start
from pyomo_lpcc.search.parallel import Outcome
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import CURVES, SCHEDULING
from pyomo_lpcc.search.state import SearchState


@dataclass
class _Tracking:
    """What tracking one curve has given. ``tracked`` is None if the clock has stopped it."""

    tracked: TrackedCurve | None = None
    work: int = 0
    unpenalised_point: list[Vector] = field(default_factory=list)


class _WholeCurves(Move):
    """Tracks numbered curves of the whole problem, with one round for each to finish it."""

    stage: Stage
    tracks_curves = True
    keeps_state = True

    def __init__(self) -> None:
        """Begin with no curve."""
        # The curve of the current round, its endpoint in the scaled problem, and a function that
        # returns the followers' response to that endpoint.
        self._tracking = _Tracking()
        self._endpoint = np.empty(0)
        self._followers_response = _no_response
        self._finishing_work = 0
        # The value that the current curve has led to, in each part where it has led to a point.
        self._values: dict[Part, float] = {}

    @property
    def timed_as(self) -> str:
        """Return "pieces", since the turns only finish. The rounds are timed as "tracking"."""
        return "pieces"

    def is_ready(self, part: Part) -> bool:
        """Return True: every part that is still open finishes from the endpoint."""
        return True

    def run(self, turn: Turn) -> None:
        """Solve the piece nearest to the endpoint, and add the point reached to the pool.

        If that piece is infeasible, the piece of the followers' response is tried, and then a
        repair. Descent follows. The turn's work and the point's value are recorded for ``rounds``.
        """
        assert self._tracking.tracked is not None
        part = turn.part

        def followers_piece() -> Piece | None:
            """Return this part's share of the piece that the followers' response names."""
            response = self._followers_response()
            return None if response is None else response.piece[part.where.pairs]

        z = self._endpoint[part.where.columns]
        repair_work = CURVES.repair_factor * max(self._tracking.work, SCHEDULING.least_turn)
        last = None
        try:
            for step in finish_from(turn.solver, z, part.weights, followers_piece, repair_work):
                last = step
        finally:
            self._finishing_work += turn.work_used
            if last is not None:
                point, finish = last
                self._values[part] = point.value
                part.offer(point, self.stage, finish, self._tracking.tracked.path)
                if self.stage == "first curve":
                    part.note_schedule(Schedule(), point.value)

    def _rounds_for(self, search: SearchState, count: float) -> Rounds:
        """Track curves until there have been ``count`` in all, or no part is left open.

        It yields once for each curve, so that the scheduler lets the parts solve its piece.
        """
        numbers = range(len(search.tracked), math.ceil(count))
        if not numbers or search.warm_start_suffices or _is_all_settled(search):
            return
        search.plan_curves()
        job = _TrackingJob(
            search.curves, search.clock.fork(), search.guess, _guide(search), search.has_point
        )
        with closing(search.workers.outcomes(job.run, numbers, "start")) as outcomes:
            for _, outcome in outcomes:
                outcome.report_to(search.clock)
                if outcome.value.tracked is not None:
                    yield from self._finishing_round(search, outcome.value)
                if _is_all_settled(search):
                    return

    def _finishing_round(self, search: SearchState, tracking: _Tracking) -> Rounds:
        """Record a tracked curve, and yield so that the parts can solve its endpoint's piece.

        Nothing is yielded if the endpoint is not finite.
        """
        assert tracking.tracked is not None
        curve = tracking.tracked.curve
        search.note_curve(tracking.tracked)
        search.log.line(f"start {len(search.tracked)}: {curve.ending} after {curve.steps} steps")
        self._tracking = tracking
        self._endpoint = endpoint = search.curves.scaled_endpoint(curve)
        followers = search.followers
        if followers is not None:
            self._followers_response = cache(lambda: followers.respond(endpoint, search.clock))
        if not np.isfinite(endpoint).all():
            return
        self._values = {}
        yield
        # A gain has its own line, but a user also wants to see whether later curves agree.
        values = [self._values.get(part, np.inf) for part in search.parts]
        if len(search.tracked) > 1 and values and sum(values) < np.inf:
            value = search.log.objective(search.reduced.objective_from_scaled(sum(values)))
            search.log.line(f"start {len(search.tracked)}: its piece gives {value}")


class FirstCurve(_WholeCurves):
    """Tracks the first curve, from the user's guess if there is one."""

    name = "first curve"
    stage = "first curve"

    def rounds(self, search: SearchState) -> Rounds:
        """Track the curve and have it finished, and then record its work as the search's unit."""
        yield from self._rounds_for(search, 1)
        # A slow finish says little about the cost of later curves, so it counts only so far.
        work = self._tracking.work + min(self._finishing_work, self._tracking.work)
        search.note_first_curve(work, self._tracking.unpenalised_point)


class FurtherCurves(_WholeCurves):
    """Tracks the other curves that come before the search, and more while there is no point."""

    name = "restart"
    stage = "more starts"

    def rounds(self, search: SearchState) -> Rounds:
        """Track the curves of the budget side by side, and any further ones one at a time."""
        budget = search.budget
        yield from self._rounds_for(search, budget.opening_curves)
        for count in range(len(search.tracked), math.ceil(budget.curves_without_point)):
            if not _has_answer(search):
                yield from self._rounds_for(search, count + 1)


class RemainingCurves(FurtherCurves):
    """Tracks the curves that the budget still asks for after the search."""

    def rounds(self, search: SearchState) -> Rounds:
        """Track curves until there have been as many as the budget says."""
        yield from self._rounds_for(search, search.budget.closing_curves)


@dataclass(frozen=True)
class _TrackingJob:
    """All that is needed to track the curve of any number, here or in another process."""

    curves: Curves
    clock: Clock
    guess: Vector | None
    guide: Vector
    has_point: bool

    def run(self, number: int, log: Log) -> Outcome[_Tracking]:
        """Track the curve of that number, counted from 0, and show its progress in the log."""
        clock = self.clock.fork()
        steps = itertools.count()
        problem = self.curves.paired

        def show(t: float, presolved_z: Vector, is_fold: bool) -> None:
            """Write a row for this step to the log, if one is due."""
            step = next(steps)
            if log.wants_curve_row(number, t):
                z = self.curves.chain.restore(presolved_z)
                overlap = abs(np.minimum(*problem.sides(z))).max(initial=0.0)
                log.curve_row(number, step, t, problem.objective(z), overlap)

        tracking = _Tracking()
        outcome = Outcome(tracking, clock.seconds)
        start = replace(self._start(number), guide=self.guide)
        unpenalised_point = tracking.unpenalised_point if number == 0 else None
        work_before = work_so_far()
        with outcome.catching_stops(), clock.stage("tracking"):
            tracking.tracked = self.curves.track(start, clock, show, unpenalised_point)
        tracking.work = work_so_far() - work_before
        return outcome

    def _start(self, number: int) -> Start:
        """Return the start of the curve of that number, which depends only on it and on the seed.

        The search settles a problem with few pairs anyway. So there two curves in three wander,
        which is to say that they end near a random origin, to list other local minima.
        """
        options = self.curves.options
        rng = np.random.default_rng([options.seed, number])
        if number == 0:
            return Start(rng, guess=self.guess, is_first=True)
        start = random_start(rng, self.has_point)
        has_few_pairs = self.curves.chain.problem.pairs <= CURVES.most_pairs_for_wandering
        if options.jumping and has_few_pairs and number % 3 != 1:
            return Start(rng, CURVES.wandering_schedule)
        return start


def _no_response() -> Response | None:
    """Return None, which is the response of a problem that has no followers."""
    return None


def _is_all_settled(search: SearchState) -> bool:
    """Return whether the problem has parts, and none of them needs any more work."""
    return bool(search.parts) and not search.open_parts()


def _guide(search: SearchState) -> Vector:
    """Return the open parts' guides as one array, with zeros for the parts that need none."""
    guide = np.zeros(search.reduced.scaled.problem.pairs)
    for index in search.open_parts():
        part = search.parts[index]
        if part.guide is not None:
            guide[part.where.pairs] = part.guide
    return guide


def _has_answer(search: SearchState) -> bool:
    """Return whether there is a point, or with ``polish='none'`` an endpoint worth reporting.

    With no LP to judge it, an endpoint will do if it is feasible, if its curve got to its end, or
    if the user has prescribed that curve.
    """
    options = search.options
    if options.polish != "none":
        return search.has_point
    if options.watson_start is not None:
        return True
    for curve, _ in search.tracked:
        has_arrived = curve.ending in ("reached", "multipliers diverge")
        if has_arrived or is_feasible(
            search.reduced.paired, curve.z, options.feasibility_tolerance
        ):
            return True
    return False
