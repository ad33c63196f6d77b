"""The state of a search: the parts of the problem, and what they share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lpcc.chain import Chain
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.followers import Followers
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.reductions.reduced import ReducedProblem
from pyomo_lpcc.reductions.split import Selection, restricted, split
from pyomo_lpcc.reductions.weights import weights_by_follower
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.report.progress import History
from pyomo_lpcc.search.budget import budget_for
from pyomo_lpcc.search.curves import Curves, TrackedCurve
from pyomo_lpcc.search.parallel import Workers
from pyomo_lpcc.search.part import Part


class SearchState:
    """Splits a reduced problem into its independent parts, and holds what they share.

    Attributes
    ----------
    reduced : ReducedProblem
        The scaled problem, and the way back to the one that was given.
    parts : list of Part
        The independent parts. There are none with ``polish='none'``, where no piece is solved.
    guess : array or None
        The user's warm start, as a point of the given problem.
    followers : Followers or None
        Solves all the followers at a given decision of the leader.
    curves : Curves
        Tracks curves of the whole problem, which serve all parts at once.
    tracked : list of TrackedCurve
        Those that have been tracked so far.
    unpenalised_point : list of arrays
        The first curve's last point before its penalty came in. It is near the optimum of the
        relaxation, which can be solved from there. The list is empty if there is no such point.
    first_curve_work : int
        The work of the first curve, by which the search measures its own.
    warm_start_suffices : bool
        Whether a warm start has given all that the user asked for, so that no curve is needed.
    """

    def __init__(self, reduced: ReducedProblem, options: Options, clock: Clock, log: Log) -> None:
        """Set the budget, and split the reduced problem into independent parts with no point yet.

        There are no parts with ``polish='none'``, where no piece is solved.
        """
        self.reduced = reduced
        self.options = options
        self.budget = budget_for(options, reduced.solver_input)
        self.clock = clock
        self.log = log
        self.workers = Workers(options, clock, log)

        # The user's warm start, as a point of the given problem, or None.
        self.guess = reduced.given.completed_guess()
        self.followers = self._followers()
        # Curves are sent to other processes, and an executor cannot go with them.
        curve_options = replace(options, executor=None)
        self.curves = Curves(
            reduced.chain, reduced.scaled, reduced.paired, curve_options, self._followers_weights()
        )
        self.parts: list[Part] = []
        if options.polish != "none":
            selections = split(reduced.scaled.problem, self.budget.most_parts)
            cost_error = reduced.scaled_cost_error()
            self.parts = [self._part(where, len(selections), cost_error) for where in selections]

        self.history = History(len(self.parts), reduced.objective_from_scaled, clock.began, log)
        self.tracked: list[TrackedCurve] = []
        # The first curve's last point before its penalty began, if there is one.
        self.unpenalised_point: list[Vector] = []
        self.first_curve_work = 0
        self.factorisation: str | None = None
        self.warm_start_suffices = False
        self._curves_are_planned = False

    @property
    def value(self) -> float:
        """Return the sum of the parts' best values, which is inf while one has no point."""
        return float(sum(part.value for part in self.parts))

    @property
    def bound(self) -> float:
        """Return a lower bound on the whole scaled problem, which is inf if it is infeasible."""
        if any(part.bound == np.inf for part in self.parts):
            return np.inf
        return float(sum(min(part.bound, part.value) for part in self.parts))

    @property
    def has_point(self) -> bool:
        """Return whether every part has a feasible point."""
        return all(part.pool or part.ray for part in self.parts)

    def open_parts(self) -> list[int]:
        """Return the indices of the parts on which more work could change the answer.

        The gap that a part may leave is relative to the whole objective. So this first tells each
        part what the others are now worth.
        """
        if self.bound == np.inf:
            return []
        total = self.value
        for part in self.parts:
            part.judge.beside(total - part.value if total < np.inf else 0.0)
        still_open = [index for index, part in enumerate(self.parts) if not part.is_settled]
        if any(part.ray for part in self.parts):
            # To show that the whole problem is unbounded, any point of the other parts will do.
            return [index for index in still_open if not self.parts[index].pool]
        return still_open

    def plan_curves(self) -> None:
        """Presolve for the curves and choose their linear algebra, unless that has been done.

        It is put off until a curve is needed, since a solve may end without one. Each part also
        gets the curves' weights on the pairs' products, for its own penalties.
        """
        if self._curves_are_planned:
            return
        with self.clock.stage("presolve"):
            self.factorisation = self.curves.choose_factorisation()
            weights = self.curves.usual_weights()
        for part in self.parts:
            part.use_weights(weights[part.where.pairs])
        self._curves_are_planned = True

    def note_curve(self, tracked: TrackedCurve) -> None:
        """Record a curve of the whole problem."""
        self.tracked.append(tracked)

    def note_first_curve(self, work: int, unpenalised_point: list[Vector]) -> None:
        """Record the work of the first curve, and its last point with no penalty."""
        self.first_curve_work = work
        self.unpenalised_point = unpenalised_point

    def note_warm_start_suffices(self) -> None:
        """Record that a warm start has given all that the user asked for."""
        self.warm_start_suffices = True

    def use_clock(self, clock: Clock) -> None:
        """Let all further work stop by this clock."""
        self.clock = clock
        self.workers.clock = clock

    def _followers(self) -> Followers | None:
        """Return a solver for the followers, if there are any with pairs and LPs are allowed."""
        levels = self.reduced.solver_input.levels
        if levels is None or not len(levels.pairs) or self.options.polish == "none":
            return None
        return Followers(self.reduced.scaled, levels)

    def _followers_weights(self) -> Vector | None:
        """Return for each pair what its follower's duality gap is worth to the leader.

        The result is None unless at least half of the pairs belong to followers.
        """
        levels = self.reduced.solver_input.levels
        if levels is None or not 0 < self.reduced.paired.pairs <= 2 * len(levels.pairs):
            return None
        return weights_by_follower(self.reduced.scaled, levels)

    def _part(self, where: Selection, count: int, cost_error: Vector) -> Part:
        """Build the independent part with the columns, rows and pairs in ``where``.

        ``count`` is the number of parts, which share the allowed gap. ``cost_error`` bounds the
        rounding error in each cost of the whole scaled problem. A sole part uses the whole
        problem's curves and followers. One of several gets its own curves, and no solver for
        followers.
        """
        scaled = restricted(self.reduced.scaled, where)
        gap = replace(self.reduced.gap, parts=count)
        tolerance = self.options.feasibility_tolerance
        judge = Judge(scaled, tolerance, gap, cost_error=cost_error[where.columns])
        levels = self.reduced.solver_input.levels
        equalities = np.zeros((2, 0), np.intp)
        if levels is not None:
            equalities = where.local_entries(levels.equalities)
        if count == 1:
            return Part(where, judge, self.budget, self.curves, self.followers, equalities)
        weights = self.curves.followers_weights
        if weights is not None:
            weights = weights[where.pairs]
        problem = scaled.problem
        curves = Curves(Chain(problem), scaled, problem, self.curves.options, weights)
        return Part(where, judge, self.budget, curves, None, equalities)
