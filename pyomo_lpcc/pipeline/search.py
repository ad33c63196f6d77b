"""The search over pieces: for a first point, for a better one, and for a proof."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.pieces.crossing import Crossing, solved_at
from pyomo_lpcc.pieces.finish import settle
from pyomo_lpcc.pieces.penalty import PenaltyWalk
from pyomo_lpcc.pieces.swaps import Swaps
from pyomo_lpcc.pieces.tree import PseudoCosts, Tree
from pyomo_lpcc.pieces.vertex import Vertex
from pyomo_lpcc.pieces.windows import COLUMNS, Windows
from pyomo_lpcc.pipeline.budgets import FEW_PAIRS, UNLIMITED
from pyomo_lpcc.pipeline.findings import Progress
from pyomo_lpcc.pipeline.part import Part

# A gain below this share of the objective is not worth more patience.
SLIGHT = 1e-3
# When the curves end, on average, this share of the relaxation's gap above the best point,
# better points are likely to have been missed, and the whole tree gets a long budget.
SCATTER = 0.05
NEAR_BOUND, LEAST_FOR_WINDOWS = 0.05, 5 * COLUMNS
# Where curves are slow, a few walks come before the later ones, in case time runs out.
MANY_PAIRS, EARLY_WALKS = 500, 2
# A tree that has closed about this share of its gap is likely to close the rest.
PROMISING = 0.6
# One that has left more than this share after a quarter of its nodes has stalled.
STALLED = 0.7
WIDE = 0.5  # a gap, as a share of the objective


def probe(part: Part, clock: Clock, progress: Progress) -> None:
    """A brief search, which ends an easy part before it pays for more starts."""
    if part.candidates and part.budgets.probe:
        Search(part, clock, progress).probe()


def may_sweep(part: Part) -> bool:
    is_near = part.value - part.bound <= NEAR_BOUND * abs(part.value) < np.inf
    return is_near and part.budgets.probe > 0 and part.problem.size >= LEAST_FOR_WINDOWS


def sweep(part: Part, clock: Clock, progress: Progress) -> None:
    """Two curves and one pass of windows end a long, loosely knit part that is near its bound."""
    if may_sweep(part):
        Search(part, clock, progress).sweep()


def search(part: Part, clock: Clock, progress: Progress) -> None:
    Search(part, clock, progress).run()


class Search:
    def __init__(self, part: Part, clock: Clock, progress: Progress) -> None:
        self.part, self.lp, self.progress = part, part.lp(clock), progress
        self.costs = PseudoCosts(part.choices)
        self.rng = np.random.default_rng([part.seed, part.nodes])
        self._counted = part.nodes
        self._tree: Tree | None = None

    def probe(self) -> None:
        if self._tree_has_a_chance(self.part.budgets.probe):
            self._start_at_best()
            self._while_promising(self.part.budgets.probe, self.part.budgets.tree)
        elif self.part.problem.pairs >= MANY_PAIRS and not may_sweep(self.part):
            self._start_at_best()
            self._by_walks(EARLY_WALKS)

    def sweep(self) -> None:
        part = self.part
        self._recombine()
        part.content = self._through_windows(np.inf)

    def run(self) -> None:
        part, budgets = self.part, self.part.budgets
        if not part.candidates:
            self.whole(budgets.rescue, first_only=True)
        if part.settled or not part.candidates or not budgets.total or part.content:
            return
        self._recombine()
        if self.lp.local or part.choices > FEW_PAIRS:
            self._by_walks(budgets.walks)
            self._through_windows(budgets.patience)
        if len(part.problem.integer) and part.choices > FEW_PAIRS:
            self._by_swaps()
        if self._tree_has_a_chance(budgets.tree):
            self._by_tree()

    def whole(self, nodes: int, first_only: bool = False) -> None:
        """Search every piece. If none is feasible but one nearly is, search again for that."""
        part, lp = self.part, self.lp
        if self._tree is None:
            self._tree = Tree(lp, lp.relaxed, None, part.value, part.judge.gap.below, self.costs)
        tree = self._tree
        try:
            tree.improve(part.value)
            for found in tree.search(0 if part.settled else nodes):
                self._take(found)
                tree.improve(part.value)
                if found is not None and (first_only or part.settled):
                    break
        finally:
            part.raise_bound(tree.floor, lp.marginal)
        if part.lenient and not lp.lenient:
            lp.lenient, lp.marginal, self._tree = True, False, None
            self.whole(nodes, first_only)

    def _by_tree(self) -> None:
        """A quarter of the budget shows whether the tree deserves the rest, or even more."""
        part, budgets = self.part, self.part.budgets
        self._start_at_best()
        self.whole(min(budgets.tree // 4, self._left()))
        has_integers = len(part.problem.integer) > 0
        may_stop = budgets.walks < UNLIMITED and part.choices > FEW_PAIRS
        is_stalled = not has_integers and STALLED < self._gap_left() < np.inf
        if not (may_stop and (part.curves_agree(SLIGHT) or is_stalled)):
            self.whole(min(budgets.tree - budgets.tree // 4, self._left()))
        if self._curves_are_poor_guides() and not has_integers:
            self.whole(min(budgets.persevere, self._left()))
        elif part.value - part.bound > WIDE * abs(part.value) and self._gap_left() <= PROMISING:
            # Curves can agree on a poor point. A wide gap that closes fast is a sign.
            self.whole(min(budgets.persevere // 4, self._left()))

    def _while_promising(self, nodes: int, most: int) -> None:
        """Grow the tree, and double its budget for as long as its gap closes fast enough."""
        part, spent = self.part, 0
        while nodes > 0 and not part.settled:
            gap = part.value - part.bound
            self.whole(min(nodes, self._left()))
            spent += nodes
            # The first nodes close much of any gap, so they must close more to count.
            share = (1 - PROMISING) if spent == nodes else PROMISING + 0.15
            if not (gap == np.inf or part.value - part.bound <= share * gap):
                return
            nodes = min(spent, most - spent)

    def _recombine(self) -> None:
        self._start_at_best()
        for other in [candidate.vertex for candidate in self.part.candidates[1:]]:
            self._take(self._cross(self.part.best, other))

    def _by_walks(self, most: int) -> None:
        """Walks from the best point, until several in a row have gained next to nothing."""
        part, lp, budgets = self.part, self.lp, self.part.budgets
        walks = PenaltyWalk(lp, part.weights)
        relaxed = lp.solve_penalised(np.zeros(part.problem.size), None)
        # The more curves have ended at the best point, the less likely a better one is nearby.
        patience = round(budgets.patience * max(1 - part.share_of_curves_within(SLIGHT), 0.25))
        failures = 0
        for attempt in range(most):
            if failures >= patience or self._left() <= 0 or part.settled:
                return
            others = [relaxed] * (relaxed.status == "optimal")
            others += [candidate.vertex for candidate in part.candidates[1:]]
            before, best = part.value, part.best
            found = walks.near(best, others, attempt, self.rng, self._left())
            self._take(found)
            if found is not None:
                self._take(self._cross(best, found))
            failures += 1
            if self._is_gain(before, part.value):
                failures, patience = 0, budgets.patience

    def _by_swaps(self) -> None:
        part, budgets = self.part, self.part.budgets
        swaps, nodes = Swaps(self.lp, part.weights, self.rng), min(budgets.swaps, self._left())
        for found in () if part.settled else swaps.search(part.best, nodes, 2 * budgets.patience):
            self._take(found)
            if part.settled:
                return
        self._take(None)

    def _through_windows(self, patience: float) -> bool:
        """Whether the part is large and loosely knit, so that windows have served."""
        part = self.part
        if part.settled or part.problem.size < LEAST_FOR_WINDOWS:
            return False
        windows, z = Windows(self.lp), None
        nodes = min(part.budgets.windows, self._left())
        try:
            for improved in windows.sweep(part.best, nodes, patience, self.rng):
                z = improved
                self.progress.working(f"search: {part.nodes + windows.solves} nodes")
        finally:
            self.lp.solves += windows.solves
            self._take(None)
        if z is not None and part.problem.objective(z) < part.judge.gap.just_below(part.value):
            self._take(solved_at(self.lp, z, part.best))
        return windows.covered

    def _take(self, found: Vertex | None) -> None:
        part, before = self.part, self.part.value
        if found is not None:
            curve = part.candidates[0].curve if part.candidates else None
            for vertex, finish in settle(self.lp, found, "piece LP"):
                part.offer(vertex, "search", finish, curve)
        part.nodes = self._counted + self.lp.solves
        if part.value < before:
            self.progress.found("search", part.value)
        self.progress.working(f"search: {part.nodes} nodes")

    def _tree_has_a_chance(self, nodes: int) -> bool:
        """Not if one dive would use up much of the budget."""
        part = self.part
        return (part.choices if part.overlaps is None else part.overlaps) <= nodes / 2

    def _left(self) -> int:
        return self.part.budgets.total - self.lp.solves

    def _start_at_best(self) -> None:
        best = self.part.best
        self.lp.start_near(best.piece, best.box, best.z)

    def _is_gain(self, before: float, after: float) -> bool:
        return before - after > SLIGHT * max(abs(after), self.part.judge.gap.unit)

    def _gap_left(self) -> float:
        """As a share of the relaxation's."""
        part = self.part
        if part.relaxation is None or not 0 < part.value - part.relaxation < np.inf:
            return np.inf
        return (part.value - part.bound) / (part.value - part.relaxation)

    def _curves_are_poor_guides(self) -> bool:
        part = self.part
        values = [value for value in part.curve_values if value < np.inf]
        if part.relaxation is None or part.relaxation == -np.inf or not values:
            return True
        return bool(np.mean(values) - part.value > SCATTER * (part.value - part.relaxation))

    @cached_property
    def _cross(self) -> Crossing:
        return Crossing(self.lp)
