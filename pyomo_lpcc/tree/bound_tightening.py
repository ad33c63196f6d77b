"""Tighten the relaxation for the points that beat the incumbent, by bounds on sides and by cuts.

This is optimisation-based bound tightening (OBBT). It works in rounds. In each round, every side a
of an undecided pair gets the upper bound

    maximise a   over the relaxation,   with a's partner at zero and the objective <= cutoff.

A round ends by carrying the new bounds through the rows, making the cuts of ``cuts.py`` from them,
and solving the relaxation again. Another round follows if this one has gained enough.

The tighter relaxation is a problem of its own. So nothing that holds only below the cutoff can
reach the multipliers that the user sees.

Sides are numbered with the left ones first, so side s belongs to the pair s mod pairs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock, add_work
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.matrices import combine_rows, stacked
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.solvers import solver_for
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import LPCC, Indices, Mask, Vector, unchecked_copy_with, whole_bounds
from pyomo_lpcc.ranges import LEFT, RIGHT, ZERO, Limits, Piece
from pyomo_lpcc.reductions.settings import TIGHTENING
from pyomo_lpcc.reductions.tightening import tightened
from pyomo_lpcc.tree.cuts import Cuts, duality_gaps, hull_cuts
from pyomo_lpcc.tree.dominance import needless_sides
from pyomo_lpcc.tree.settings import BOUND_TIGHTENING


class _RoundEnd(NamedTuple):
    """Record where a round of tightening ended, so that the next one's gain can be measured."""

    bound: float
    # The number of decided pairs, plus the number of bounded sides while the bound is infinite.
    decided: int
    cutoff: float


