"""The moves for a nonlinear problem, in the order in which they run."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from pyomo_lpcc.nonlinear.descent import Descent
from pyomo_lpcc.nonlinear.ipopt import Iterate, Mode
from pyomo_lpcc.nonlinear.settings import SEARCH
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.result import Stage
from pyomo_lpcc.search.move import Move, Rounds, Turn
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.state import SearchState


class _NonlinearMove(Move):
    """A move that takes its points to local minima with the shared ``Descent``."""

    keeps_state = True

    def __init__(self, descent: Descent) -> None:
        """Take the descent that all the moves of this solve share."""
        self._descent = descent
        self._program = descent.program

    @property
    def timed_as(self) -> None:
        """Return None, since the steps within a turn record their own times."""
        return None

    def is_ready(self, part: Part) -> bool:
        """Return True: ``rounds`` alone says when these moves run."""
        return True

    def run(self, turn: Turn) -> None:
        """Do the move's work, with no warnings where a term is undefined."""
        with np.errstate(all="ignore"):
            self._work(turn)

    @abstractmethod
    def _work(self, turn: Turn) -> None:
        """Do the work of one turn."""


class InitialValues(_NonlinearMove):
    """Keeps the model's values as the answer, if they are feasible and there is no objective."""

    name = "warm start"

    def _work(self, turn: Turn) -> None:
        """Offer the model's values, unless there is an objective to improve."""
        if not self._descent.has_objective:
            self._descent.offer_as_it_is(self._descent.model_values, "warm start")


class WarmStart(_NonlinearMove):
    """Descends from the user's warm start, or else from the answers to similar problems."""

    name = "warm start"

    def rounds(self, search: SearchState) -> Rounds:
        """Yield once for each starting point, after storing its values for ``_work`` to use.

        The points are the user's warm start, or else the answers to similar problems. If the user's
        has led to a stationary point and the options ask for no more, the search is told to skip
        its curves.
        """
        given = search.reduced.solver_input
        points = given.hints if given.guess is None else (given.guess,)
        for z in points:
            self._values = z[self._program.variables]
            yield
        may_suffice = given.guess is not None and search.budget.warm_start_may_suffice
        if may_suffice and self._descent.is_best_certified:
            search.note_warm_start_suffices()

    def _work(self, turn: Turn) -> None:
        """Descend from this round's point."""
        self._descent.descend_from(
            Iterate(self._descent.starts.where_defined(self._values)), "warm start"
        )


