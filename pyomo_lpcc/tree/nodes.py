"""Visit one node of a tree: bound it, look for a point in it, and close it or branch.

``NodeSolver.visit`` takes these steps, and stops as soon as the node's bound reaches the cutoff:

1. Make the choices that the nogoods and the rows force.
2. With a convex quadratic objective, bound the node by penalties, which may save its solve.
3. Solve the node's relaxation, in which the free pairs need only be nonnegative.
4. If the solution meets every pair and integer, solve its piece exactly to get a point.
5. Rule out the choices whose reduced costs or penalties are too high.
6. Branch.

Every bound comes from multipliers that the judge has checked. ``choices.py`` explains choices and
ways.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_lpcc.clock import add_work, work_so_far
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import FREE, ZERO, Box, Piece, piece_of
from pyomo_lpcc.tree.branching import Brancher, Candidates
from pyomo_lpcc.tree.choices import Choices, Node
from pyomo_lpcc.tree.nogoods import TreeNogoods
from pyomo_lpcc.tree.penalties import Penalties, cost_of_penalties
from pyomo_lpcc.tree.propagation import Propagation
from pyomo_lpcc.tree.reduced_costs import fix_integers, fix_pairs
from pyomo_lpcc.tree.settings import BRANCHING


class NodeSolver:
    """Visit the nodes of one tree, and keep what is learnt from one node to the next.

    Attributes
    ----------
    lp
        Solves the nodes' relaxations. It may hold cuts and tightened bounds.
    exact_lp
        Solves complete pieces of the problem itself, so that no reported multiplier rests on a cut.
    incumbent_value, cutoff, cutoff_for
        The best value known, the value that a point must beat to matter, and the function that
        turns the first into the second.
    least_closed_bound
        The least bound of all that has been closed or ruled out so far.
    least_nogood_bound
        The least bound of the nodes that gave a nogood. It may be below the incumbent's value.
    """

    def __init__(
        self,
        lp: PieceLP,
        root: Piece,
        box: Box,
        cutoff_for: Callable[[float], float],
        thorough: bool,
    ) -> None:
        """Prepare for the tree below ``root`` and ``box``, with no incumbent yet.

        ``thorough`` turns on strong branching, propagation and penalties. A penalty is a
        closed-form lower bound on how much a branch raises a convex quadratic objective.
        """
        self.lp = lp
        # ``lp`` may later gain cuts. This one never does, so its multipliers can be reported.
        self.exact_lp = lp
        # Turns the incumbent's value into the cutoff, which a point must beat to matter.
        self.cutoff_for = cutoff_for
        self.incumbent_value = np.inf
        self.cutoff = np.inf
        # The least bound of all closed nodes, and of those that gave a nogood (a set of sides that
        # cannot all be zero at a better point).
        self.least_closed_bound = np.inf
        self.least_nogood_bound = np.inf

        ranges = lp.ranges
        self._ranges = ranges
        self._choices = Choices(ranges)
        self._free_pairs_at_root = np.count_nonzero(root == FREE)
        self._brancher = Brancher(self._choices, len(root) + len(ranges.integer), thorough)
        self._nogoods = TreeNogoods(ranges, root, box, lp.judge.leeway)
        self._propagation = Propagation(ranges) if thorough else None

        # Penalties are set up only once the solves have cost as much as that will.
        self._penalties: Penalties | None = None
        self._work_until_penalties = np.inf
        is_convex_qp = lp.problem.hessian is not None and not lp.local
        if thorough and is_convex_qp:
            self._work_until_penalties = cost_of_penalties(ranges)

    def visit(self, node: Node) -> tuple[SubproblemResult | None, list[Node]]:
        """Process a node, and return a better point (or None) and the nodes that replace it.

        The list is empty if the node is closed. It has one node if some choices were ruled out and
        the narrower node should be visited again. Otherwise it has two children, with the more
        promising one first.
        """
        if node.bound >= self.cutoff:
            self._close(node.bound)
            return None, []
        if self._penalties is None and self._work_until_penalties < 0:
            self._penalties = Penalties(self._ranges)
        self._brancher.earn_probes()

        narrowed = self._with_forced_choices(node)
        if narrowed is None:
            return None, []
        node = narrowed

        ancestor = node.solved_ancestor
        if self._penalties is None or ancestor is None:
            return self._use_solution(node, self._solve(node))

        made = self._choices.made_in(node.piece, node.box)
        proved_rise, penalties = self._penalties.at(ancestor.z, made)
        successors = self._without_solving(node, ancestor, proved_rise, penalties)
        if successors is not None:
            return None, successors
        result = self._solve(node)
        if proved_rise > self._least_rise(node.bound) and result.status == "optimal":
            self._penalties.observe(proved_rise, result.bound - ancestor.bound)
        return self._use_solution(node, result)

    def _with_forced_choices(self, node: Node) -> Node | None:
        """Return the node with the further choices that the nogoods and the rows force on it.

        Return None if they show that the node holds no better point. A nogood is a set of pinned
        sides known to hold no better point.
        """
        add_work(2e5)
        narrowed = self._nogoods.propagate(node.piece, node.box)
        # While there is no incumbent, a point that misses a row by the feasibility tolerance is
        # still wanted. Only the LP's proof of infeasibility allows for such points.
        has_incumbent = self.incumbent_value < np.inf
        if narrowed is not None and self._propagation is not None and has_incumbent:
            narrowed = self._propagation.propagate(*narrowed)
        if narrowed is None:
            return None
        piece, box = narrowed
        if piece is node.piece and box is node.box:
            return node
        if self.lp.problem.hessian is None:
            return replace(node, piece=piece, box=box)
        # A QP's rise would now be mostly due to the forced choices, so it gives no observation.
        return replace(node, piece=piece, box=box, distance=0.0)

    def _without_solving(
        self, node: Node, ancestor: SubproblemResult, proved_rise: float, penalties: Vector
    ) -> list[Node] | None:
        """Try to close the node, or to branch on it, by its penalties alone.

        ``proved_rise`` is the least by which the node's value exceeds its solved ancestor's, and
        ``penalties`` is the further rise for each way of each choice. Return the nodes that
        replace this one (none if it is closed), or None if it has to be solved after all.

        A penalty is a closed-form lower bound on how much a branch raises a convex quadratic
        objective.
        """
        bound = ancestor.bound + proved_rise
        if bound >= self.cutoff:
            self._close(bound)
            return []
        if node.needs_solve:
            return None
        largest_penalty = (penalties * self._choices.open_in(node)).max()
        if largest_penalty > self._least_rise(bound):
            node = replace(node, bound=max(node.bound, bound))
            return self._successors(node, ancestor, bound, penalties, np.zeros(penalties.shape))
        return None

    def _solve(self, node: Node) -> SubproblemResult:
        """Solve the node's relaxation, and learn a pseudo-cost and perhaps a nogood from it.

        The pseudo-cost is the bound's rise for each unit of distance that the branching cut off. A
        nogood is a set of pinned sides known to hold no better point. The solve's work is counted
        towards the moment at which penalties are set up.
        """
        work_before = work_so_far()
        result = self.lp.solve(node.piece, node.box, self.incumbent_value)
        if node.distance > ZERO**2:
            value = result.value
            if self.lp.problem.hessian is None:
                # The simplex method stops at the cutoff, whereas a QP is solved to the end.
                value = min(value, self.cutoff)
            rise_per_unit = (value - node.bound) / node.distance
            self._brancher.pseudo_costs.observe(node.way, node.choice, rise_per_unit)
        if result.bound >= self.cutoff:
            self._learn_nogood(result)
        self._work_until_penalties -= work_so_far() - work_before
        return result

    def _learn_nogood(self, result: SubproblemResult) -> None:
        """Store the choices on which a result's proof rests, given that it reaches the cutoff.

        They form a nogood: any later node that makes them all can be closed without a solve.
        """
        if self.lp.local and result.status != "infeasible":
            # With a nonconvex objective, any pinned side may be what made the piece convex.
            return
        if self._nogoods.learn(result, self.lp.ranges):
            self.least_nogood_bound = min(self.least_nogood_bound, result.bound)

    def _use_solution(
        self, node: Node, result: SubproblemResult
    ) -> tuple[SubproblemResult | None, list[Node]]:
        """Close the node or branch on it, given the solution of its relaxation.

        Return a better point (or None) and the nodes that replace this one, as ``visit`` does.
        ``lp.local`` means that the objective is nonconvex, so that a solution may be only
        stationary.
        """
        bound = max(node.bound, result.bound)
        if bound >= self.cutoff:
            self._close(bound)
            return None, []
        if self._ranges.is_complete(node.piece, node.box):
            return self._close_leaf(node, result, bound), []
        if self.lp.local and self._is_unpromising(result):
            self._close(bound)
            return None, []

        node = Node(node.piece, node.box, bound, parent_basis=self.lp.here())
        distances = self._choices.distances(node, result)
        better_point = None
        meets_every_choice = len(result.z) > 0 and distances.min(axis=0).max() <= ZERO
        if meets_every_choice:
            better_point = self._point_on_nearest_piece(node, result)
            if better_point is not None and self.cutoff_for(better_point.value) <= bound:
                self._close(bound)
                return better_point, []

        penalties = np.zeros(distances.shape)
        gap_is_finite = self.cutoff - result.bound < np.inf
        if len(result.duals) and gap_is_finite and not self.lp.local:
            node = self._fixed_by_reduced_costs(node, result)
            if self._penalties is not None:
                made = self._choices.made_in(result.piece, result.box)
                _, penalties = self._penalties.at(result.z, made)
                node = replace(node, solved_ancestor=result)
        return better_point, self._successors(node, result, result.bound, penalties, distances)

    def _close_leaf(
        self, node: Node, result: SubproblemResult, bound: float
    ) -> SubproblemResult | None:
        """Close a node that has no open choice, and return its point if that beats the incumbent.

        If the relaxation holds cuts, the piece is first solved again without them.
        """
        if self.exact_lp is not self.lp:
            result = self.exact_lp.solve(node.piece, node.box)
        self._close(max(bound, result.bound))
        if result.value < self.incumbent_value:
            return result
        return None

    def _is_unpromising(self, result: SubproblemResult) -> bool:
        """Say whether to give up on a node of a nonconvex problem, which has no bound to go by.

        A stationary point that does not beat the cutoff is taken as a sign of a poor node, unless
        the tree is small enough to search in full.
        """
        is_large = self._free_pairs_at_root > BRANCHING.most_pairs_to_enumerate
        return bool(is_large and result.value >= self.cutoff)

    def _point_on_nearest_piece(
        self, node: Node, result: SubproblemResult
    ) -> SubproblemResult | None:
        """Solve the complete piece that the result lies on. Return it if it beats the cutoff.

        That piece pins the smaller side of each free pair, and fixes the integers by rounding.
        """
        piece = np.where(node.piece == FREE, piece_of(result.left, result.right), node.piece)
        exact = self.exact_lp.solve(piece, self._ranges.box_at(result.z))
        if max(exact.value, exact.bound) < self.cutoff:
            return exact
        return None

    def _fixed_by_reduced_costs(self, node: Node, result: SubproblemResult) -> Node:
        """Return the node without the choices whose reduced cost alone reaches the cutoff.

        The bound on what is left out is recorded as closed.
        """
        ranges = self.lp.ranges
        fixed_pairs = fix_pairs(ranges, node.piece, result, self.cutoff)
        if fixed_pairs is not None:
            piece, excluded_bound = fixed_pairs
            self._close(excluded_bound)
            node = replace(node, piece=piece)
        if len(ranges.integer):
            bounds = self._choices.integer_bounds(node.box)
            fixed_integers = fix_integers(ranges, bounds, result, self.cutoff)
            if fixed_integers is not None:
                box, excluded_bound = fixed_integers
                self._close(excluded_bound)
                node = replace(node, box=box)
        return node

    def _successors(
        self,
        node: Node,
        result: SubproblemResult,
        base_bound: float,
        penalties: Vector,
        distances: Vector,
    ) -> list[Node]:
        """Return the node's two children, or one narrower node that should be visited first.

        ``result`` is the solution of the node or of an ancestor. ``penalties`` and ``distances``
        have the shape (2, choices). A choice is ruled out if ``base_bound`` plus its penalty
        reaches the cutoff. A penalty is a closed-form lower bound on how much a branch raises a
        convex quadratic objective.
        """
        is_open = self._choices.open_in(node)
        if node.solved_ancestor is not None:
            too_costly = (base_bound + penalties >= self.cutoff) & is_open
            if too_costly.any():
                self._close(base_bound + penalties[too_costly].min())
                narrower = self._choices.excluding(node, too_costly)
                return [replace(narrower, needs_solve=False)]
        if not is_open.any():
            return [node]
        # Reduced-cost fixing may have made a choice that the solution does not meet.
        made = self._choices.made_in(node.piece, node.box)
        if (distances * made).max() > ZERO:
            return [node]
        return self._branch(node, result, is_open, distances, penalties)

    def _branch(
        self,
        node: Node,
        result: SubproblemResult,
        is_open: Mask,
        distances: Vector,
        penalties: Vector,
    ) -> list[Node]:
        """Estimate how much each way of each choice raises the bound, and branch on the best.

        The estimate comes from the penalty where there is one, and otherwise from the pseudo-cost.
        Return the two children, with the more promising one first. A penalty is a closed-form lower
        bound on how much a branch raises a convex quadratic objective.
        """
        overlaps = distances.min(axis=0)
        if self.lp.problem.hessian is not None:
            # A quadratic objective rises with the square of the distance.
            distances = distances**2
        rises = self._brancher.pseudo_costs.expected_rises(distances)
        if self._penalties is not None and node.solved_ancestor is not None:
            has_penalty = self._penalties.has_penalty
            rises = np.where(has_penalty, self._penalties.rise_ratio * penalties, rises)
        else:
            has_penalty = np.zeros(distances.shape, bool)
        candidates = Candidates(
            node,
            result,
            distances,
            rises,
            penalties,
            has_penalty,
            least_rise=self._least_rise(node.bound),
            cutoff=self.cutoff,
        )
        return self._brancher.branch(candidates, candidates.scores(overlaps, is_open), self._probe)

    def _probe(self, child: Node) -> float:
        """Solve a child for strong branching, and return its bound (infinite if it is excluded)."""
        narrowed = self._with_forced_choices(child)
        if narrowed is None:
            return np.inf
        return self._solve(narrowed).bound

    def _least_rise(self, bound: float) -> float:
        """Return the smallest rise of this bound that matters: a small share of its gap.

        The gap is the distance from the bound to the cutoff. If it is infinite, return zero.
        """
        gap = self.cutoff - bound
        if gap < np.inf:
            return BRANCHING.least_rise_share * gap
        return 0.0

    def _close(self, bound: float) -> None:
        """Record that some points, whose values are at least ``bound``, will not be searched."""
        self.least_closed_bound = min(self.least_closed_bound, bound)