class BoundTightening:
    """Build a tighter relaxation that holds every complementary point below the cutoff.

    Attributes
    ----------
    limits
        The tightened limits on the problem's activities (its variables, rows and sides).
    judge
        The judge of the tighter relaxation, from which a tree's LP solver is made.
    cutoff
        The least cutoff that has been given. Nothing here holds for points above it.
    bound
        A lower bound on the points below the cutoff.
    has_paid
        Whether the last round closed enough of the gap, or decided enough pairs.
    """

    def __init__(
        self, judge: Judge, equalities: Indices, relaxed: SubproblemResult | None = None
    ) -> None:
        """Start from the plain relaxation of the judge's problem.

        Each column of ``equalities`` names a multiplier's variable and the follower's equality row
        that it belongs to. ``relaxed`` is the plain relaxation's solution, if that is known.
        """
        self.limits = judge.ranges.limits(judge.ranges.relaxed)
        self.judge = judge
        # Only points below ``cutoff`` matter, and ``bound`` is a lower bound on those.
        self.cutoff = np.inf
        self.bound = -np.inf
        # Whether the last round closed enough of the gap, or decided enough pairs.
        self.has_paid = False

        self._plain_judge = judge
        self._plain_solution = relaxed
        self._plain_bound = -np.inf
        self._ranges = judge.ranges
        self._pairs = judge.problem.pairs
        self._duality_gaps = duality_gaps(judge.scaled, equalities)
        # Each column holds two sides that are the distances of one variable from its two bounds.
        self._opposites = self._ranges.opposites(np.arange(self._pairs), judge.leeway)
        self._cuts = Cuts.none(judge.problem)
        # The latest solution of the relaxation. It is None until the first round has begun.
        self._solution: SubproblemResult | None = None
        # The sides that this round has yet to bound, with the next one last.
        self._waiting_sides: list[int] = []
        # The greatest value that each side has had in this round while its partner was zero.
        self._greatest_seen = np.zeros(0)
        self._last_round = _RoundEnd(bound=-np.inf, decided=0, cutoff=np.inf)

    def is_due(self, cutoff: float) -> bool:
        """Say whether more tightening could gain anything with this cutoff.

        It could if it has never run, if a round is unfinished, or if the cutoff has fallen by a
        good share of the gap since the last round.
        """
        if self._solution is None or self._waiting_sides:
            return True
        last = self._last_round
        return last.cutoff - cutoff > BOUND_TIGHTENING.restart_share * (last.cutoff - last.bound)

    def tighten(self, cutoff: float, clock: Clock, goes_on: Callable[[], bool]) -> None:
        """Run rounds of tightening until they stop paying, or until ``goes_on()`` is false.

        A round that is cut short is taken up again by the next call. A round bounds each side of
        every undecided pair by an LP, over the points whose objective is at most ``cutoff``.
        """
        self.cutoff = min(self.cutoff, cutoff)
        if not self._waiting_sides:
            self._end_round(clock, always_open_another=True)
        while self._waiting_sides and self.bound < self.cutoff and goes_on():
            relaxation = self._relaxation_with(self._cuts_and_cutoff(), drop_hessian=True)
            lp = PieceLP(relaxation, clock)
            z = self._latest_point()
            if z is not None:
                lp.start_near(lp.relaxed, box=None, z=z)
            while self._waiting_sides and goes_on():
                self._bound_side(lp, self._waiting_sides.pop())
            if not self._waiting_sides:
                self._end_round(clock)

    def _bound_side(self, lp: PieceLP, side: int) -> None:
        """Lower one side's upper bound by an LP, both in ``self.limits`` and in ``lp``.

        The LP is skipped if the pair is decided, or if the side has been seen near its bound. A
        pair is decided if one of its sides already has the bound zero.
        """
        _, side_bounds = self._ranges.extremes(self.limits)
        old_bound = side_bounds[side]
        if self._greatest_seen[side] >= BOUND_TIGHTENING.reached_share * old_bound:
            return
        if min(old_bound, side_bounds[self._partner(side)]) <= 0:
            return
        new_bound = self._maximise_side(lp, side)
        if new_bound < min(old_bound, TIGHTENING.largest_side):
            self._cap_sides(np.array([side]), new_bound)
            lp.ranges.narrow(self._limits_with_cuts(lp.problem))

    def _maximise_side(self, lp: PieceLP, side: int) -> float:
        """Return a proved upper bound on the side while its partner is zero.

        The bound is zero if the partner cannot be zero, and infinite if the LP proves nothing. The
        partner is the other side of its pair. Sides are numbered with all left ones first. The LP's
        point also updates ``_greatest_seen``, which lets later sides skip their LPs.
        """
        problem = lp.problem
        pair = side % self._pairs
        if side < self._pairs:
            matrix = problem.left
            offset = problem.left_offset[pair]
        else:
            matrix = problem.right
            offset = problem.right_offset[pair]
        only_this_pair = np.zeros(self._pairs)
        only_this_pair[pair] = 1.0
        cost = -combine_rows(only_this_pair, matrix)

        piece = self._piece_with_partner_pinned(side)
        result = lp.solve(piece, cost=cost)
        if result.status == "infeasible":
            return 0.0
        if result.status != "optimal":
            return np.inf
        self._greatest_seen = np.maximum(self._greatest_seen, _complementary_sides(result))

        # The bound comes from the multipliers, which the judge checks, and not from the point.
        margin = BOUND_TIGHTENING.margin
        good_enough = float(cost @ result.z) - margin
        proof = lp.judge.bound(result.duals, lp.ranges.limits(piece), good_enough, cost, abs(cost))
        greatest = offset - proof.bound
        if greatest <= proof.rounding:
            return 0.0
        return (greatest + proof.rounding + margin) * (1 + margin)

    def _partner(self, side: int) -> int:
        """Return the other side of this side's pair.

        Sides are numbered with all left ones first.
        """
        return (side + self._pairs) % (2 * self._pairs)

    def _piece_with_partner_pinned(self, side: int) -> Piece:
        """Return the piece that pins this side's partner, and what follows from that at once.

        If the partner is a variable's distance from one bound, then its distance from the other
        bound is positive. The side that is paired with that second distance is pinned too.
        """
        pairs = self._pairs
        piece = self._ranges.relaxed.copy()
        positive_sides = self._opposites[::-1][self._opposites == self._partner(side)]
        piece[positive_sides % pairs] = np.where(positive_sides < pairs, RIGHT, LEFT)
        piece[side % pairs] = RIGHT if side < pairs else LEFT
        return piece

    def _cap_sides(self, sides: Indices, bound: float) -> None:
        """Replace ``self.limits`` by limits that keep each of these sides at most ``bound``.

        Sides are numbered with all left ones first. The limits are on the activities: the variables
        and rows.
        """
        ranges = self._ranges
        lower = self.limits[0].copy()
        upper = self.limits[1].copy()
        # A side is slope * (activity - root), so the slope's sign says which limit caps it.
        activity = ranges.activity[sides]
        limit = ranges.root[sides] + bound / ranges.slope[sides]
        is_rising = ranges.slope[sides] > 0
        np.minimum.at(upper, activity[is_rising], limit[is_rising])
        np.maximum.at(lower, activity[~is_rising], limit[~is_rising])
        self.limits = lower, upper

    def _end_round(self, clock: Clock, always_open_another: bool = False) -> None:
        """Propagate the bounds, renew the cuts and the bound, and open another round if it paid.

        It paid if it closed enough of the gap to the cutoff, or decided enough pairs by bounding a
        side at zero. ``self.judge`` becomes that of the tightened relaxation.
        """
        if self._solution is None:
            self._start(clock)
        implied = self._propagate()
        _, side_bounds = self._ranges.extremes(implied)
        self._renew_cuts(implied, side_bounds, clock)

        # Cuts slow every node down, so the tree gets them only if the bound has gained enough.
        paying_share = BOUND_TIGHTENING.paying_share
        if self._has_closed(paying_share, since=self._plain_bound):
            self.judge = self._relaxation_with(self._cuts)
        else:
            self.judge = self._relaxation_with(Cuts.none(self._plain_judge.problem))

        is_undecided = side_bounds.reshape(2, -1).min(axis=0) > 0
        decided = int(np.count_nonzero(~is_undecided))
        if self.bound == -np.inf:
            # While there is no bound, a side that gets one counts as much as a decided pair.
            decided += int(np.count_nonzero(side_bounds < np.inf))
        closed_enough = self._has_closed(paying_share, since=self._last_round.bound)
        decided_enough = decided - self._last_round.decided > paying_share * is_undecided.sum()
        self.has_paid = closed_enough or decided_enough
        self._last_round = _RoundEnd(self.bound, decided, self.cutoff)
        if (always_open_another or self.has_paid) and self.bound < self.cutoff:
            self._open_round(is_undecided)

    def _start(self, clock: Clock) -> None:
        """Pin the multipliers that no point needs, and take the plain relaxation's bound.

        Such a multiplier is a side whose value another side can always take over. The plain
        relaxation is the one with no cuts and no tightening.
        """
        self._cap_sides(needless_sides(self._ranges), bound=0.0)
        if self._plain_solution is None:
            self._solution = self._solve(self._plain_judge, clock)
        else:
            self._solution = self._plain_solution
        self._plain_bound = self._solution.bound
        self.bound = self._solution.bound
        self._last_round = _RoundEnd(self.bound, decided=0, cutoff=self.cutoff)

    def _renew_cuts(self, implied: Limits, side_bounds: Vector, clock: Clock) -> None:
        """Replace the cuts by those that the new bounds give, and raise ``self.bound`` with them.

        ``implied`` holds limits on all activities, and ``side_bounds`` the sides' upper bounds.
        The duality cuts depend on a point, so more of them are added at each new solution of the
        relaxation, for as long as they cut it off and raise the bound.
        """
        problem = self._plain_judge.problem
        hulls = hull_cuts(problem, side_bounds)
        if self._duality_gaps is None:
            self._solve_with(hulls, clock)
            return

        lower = implied[0][: problem.size]
        upper = implied[1][: problem.size]
        cuts = hulls
        for passes_done in range(BOUND_TIGHTENING.most_cutting_passes):
            z = self._latest_point()
            if z is None:
                z = np.zeros(problem.size)
            new_cuts = self._duality_gaps.cuts(lower, upper, z)
            if passes_done > 0:
                new_cuts = new_cuts.violated_at(z, BOUND_TIGHTENING.margin)
                if not len(new_cuts.upper):
                    return
            cuts = cuts.followed_by(new_cuts)
            bound_before = self.bound
            self._solve_with(cuts, clock)
            if self.bound >= self.cutoff:
                return
            has_gained = self._has_closed(BOUND_TIGHTENING.cutting_share, since=bound_before)
            if passes_done > 0 and not has_gained:
                return

    def _solve_with(self, cuts: Cuts, clock: Clock) -> None:
        """Adopt these cuts, solve the relaxation with them, and keep its solution and bound."""
        self._cuts = cuts
        self._solution = self._solve(self._relaxation_with(cuts), clock)
        self.bound = max(self.bound, self._solution.bound)

    def _has_closed(self, share: float, since: float) -> bool:
        """Say whether the bound has risen from ``since`` by this share of the way to the cutoff."""
        return self.bound > since and self.bound - since >= share * (self.cutoff - since)

    def _open_round(self, is_undecided: Mask) -> None:
        """Queue both sides of each undecided pair, so that the most violated pair comes first.

        ``_greatest_seen`` restarts at each side's value in the latest solution, where its partner
        is zero there.
        """
        solution = self._solution
        pairs = self._pairs
        if solution is not None and solution.status == "optimal":
            self._greatest_seen = _complementary_sides(solution)
            violations = np.minimum(solution.left, solution.right)
        else:
            self._greatest_seen = np.zeros(2 * pairs)
            violations = np.zeros(pairs)
        order = np.argsort(-violations, kind="stable")
        order = order[is_undecided[order]]
        left_then_right = np.column_stack([order, order + pairs]).ravel()
        self._waiting_sides = left_then_right[::-1].tolist()

    def _propagate(self) -> Limits:
        """Return all the limits that the rows, the cuts and the cutoff imply, one row at a time.

        A side that turns out to be positive pins its partner, and the propagation is repeated.
        ``self.limits`` takes over only those pins and the integers' bounds, since the LP knows the
        rest from its rows.
        """
        ranges = self._ranges
        integer = ranges.integer
        margin = BOUND_TIGHTENING.margin
        cuts = self._cuts_and_cutoff()
        matrix = stacked(ranges.matrix, cuts.matrix)
        cut_lower = np.full(len(cuts.upper), -np.inf)
        lower, upper = self.limits
        activities = len(lower)
        while True:
            add_work(1e6 + 600 * matrix.nnz)
            lower = np.r_[np.maximum(lower, self.limits[0]), cut_lower]
            upper = np.r_[np.minimum(upper, self.limits[1]), cuts.upper]
            lower, upper = tightened(matrix, (lower, upper))
            lower = lower[:activities]
            upper = upper[:activities]
            if (lower > upper + margin).any():
                # No point is left. The LP will find that too, and give a proof that can be checked.
                return self.limits

            lower[integer], upper[integer] = whole_bounds(lower[integer], upper[integer])
            self.limits = self.limits[0].copy(), self.limits[1].copy()
            self.limits[0][integer] = lower[integer]
            self.limits[1][integer] = upper[integer]

            least_sides, _ = ranges.extremes((lower, upper))
            partner_is_positive = np.roll(least_sides > margin, self._pairs)
            _, side_bounds = ranges.extremes(self.limits)
            to_pin = np.flatnonzero(partner_is_positive & (side_bounds > 0))
            if not len(to_pin):
                return lower, upper
            self._cap_sides(to_pin, bound=0.0)

    def _latest_point(self) -> Vector | None:
        """Return the point at which the relaxation was last solved, or None if there is none."""
        if self._solution is None or not len(self._solution.z):
            return None
        return self._solution.z

    def _cuts_and_cutoff(self) -> Cuts:
        """Return the cuts, and one more row that keeps the objective at most the cutoff.

        A convex quadratic objective is replaced by its tangent at the relaxation's latest point,
        which lies below it.
        """
        problem = self._plain_judge.problem
        z = self._latest_point()
        if z is None or problem.hessian is None:
            z = np.zeros(problem.size)
        gradient = problem.gradient(z)
        limit = self.cutoff - problem.objective(z) + gradient @ z
        return self._cuts.followed_by(Cuts(sp.csr_array(gradient[None]), np.array([limit])))

    def _solve(self, judge: Judge, clock: Clock) -> SubproblemResult:
        """Solve the relaxation of the judge's problem, from the latest solution if there is one."""
        lp = solver_for(judge.problem)(judge, clock)
        if self._solution is not None and self._solution.status == "optimal":
            lp.start_near(lp.relaxed, box=None, z=self._solution.z)
        return lp.solve(lp.relaxed)

    def _relaxation_with(self, cuts: Cuts, drop_hessian: bool = False) -> Judge:
        """Return the judge of a copy of the problem that has these cuts and the tightened limits.

        ``drop_hessian`` leaves out the objective's quadratic part, for LPs that bring their own
        cost.
        """
        plain = self._plain_judge
        count = len(cuts.upper)
        problem = unchecked_copy_with(
            plain.problem,
            hessian=None if drop_hessian else plain.problem.hessian,
            rows=stacked(plain.problem.rows, cuts.matrix),
            row_lower=np.r_[plain.problem.row_lower, np.full(count, -np.inf)],
            row_upper=np.r_[plain.problem.row_upper, cuts.upper],
        )
        add_work(1e6 + 50 * problem.rows.nnz)
        row_scales = np.r_[plain.scaled.row, np.ones(count)]
        scaled = replace(plain.scaled, problem=problem, row=row_scales)
        judge = Judge(scaled, plain.tolerance, plain.gap, plain.cost_terms)
        judge.ranges.narrow(self._limits_with_cuts(problem))
        return judge

    def _limits_with_cuts(self, with_cuts: LPCC) -> Limits:
        """Return ``self.limits`` for a copy of the problem that has cuts after its own rows.

        The activities are the variables, the rows and then the sides, so the cuts' limits are
        inserted between those of the rows and those of the sides.
        """
        plain = self._plain_judge.problem
        own_rows = len(plain.row_lower)
        cut_upper = with_cuts.row_upper[own_rows:]
        places = np.full(len(cut_upper), plain.size + own_rows)
        lower, upper = self.limits
        return np.insert(lower, places, -np.inf), np.insert(upper, places, cut_upper)


def _complementary_sides(result: SubproblemResult) -> Vector:
    """Return each side's value in the result where its partner is zero, and zero elsewhere."""
    sides = np.r_[result.left, result.right]
    partners = np.r_[result.right, result.left]
    return np.where(partners <= ZERO, sides, 0.0)