class IpoptCurves(_NonlinearMove):
    """Lets Ipopt follow a sequence of problems that enforce complementarity more and more.

    Every other curve raises a penalty on the sum of the pairs' products. The rest lower a limit on
    each product, which is Scholtes's relaxation. The first two begin at the model's values, and
    later ones ever further from them.
    """

    name: Stage = "first curve"
    tracks_curves = True

    def rounds(self, search: SearchState) -> Rounds:
        """Yield once for each curve that is wanted, and log the best objective after each.

        At each yield the scheduler runs ``_work``, which reads the curve's number and the stage's
        name that are set here.
        """
        for number in itertools.count():
            if search.warm_start_suffices or not self._is_wanted(search, number):
                return
            self._number = number
            self.name = "first curve" if number == 0 else "more starts"
            yield
            best = "no point"
            if search.has_point:
                value = search.reduced.objective_from_scaled(search.value)
                best = f"best {search.log.objective(value)}"
            search.log.line(f"start {number + 1}: {best}")

    def _is_wanted(self, search: SearchState, number: int) -> bool:
        """Return whether to track the curve of that number, counted from 0.

        One more than usual follows a point that has no certificate or may be a saddle, and several
        more while there is no point. The usual number is ``budget.opening_curves``. With no
        objective, any feasible point is enough.
        """
        budget = search.budget
        pool = search.parts[0].pool
        if not pool:
            return number < budget.curves_without_point
        if not self._descent.has_objective:
            return False
        is_minimum = pool.candidates[0].certificate.is_minimum
        if is_minimum or (self._descent.is_best_certified and budget.curves_are_fixed):
            return number < budget.opening_curves
        return number < budget.opening_curves + 1

    def _work(self, turn: Turn) -> None:
        """Solve one sequence of relaxations with Ipopt, and descend from it to a feasible point.

        Curves 0 and 1 start at the model's values, and later ones at random points ever further
        off. Even curves penalise the pairs' products, and odd ones limit them. The sequence ends at
        its first point near which a feasible piece is found, whose solution goes to the pool.
        """
        starts = self._descent.starts
        x = self._descent.first_start
        if self._number >= 2:
            distance = SEARCH.start_spread * min(self._number - 1, SEARCH.most_spreads)
            x = starts.where_defined(starts.near(x, distance))
        for point in self._nearly_complementary_points(turn, x, uses_penalty=self._number % 2 == 0):
            if self._descent.descend_from(point, self.name):
                return

    def _nearly_complementary_points(
        self, turn: Turn, x: Vector, uses_penalty: bool
    ) -> Iterator[Iterate]:
        """Solve ever tighter relaxations from ``x``, and yield the nearly complementary solutions.

        With ``uses_penalty`` each level is a higher penalty on the pairs' products, and else a
        lower limit on each product. Each solve starts from the last usable answer. A point is
        yielded if every pair has a side near zero, if the limit is tiny, or if it is the last.
        ``turn`` supplies the clock and the log.
        """
        has_pairs = self._program.problem.pairs > 0
        if not has_pairs or (uses_penalty and not self._descent.has_objective):
            # There is nothing to weigh the products against, so one accurate solve does it all.
            yield self._solve_level(turn, "whole", Iterate(x), level=1.0, uses_penalty=uses_penalty)
            return
        point = Iterate(x)
        levels = SEARCH.penalties if uses_penalty else SEARCH.product_limits
        for level in levels:
            mode: Mode = "cold" if point.duals is None else "warm"
            new = self._solve_level(turn, mode, point, level, uses_penalty)
            overlap = self._overlap(new)
            # A slight penalty may leave the objective unbounded, and then the start is kept.
            if new.has_converged or (not uses_penalty and np.isfinite(overlap)):
                point = new
            is_complementary = new.has_converged and overlap <= SEARCH.parted_overlap
            is_limit_tight = not uses_penalty and level <= SEARCH.parted_overlap
            if is_complementary or is_limit_tight or level == levels[-1]:
                yield new

    def _solve_level(
        self, turn: Turn, mode: Mode, start: Iterate, level: float, uses_penalty: bool
    ) -> Iterate:
        """Run Ipopt once on the problem with complementarity relaxed, and log and return its point.

        ``level`` is the penalty on the pairs' products if ``uses_penalty``, and else the upper
        limit on each. ``mode`` chooses Ipopt's accuracy and warm start. If the time has run out,
        the point is added to the pool if it is feasible, and the clock then raises.
        """
        program = self._program
        clock = turn.clock
        limits = program.limits(program.ranges.relaxed)
        with clock.stage("tracking"):
            if uses_penalty:
                point = program.solve(mode, start, limits, penalty=level)
            else:
                point = program.solve(mode, start, limits, product_limit=level)
        kind = "penalty" if uses_penalty else "limit"
        ending = "" if point.has_converged else ", not converged"
        turn.log.line(
            f"{kind} {level:g}: {point.iterations} iterations, "
            f"complementarity {self._overlap(point):.1e}{ending}"
        )
        if clock.remaining() <= 0:
            self._descent.offer_as_it_is(point.x, self.name)
        clock.check()
        return point

    def _overlap(self, point: Iterate) -> float:
        """Return the largest of the pairs' smaller sides: zero at a complementary point."""
        return float(self._program.sides(point.x).min(axis=0).max(initial=0.0))


class FeasibleStart(_NonlinearMove):
    """Falls back on the start itself, if it is feasible and Ipopt could make nothing of it."""

    name = "warm start"

    def is_ready(self, part: Part) -> bool:
        """Return whether there is still no point."""
        return not part.pool

    def _work(self, turn: Turn) -> None:
        """Offer the first start as it is."""
        self._descent.offer_as_it_is(self._descent.first_start, "warm start")


class Jumps(_NonlinearMove):
    """Goes to the piece that the tangents at the incumbent favour further off, while that gains."""

    name = "search"

    def rounds(self, search: SearchState) -> Rounds:
        """Yield to ask for a jump to another piece, while the last has lowered the objective.

        There is none without pairs or a point, if a warm start was enough, or with ``starts=1`` or
        ``search_nodes=0``.
        """
        budget = search.budget
        part = search.parts[0]
        if search.warm_start_suffices or budget.is_brief or budget.search_nodes == 0:
            return
        value_before = np.inf
        while part.problem.pairs and part.pool:
            if part.value >= value_before - self._descent.noise(part.value):
                return
            value_before = part.value
            yield

    def _work(self, turn: Turn) -> None:
        """Linearise at the incumbent, and descend on the best piece in a wide radius, if new."""
        x = turn.part.incumbent.z[self._program.variables]
        piece = self._descent.piece_within(x, SEARCH.jump_radius)
        if piece is not None and piece.tobytes() not in self._descent.tried_pieces:
            self._descent.descend(Iterate(x), piece, stage="search", finish="ipopt")
