"""Pick the pair or integer that a node branches on, and make its two children.

The *rise* of a child is how far its bound lies above its parent's. The choice with the greatest
product of its two rises is taken. A rise is estimated in one of three ways:

- by the *pseudo-cost*: the mean rise for each unit of distance in earlier branchings on the choice;
- by *strong branching*: solving the child, while the pseudo-cost has too few observations;
- by the *penalty* of ``penalties.py``, if the objective is convex and quadratic.

``choices.py`` explains choices and ways.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import ZERO
from pyomo_lpcc.tree.choices import Choices, Node
from pyomo_lpcc.tree.settings import BRANCHING, PENALTIES


class PseudoCosts:
    """Keep, for each way of each choice, the mean rise of the bound for a unit of distance."""

    def __init__(self, choices: int) -> None:
        """Start with no observations for that many choices.

        A choice is a pair or an integer. For each of its two branches (the rows), the arrays sum
        and count the observed rises of the bound per unit of distance.
        """
        self._totals = np.zeros((2, choices))
        self._counts = np.zeros((2, choices))
        # The same over all choices. A tiny first observation keeps the mean defined.
        self._overall_total = np.full((2, 1), BRANCHING.initial_pseudo_cost)
        self._overall_count = np.ones((2, 1))

    def observe(self, way: int, choice: int, rise_per_unit: float) -> None:
        """Record one observation. A negative one counts as zero, and an infinite one is ignored.

        A choice is a pair or an integer. Way 0 pins its left side or takes its lower branch, and
        way 1 the other. ``rise_per_unit`` is how far that branch raised the bound, over how far the
        parent's point was from meeting it.
        """
        if not abs(rise_per_unit) < np.inf:
            return
        rise_per_unit = max(rise_per_unit, 0.0)
        self._totals[way, choice] += rise_per_unit
        self._counts[way, choice] += 1
        self._overall_total[way] += rise_per_unit
        self._overall_count[way] += 1

    def expected_rises(self, distances: Vector) -> Vector:
        """Return each distance times its pseudo-cost. The arrays have the shape (2, choices).

        Every choice starts with one made-up observation, which is a share of the mean over all
        choices, so that a choice that was never branched on has an estimate too. A choice is a pair
        or an integer, with a row for each of its two branches. A pseudo-cost is the mean rise of
        the bound for a unit of distance.
        """
        prior = BRANCHING.prior_weight * self._overall_total / self._overall_count
        return distances * (self._totals + prior) / (self._counts + 1)

    def is_reliable(self, choice: int) -> bool:
        """Say whether both ways of the choice have enough observations to be trusted.

        A choice is a pair or an integer. Way 0 pins its left side or takes its lower branch, and
        way 1 the other.
        """
        observations = min(self._counts[0, choice], self._counts[1, choice])
        return observations >= BRANCHING.reliable_observations


@dataclass
class Candidates:
    """Hold what is known about branching one node on each of its choices.

    The arrays have the shape (2, choices), with a row for each way.
    """

    node: Node
    # The solution of the node, or of its nearest solved ancestor.
    result: SubproblemResult
    # How far that solution is from meeting each way (squared, for a QP).
    distances: Vector
    # The expected rise of the bound. Strong branching overwrites it with the true rise.
    rises: Vector
    # A proved lower bound on the rise, and where one is available.
    penalties: Vector
    has_penalty: Mask
    # A rise that is too small to matter.
    least_rise: float
    # A child whose bound reaches this value is closed.
    cutoff: float

    def scores(self, overlaps: Vector, is_open: Mask) -> Vector:
        """Return a score for each choice. The choice with the highest is best to branch on.

        ``overlaps`` is the smaller of each choice's two distances. A violated choice scores the
        product of its two rises. Any other open choice scores about -1, so it is taken only if
        none is violated. A choice that is not open scores minus infinity.

        A choice is a pair or an integer, and its rises are the expected gains in its two children's
        bounds.
        """
        # A variable with no curvature costs nothing to move, so it may meet its pair by chance.
        # The penalty then shows that the choice still matters.
        is_violated = (overlaps > ZERO) | (self.penalties.max(axis=0) > self.least_rise)
        products = (self.rises[0] + self.least_rise) * (self.rises[1] + self.least_rise)
        scores = np.where(is_violated, products, overlaps - 1)
        scores[~is_open] = -np.inf
        return scores


class Brancher:
    """Choose what to branch on, and keep the pseudo-costs and the budget for strong branching."""

    def __init__(self, choices: Choices, count: int, strong_branching: bool) -> None:
        """Prepare for ``count`` choices. Without ``strong_branching`` no child is solved early.

        A choice is a pair or an integer to branch on.
        """
        self.pseudo_costs = PseudoCosts(count)
        self._choices = choices
        # The budget for trial solves of children. Minus infinity can never be topped up.
        self._probes_left = 0.0 if strong_branching else -np.inf

    def earn_probes(self) -> None:
        """Add one visited node's allowance to the number of LPs that strong branching may solve."""
        self._probes_left += BRANCHING.probes_per_node

    def branch(
        self, candidates: Candidates, scores: Vector, probe: Callable[[Node], float]
    ) -> list[Node]:
        """Return the two children of the best choice, with the one to visit first in front.

        The best choice is the one with the highest score, unless the budget allows strong branching
        to look closer. ``probe`` solves a child and returns its bound. A choice is a pair or an
        integer. One with a penalty, a closed-form bound on its children, needs no probing.
        """
        best = int(np.argmax(scores))
        # The least rise is zero while the gap is infinite.
        gap_is_finite = candidates.least_rise > 0
        if gap_is_finite and self._probes_left > 0 and not candidates.has_penalty[:, best].any():
            return self._branch_strongly(candidates, scores, probe)
        bound = candidates.node.bound
        return self._ordered_children(candidates, best, [bound, bound])

    def _branch_strongly(
        self, candidates: Candidates, scores: Vector, probe: Callable[[Node], float]
    ) -> list[Node]:
        """Solve the children of the highest-scoring choices, and return the best two children.

        Children are not solved for a choice whose pseudo-costs are reliable. The search stops when
        several choices in a row are no better, or as soon as one child reaches the cutoff.
        ``probe`` solves a child and returns its bound. A choice is a pair or an integer, and a way
        one of its two branches. Each child that is solved takes one from the budget
        ``_probes_left``.
        """
        node = candidates.node
        rises = candidates.rises
        best = int(np.argmax(scores))
        best_bounds = [node.bound, node.bound]
        best_score = -1.0
        tried_since_best = 0
        violated_choices = np.argsort(-scores)[: np.count_nonzero(scores > 0)]
        for choice in violated_choices.tolist():
            bounds = [node.bound, node.bound]
            if not self.pseudo_costs.is_reliable(choice):
                for way in (0, 1):
                    self._probes_left -= 1
                    child = self._child(candidates, choice, way, node.bound)
                    bounds[way] = max(node.bound, probe(child))
                    rises[way, choice] = bounds[way] - node.bound
                    if bounds[way] >= candidates.cutoff:
                        survivor = self._child(candidates, choice, 1 - way, bounds[1 - way])
                        return [survivor, self._child(candidates, choice, way, bounds[way])]
            least_rise = candidates.least_rise
            score = (rises[0, choice] + least_rise) * (rises[1, choice] + least_rise)
            tried_since_best += 1
            if score > best_score:
                best = choice
                best_bounds = bounds
                best_score = score
                tried_since_best = 0
            if tried_since_best == BRANCHING.lookahead:
                break
        return self._ordered_children(candidates, best, best_bounds)

    def _ordered_children(
        self, candidates: Candidates, choice: int, bounds: list[float]
    ) -> list[Node]:
        """Return the two children of a choice, with the one of smaller expected rise first.

        ``bounds`` holds the children's bounds, by way. The first child carries the parent's basis.
        A choice is a pair or an integer. Way 0 pins its left side or takes its lower branch, and
        way 1 the other.
        """
        way = 1 if candidates.rises[1, choice] < candidates.rises[0, choice] else 0
        first = self._child(candidates, choice, way, bounds[way])
        second = self._child(candidates, choice, 1 - way, bounds[1 - way])
        return [replace(first, parent_basis=candidates.node.parent_basis), second]

    def _child(self, candidates: Candidates, choice: int, way: int, bound: float) -> Node:
        """Return the child that makes this choice in this way, with ``bound`` as its bound.

        A choice is a pair or an integer. Way 0 pins its left side or takes its lower branch, and
        way 1 the other.
        """
        parent = candidates.node
        piece = parent.piece
        box = parent.box
        if choice < len(piece):
            piece = piece.copy()
            piece[choice] = way
        else:
            integer = choice - len(piece)
            split = self._choices.split_points(candidates.result, box)[integer]
            box = self._choices.integer_bounds(box).copy()
            if way == 0:
                box[1, integer] = split
            else:
                box[0, integer] = split + 1

        # If strong branching has raised the bound, it has also observed the pseudo-cost already.
        distance = candidates.distances[way, choice] if bound == parent.bound else 0.0

        penalty = candidates.penalties[way, choice]
        rise_worth_a_solve = PENALTIES.ratio_worth_a_solve * penalty + candidates.least_rise
        solve_may_gain = candidates.rises[way, choice] > rise_worth_a_solve
        needs_solve = solve_may_gain or not candidates.has_penalty[:, choice].any()
        return Node(
            piece,
            box,
            bound,
            choice=choice,
            way=way,
            distance=distance,
            solved_ancestor=parent.solved_ancestor,
            needs_solve=needs_solve,
        )
