"""Branch and bound over all pieces, a turn at a time, on a relaxation that it tightens as it goes.

The method is in the package ``tree``. This move keeps the tree between turns, and divides its work
between branching and tightening the bounds on the sides.
"""

from __future__ import annotations

import copy
from contextlib import closing
from functools import partial

import numpy as np

from pyomo_lpcc.clock import Clock, add_work
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.solvers import solver_for
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.parallel import Outcome, Workers
from pyomo_lpcc.search.part import Part, TightenedRelaxation
from pyomo_lpcc.search.settings import PROOF, SCHEDULING
from pyomo_lpcc.tree.bound_tightening import BoundTightening
from pyomo_lpcc.tree.branch_and_bound import Tree


class BranchAndBound(Move):
    """Raises the bound, and finds points, by branching on pairs and integers."""

    name = "tree"
    share = 2.0
    keeps_state = True

    def __init__(self) -> None:
        """Begin with no tree and no bound tightening, and with no counted work spent on either."""
        self.tree: Tree | None = None
        self.tightening: BoundTightening | None = None
        self.branching_work = 0.0
        self.tightening_work = 0.0

    def is_ready(self, part: Part) -> bool:
        """Return whether nodes are left, and the search can afford to reach a leaf."""
        if part.all_pieces_tried:
            return False
        if not part.pool:
            return True
        # A brief search has too few nodes for the tree of any but a small part.
        brief = part.node_limits.brief
        if part.accounts.search_nodes < brief < PROOF.nodes_per_choice * part.choices:
            return False
        affordable = SCHEDULING.horizon * part.accounts.stall_limit * part.budget.effort
        return self._work_of_one_dive(part) <= affordable

    def run(self, turn: Turn) -> None:
        """Tighten the relaxation if that is due, and then branch for the rest of the turn."""
        part = turn.part
        workers = turn.workers
        self._tighten(turn)
        try:
            if workers is not None and self._is_worth_sharing(part, workers):
                self._branch_on_workers(turn, workers)
            else:
                self._branch(turn)
        finally:
            self._report_bound(part)
        if part.is_lenient and not turn.solver.lenient:
            # No piece is feasible, but one nearly is. A new tree looks for that one.
            turn.solver.lenient = True
            self.tree = None
            self.run(turn)

    def _work_of_one_dive(self, part: Part) -> float:
        """Estimate the work from root to leaf, with a node for each overlapping pair."""
        if self.tree is None or part.relaxed_solution is None:
            return 0.0
        broken = np.count_nonzero(part.relaxed_solution.overlapping)
        return float(broken * self.branching_work / max(self.tree.visits, 1))

    def _branch(self, turn: Turn) -> None:
        """Visit nodes until the turn ends, and add the better points among them to the pool.

        Nodes are solved on the tightened relaxation, if there is one. A point is solved again by
        the turn's own solver, on the exact problem. A solver is *marginal* once it has called a
        node infeasible by less than the feasibility tolerance.
        """
        part = turn.part
        exact = turn.solver
        work_before = turn.work_used
        relaxed = self._solver_for_nodes(turn)
        if part.pool:
            relaxed.start_near(part.incumbent.piece, part.incumbent.box, part.incumbent.z)
        if self.tree is None:
            self.tree = Tree(
                exact,
                exact.relaxed,
                box=None,
                value=part.value,
                below=part.gap.below,
                thorough=True,
            )
        tree = self.tree
        relaxed.marginal = tree.marginal
        tree.resume(relaxed, exact, part.gap.below)
        tree.update_incumbent(part.value)
        try:
            for found in tree.search(0 if part.is_settled else turn.nodes_left):
                turn.descend_and_offer(found)
                tree.update_incumbent(part.value)
                if not turn.may_go_on():
                    break
        finally:
            if relaxed is not exact:
                turn.count_nodes(relaxed.solves)
            self.branching_work += turn.work_used - work_before
            tree.marginal = relaxed.marginal or exact.marginal
            tree.pause()

    def _solver_for_nodes(self, turn: Turn) -> PieceLP:
        """Return a solver for the tightened relaxation, or the turn's own if there is none."""
        if self.tightening is None:
            return turn.solver
        judge = self.tightening.judge
        judge.gap = turn.part.gap
        return solver_for(turn.part.problem)(judge, turn.clock)

    def _report_bound(self, part: Part) -> None:
        """Give the tree's bound to the part, but no more than a tightened relaxation's cutoff."""
        if self.tree is not None:
            cutoff = np.inf if self.tightening is None else self.tightening.cutoff
            was_lenient = part.is_lenient
            part.raise_bound(min(self.tree.lower_bound, cutoff), self.tree.marginal)
            must_begin_again = part.is_lenient and not was_lenient
            if self.tree.finished and not must_begin_again:
                part.note_all_pieces_tried()

    def _tighten(self, turn: Turn) -> None:
        """Tighten the bounds on the pairs' sides, if tightening is behind its share of the work.

        The new bounds hold only for points below a cutoff near the incumbent's value. The part is
        given them and their bound on the objective, and the tree restarts if that beats its own.
        """
        part = turn.part
        if not (part.pool and part.is_convex and part.problem.pairs) or part.is_lenient:
            return
        cutoff = (part.value + part.gap.below(part.value)) / 2
        if part.gap.parts > 1:
            # A better point in another part may narrow the gap allowed, and a cutoff cannot rise.
            cutoff = part.value
        allowed = self._work_due_to_tightening(part)
        if allowed < PROOF.least_tightening_turn * turn.work:
            return
        work_before = turn.work_used
        if self.tightening is None:
            self.tightening = BoundTightening(
                part.judge, part.equality_multipliers, part.relaxed_solution
            )
        elif not self.tightening.is_due(cutoff):
            return
        tightening = self.tightening
        judge_before = tightening.judge
        allowed = min(allowed, PROOF.most_tightening_turn * turn.work)
        try:
            tightening.tighten(cutoff, turn.clock, lambda: turn.work_used - work_before < allowed)
        finally:
            self.tightening_work += turn.work_used - work_before
            part.note_tightened(TightenedRelaxation(tightening.judge.ranges, tightening.cutoff))
        part.raise_bound(min(tightening.bound, tightening.cutoff))
        has_new_relaxation = tightening.judge is not judge_before
        if (
            self.tree is not None
            and has_new_relaxation
            and tightening.bound > self.tree.lower_bound
        ):
            self.tree.restart()

    def _work_due_to_tightening(self, part: Part) -> float:
        """Return how far tightening is behind its share of the work, which grows if it pays."""
        has_paid = self.tightening is not None and self.tightening.has_paid
        share = PROOF.untried_tightening_share
        if has_paid or part.bound == -np.inf:
            share = PROOF.paying_tightening_share
        return share * self.branching_work - self.tightening_work

    def _is_worth_sharing(self, part: Part, workers: Workers) -> bool:
        """Return whether there are workers, and the tree is worth the time to start them."""
        if not workers.exist or self.tree is None or not part.pool or part.is_settled:
            return False
        return self.branching_work > PROOF.work_before_sharing

    def _branch_on_workers(self, turn: Turn, workers: Workers) -> None:
        """Deal the open nodes out among the workers for a long turn, and unite them again."""
        assert self.tree is not None
        part = turn.part
        trees = self.tree.divided(workers.count)
        shares = []
        for tree in trees:
            # A thread that is abandoned goes on changing its tree, so it gets a copy.
            move = copy.copy(self)
            move.tree = copy.deepcopy(tree)
            shares.append(_Share(move, part.light_copy()))
        job = partial(_branch_on_share, turn.clock.fork(), PROOF.shared_turn_factor * turn.work)
        try:
            with closing(workers.outcomes(job, shares, "subtree")) as outcomes:
                for index, outcome in outcomes:
                    share = outcome.value
                    assert share.move.tree is not None
                    trees[index] = share.move.tree
                    part.absorb(share.part)
                    turn.count_nodes(share.nodes)
                    add_work(share.work)
                    self.branching_work += share.work
                    outcome.report_to(turn.clock)
        finally:
            self.tree.unite(trees)


class _Share:
    """Some of a tree's open nodes for one worker, and the nodes and work used on them."""

    def __init__(self, move: BranchAndBound, part: Part) -> None:
        """Take a copy of the move with some of the open nodes, and a copy of the part for it."""
        self.move = move
        self.part = part
        self.nodes = 0
        self.work = 0


def _branch_on_share(clock: Clock, work: float, share: _Share, log: Log) -> Outcome[_Share]:
    """Branch on a share of the open nodes for that much work, as a worker's job."""
    turn = Turn(share.part, clock.fork(), log, work)
    outcome = Outcome(share, {})
    with outcome.catching_stops(), share.part.catching_rays():
        share.move._branch(turn)
    share.nodes = turn.solver.solves + turn.other_nodes
    share.work = turn.work_used
    return outcome
