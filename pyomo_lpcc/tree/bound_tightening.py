"""A tighter relaxation for the points that beat the incumbent: bounds on sides, and cuts.

It has a problem of its own, so nothing that holds only below the cutoff reaches a multiplier.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock, add_work
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.matrices import combination, stacked
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.solvers import solver_for
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import LPCC, Indices, Mask, Vector, derived, whole_bounds
from pyomo_lpcc.ranges import ZERO, Limits
from pyomo_lpcc.reductions.tightening import LARGEST_SIDE, tightened
from pyomo_lpcc.tree.cuts import Cuts, duality_gaps, hulls
from pyomo_lpcc.tree.dominance import needless_sides

# A round pays if it closes this share of the gap, or decides this share of the open pairs.
PAYS = 0.05
# No LP is spent on a side that has been seen this near to its bound.
NEAR = 0.9
CUTTING_ROUNDS = 8
# A bound on a side gives way by this much, so that the LPs keep some room.
MARGIN = 1e-6


class BoundTightening:
    """``limits`` and ``cuts`` hold at every complementary point whose value is below ``cutoff``."""

    def __init__(
        self, judge: Judge, equalities: Indices, relaxed: SubproblemResult | None = None
    ) -> None:
        """``relaxed`` is the plain relaxation's answer, if that is known."""
        self._relaxed = relaxed
        self._base, self._ranges = judge, judge.ranges
        self._gaps = duality_gaps(judge.scaled, equalities)
        self.limits = self._ranges.limits(self._ranges.relaxed)
        self.cutoff, self.bound, self._plain = np.inf, -np.inf, -np.inf
        self.judge = judge  # of the relaxation for a tree
        self._cuts: Cuts = judge.problem.rows[:0], np.zeros(0)
        self._root: SubproblemResult | None = None
        self._waiting: list[int] = []  # the sides that this round has yet to bound
        self._seen = np.zeros(0)
        self._before = (-np.inf, 0, np.inf)  # the bound, the state and the cutoff, a round ago
        self.has_paid = False
        self._opposites = self._ranges.opposites(np.arange(judge.problem.pairs), judge.leeway)

    def is_due(self, cutoff: float) -> bool:
        """Whether more bounding could gain: a round is open, or the incumbent is far better."""
        bound, _, earlier = self._before
        return (
            self._root is None
            or bool(self._waiting)
            or earlier - cutoff > 2 * PAYS * (earlier - bound)
        )

    def work(self, cutoff: float, clock: Clock, goes_on: Callable[[], bool]) -> None:
        self.cutoff = min(self.cutoff, cutoff)
        if not self._waiting:
            self._end_round(clock, is_due=True)
        while self._waiting and self.bound < self.cutoff and goes_on():
            lp = PieceLP(self._stated(self._with_cutoff(), self.limits, is_linear=True), clock)
            if len(z := self._point()):
                lp.start_near(lp.relaxed, None, z)
            while self._waiting and goes_on():
                self._bound_side(lp, self._waiting.pop())
            if not self._waiting:
                self._end_round(clock)

    def _bound_side(self, lp: PieceLP, side: int) -> None:
        """By the LP that maximises it with its partner at zero."""
        ranges, pairs = lp.ranges, lp.problem.pairs
        most = self._ranges.extremes(self.limits)[1]
        if self._seen[side] >= NEAR * most[side] or min(most[side], most[side - pairs]) <= 0:
            return
        piece, (way, pair) = lp.relaxed.copy(), divmod(side, pairs)
        # A variable on one bound is off the other, whose multiplier is then zero too.
        is_partner = self._opposites == (side + pairs) % (2 * pairs)
        opened = self._opposites[::-1][is_partner]
        piece[opened % pairs] = opened < pairs
        piece[pair] = 1 - way
        cost = -combination(
            1.0 * (np.arange(pairs) == pair), (lp.problem.left, lp.problem.right)[way]
        )
        offset = (lp.problem.left_offset, lp.problem.right_offset)[way][pair]
        vertex, value = lp.solve(piece, cost=cost), np.inf
        if vertex.status == "infeasible":
            value = 0.0
        elif vertex.status == "optimal":
            sides = np.r_[vertex.a, vertex.b]
            self._seen = np.maximum(self._seen, sides * (np.roll(sides, pairs) <= ZERO))
            enough = cost @ vertex.z - MARGIN
            proof = lp.judge.bound(vertex.duals, ranges.limits(piece), enough, cost, abs(cost))
            value = offset - proof.bound
            value = (
                0.0 if value <= proof.rounding else (value + proof.rounding + MARGIN) * (1 + MARGIN)
            )
        if value < min(most[side], LARGEST_SIDE):
            self._cap(np.array([side]), value)
            ranges.narrow(self._padded(self.limits, lp.problem))

    def _cap(self, sides: Indices, value: float) -> None:
        ranges, (lower, upper) = self._ranges, map(np.copy, self.limits)
        limit, rising = ranges.root[sides] + value / ranges.slope[sides], ranges.slope[sides] > 0
        np.minimum.at(upper, ranges.activity[sides[rising]], limit[rising])
        np.maximum.at(lower, ranges.activity[sides[~rising]], limit[~rising])
        self.limits = lower, upper

    def _end_round(self, clock: Clock, is_due: bool = False) -> None:
        """Propagate, cut and solve the relaxation. Open another round if this one has paid."""
        if self._root is None:
            self._cap(needless_sides(self._ranges), 0.0)
            self._root = self._relaxed or self._solve(self._base, clock)
            self._plain = self.bound = self._root.bound
            self._before = self.bound, 0, self.cutoff
        implied, n = self._propagated(), self._base.size
        most = self._ranges.extremes(implied)[1]
        self._cuts = hull = hulls(self._base.problem, most)
        gaps: Cuts = hull[0][:0], hull[1][:0]
        for count in range(CUTTING_ROUNDS):
            if self._gaps is not None:
                z = self._root.z if len(self._root.z) else np.zeros(n)
                matrix, upper = self._gaps.cuts(implied[0][:n], implied[1][:n], z)
                cutting = np.flatnonzero((matrix @ z - upper > MARGIN) | (count == 0))
                gaps = _joined(gaps, (matrix[cutting], upper[cutting]))
            if count and (self._gaps is None or not len(cutting)):
                break
            self._cuts, earlier = _joined(hull, gaps), self.bound
            self._root = self._solve(self._stated(self._cuts, self.limits), clock)
            self.bound = max(self.bound, self._root.bound)
            if self.bound >= self.cutoff or (count and not self._closes(earlier, PAYS / 5)):
                break
        helps = self._closes(self._plain, PAYS)
        self.judge = self._stated(self._cuts if helps else (hull[0][:0], hull[1][:0]), self.limits)
        open_pairs = most.reshape(2, -1).min(axis=0) > 0
        # While there is no bound, each side that gets one counts as much as a decided pair.
        bounded = np.count_nonzero(most < np.inf) if self.bound == -np.inf else 0
        state = np.count_nonzero(~open_pairs) + bounded
        self.has_paid = (
            self._closes(self._before[0], PAYS) or state - self._before[1] > PAYS * open_pairs.sum()
        )
        self._before = self.bound, int(state), self.cutoff
        if (is_due or self.has_paid) and self.bound < self.cutoff:
            self._open_round(open_pairs)

    def _closes(self, earlier: float, share: float) -> bool:
        return self.bound > earlier and self.bound - earlier >= share * (self.cutoff - earlier)

    def _open_round(self, open_pairs: Mask) -> None:
        """The pairs that the relaxation breaches most come first."""
        assert self._root is not None
        root, pairs = self._root, len(open_pairs)
        sides = np.r_[root.a, root.b] if root.status == "optimal" else np.zeros(2 * pairs)
        self._seen = sides * (np.roll(sides, pairs) <= ZERO)
        order = np.argsort(-np.minimum(sides[:pairs], sides[pairs:]), kind="stable")
        order = order[open_pairs[order]]
        self._waiting = np.c_[order, order + pairs].ravel().tolist()[::-1]

    def _propagated(self) -> Limits:
        """All that the rows imply. ``limits`` takes only the pairs and the integers it decides."""
        ranges, (matrix, upper) = self._ranges, self._with_cutoff()
        implied, count, whole = self.limits, len(self.limits[0]), ranges.integer
        matrix = stacked(ranges.matrix, matrix)
        while True:
            add_work(1e6 + 600 * matrix.nnz)
            low = np.maximum(implied[0], self.limits[0])
            high = np.minimum(implied[1], self.limits[1])
            low, high = tightened(
                matrix, (np.r_[low, -np.inf * np.ones(len(upper))], np.r_[high, upper])
            )
            implied = low[:count], high[:count]
            if (implied[0] > implied[1] + MARGIN).any():
                return self.limits  # the LP will say so, with evidence
            implied[0][whole], implied[1][whole] = whole_bounds(low[whole], high[whole])
            self.limits = self.limits[0].copy(), self.limits[1].copy()
            self.limits[0][whole], self.limits[1][whole] = implied[0][whole], implied[1][whole]
            is_open = np.roll(ranges.extremes(implied)[0] > MARGIN, len(ranges.relaxed))
            pinned = np.flatnonzero(is_open & (ranges.extremes(self.limits)[1] > 0))
            if not len(pinned):
                return implied
            self._cap(pinned, 0.0)

    def _point(self) -> Vector:
        return self._root.z if self._root else np.zeros(0)

    def _with_cutoff(self) -> Cuts:
        """The cuts, and the objective's tangent at the relaxation's point."""
        problem, z = self._base.problem, self._point()
        z = z if len(z) and problem.hessian is not None else np.zeros(problem.size)
        gradient = problem.gradient(z)
        room = self.cutoff - problem.objective(z) + gradient @ z
        return _joined(self._cuts, (sp.csr_array(gradient[None]), np.array([room])))

    def _solve(self, judge: Judge, clock: Clock) -> SubproblemResult:
        lp = solver_for(judge.problem)(judge, clock)
        if self._root is not None and self._root.status == "optimal":
            lp.start_near(lp.relaxed, None, self._root.z)
        return lp.solve(lp.relaxed)

    def _stated(self, cuts: Cuts, limits: Limits, is_linear: bool = False) -> Judge:
        base, (matrix, upper) = self._base, cuts
        problem = derived(
            base.problem,
            hessian=None if is_linear else base.problem.hessian,
            rows=stacked(base.problem.rows, matrix),
            row_lower=np.r_[base.problem.row_lower, np.full(len(upper), -np.inf)],
            row_upper=np.r_[base.problem.row_upper, upper],
        )
        add_work(1e6 + 50 * problem.rows.nnz)
        row = np.r_[base.scaled.row, np.ones(len(upper))]
        judge = Judge(
            replace(base.scaled, problem=problem, row=row),
            base.tolerance,
            base.gap,
            base.cost_terms,
        )
        judge.ranges.narrow(self._padded(limits, problem))
        return judge

    def _padded(self, limits: Limits, stated: LPCC) -> Limits:
        """With the cuts' limits in their places."""
        rows = len(self._base.problem.row_lower)
        places = np.full(len(stated.row_upper) - rows, self._base.size + rows)
        upper = np.insert(limits[1], places, stated.row_upper[rows:])
        return np.insert(limits[0], places, -np.inf), upper


def _joined(one: Cuts, other: Cuts) -> Cuts:
    return stacked(one[0], other[0]), np.r_[one[1], other[1]]
