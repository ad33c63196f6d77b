"""The search over pieces: for a first point, for a better one, and for a proof."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.pieces.finish import settle
from pyomo_lpcc.pieces.neighbourhoods import neighbourhood
from pyomo_lpcc.pieces.tree import PseudoCosts, Tree
from pyomo_lpcc.pipeline.findings import Progress
from pyomo_lpcc.pipeline.part import Part
from pyomo_lpcc.ranges import Box, Piece

NEIGHBOURHOOD_PAIRS, NEIGHBOURHOOD_NODES = 16, 60
# When the median curve ends this share of the relaxation's gap above the best point,
# better points are likely to have been missed, and the whole tree gets a long budget.
SCATTER = 0.04


def search(part: Part, clock: Clock, progress: Progress) -> None:
    Search(part, clock, progress).run()


class Search:
    def __init__(self, part: Part, clock: Clock, progress: Progress) -> None:
        self.part, self.lp, self.progress = part, part.lp(clock), progress
        self.costs = PseudoCosts(part.problem.pairs + len(part.problem.integer))

    def run(self) -> None:
        part, lp, budgets = self.part, self.lp, self.part.budgets
        nodes, pairs = budgets.improve, part.problem.pairs
        if not part.candidates:
            self.whole(budgets.rescue, first_only=True)
        if part.settled or not part.candidates or not nodes:
            return
        lp.start_near(part.best.piece, part.best.box, part.best.z)
        if pairs > 2 * nodes and pairs > NEIGHBOURHOOD_PAIRS:
            # A single dive through the whole tree would use up the budget.
            self._search_nearby(nodes)
            return
        last = lp.solves + nodes
        self._search_nearby(nodes // 2)
        tree = self._tree(lp.relaxed, None)
        self._grow_whole(tree, last - lp.solves)
        if self._curves_are_poor_guides():
            self._grow_whole(tree, budgets.persevere)

    def whole(self, nodes: int, first_only: bool = False) -> None:
        """Search every piece. If none is feasible but one nearly is, search again for that."""
        self._grow_whole(self._tree(self.lp.relaxed, None), nodes, first_only)
        if self.part.lenient and not self.lp.lenient:
            self.lp.lenient, self.lp.marginal = True, False
            self.whole(nodes, first_only)

    def _curves_are_poor_guides(self) -> bool:
        part = self.part
        if part.relaxation is None or part.relaxation == -np.inf or not part.curve_values:
            return True
        scatter = np.median(part.curve_values) - part.value
        return bool(scatter > SCATTER * (part.value - part.relaxation))

    def _tree(self, root: Piece, box: Box) -> Tree:
        return Tree(self.lp, root, box, self.part.value, self.part.judge.gap.below, self.costs)

    def _search_nearby(self, nodes: int) -> None:
        """Search small trees around the best point, of a size that can just be exhausted."""
        part, lp = self.part, self.lp
        last, size, turn = lp.solves + nodes, NEIGHBOURHOOD_PAIRS, 0
        rng = np.random.default_rng(part.seed)
        while lp.solves < last and not part.settled and size < lp.problem.pairs:
            best, *rivals = (candidate.vertex for candidate in part.candidates)
            root = neighbourhood(lp.ranges, best, rivals, part.hesitation, size, turn, rng)
            tree = self._tree(root, best.box)
            self._grow(tree, min(NEIGHBOURHOOD_NODES, last - lp.solves))
            size, turn = int(size * 1.3) if tree.finished else max(8, int(size / 1.3)), turn + 1

    def _grow_whole(self, tree: Tree, nodes: int, first_only: bool = False) -> None:
        try:
            self._grow(tree, nodes, first_only)
        finally:
            self.part.raise_bound(tree.floor, self.lp.marginal)

    def _grow(self, tree: Tree, nodes: int, first_only: bool = False) -> None:
        part, lp = self.part, self.lp
        counted, began = part.nodes, lp.solves
        curve = part.candidates[0].curve if part.candidates else None
        for found in tree.search(0 if part.settled else nodes):
            part.nodes = counted + lp.solves - began
            if found is None:
                self.progress.working(f"search: {part.nodes} nodes")
                continue
            for vertex, finish in settle(lp, found, "piece LP"):
                part.offer(vertex, "search", finish, curve)
            tree.improve(part.value)
            self.progress.found("search", part.value)
            if first_only or part.settled:
                return
