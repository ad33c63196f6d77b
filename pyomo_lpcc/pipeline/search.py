"""The search over pieces: for a first point, for a better one, and for a proof."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.pieces.descent import descend
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.neighbourhoods import neighbourhood
from pyomo_lpcc.pieces.ranges import Piece
from pyomo_lpcc.pieces.tree import PseudoCosts, Tree
from pyomo_lpcc.pipeline.findings import Findings
from pyomo_lpcc.report.log import Log

NEIGHBOURHOOD_PAIRS, NEIGHBOURHOOD_NODES = 16, 60
# When the median curve ends this share of the relaxation's gap above the best point,
# better points are likely to have been missed, and the whole tree gets a long budget.
SCATTER = 0.04


class Search:
    def __init__(self, findings: Findings, lp: PieceLP, log: Log) -> None:
        self.findings, self.lp, self.log = findings, lp, log
        self.budgets = findings.prepared.budgets
        self.costs = PseudoCosts(lp.problem.pairs)

    def run(self) -> None:
        findings, lp, nodes = self.findings, self.lp, self.budgets.improve
        if not findings.incumbents:
            self._grow_whole(self._tree(lp.relaxed), self.budgets.rescue, first_only=True)
        if findings.settled or not findings.incumbents or not nodes:
            return
        best = findings.incumbents[0].vertex
        lp.start_near(best.piece, best.z)
        if lp.problem.pairs > 2 * nodes and lp.problem.pairs > NEIGHBOURHOOD_PAIRS:
            # A single dive through the whole tree would use up the budget.
            self._search_nearby(nodes)
            return
        last = lp.solves + nodes
        self._search_nearby(nodes // 2)
        tree = self._tree(lp.relaxed)
        self._grow_whole(tree, last - lp.solves)
        if self._curves_are_poor_guides():
            self._grow_whole(tree, self.budgets.persevere)

    def _curves_are_poor_guides(self) -> bool:
        findings = self.findings
        if (
            findings.relaxation is None
            or findings.relaxation == -np.inf
            or not findings.curve_values
        ):
            return True
        value = findings.incumbents.value
        return bool(
            np.median(findings.curve_values) - value > SCATTER * (value - findings.relaxation)
        )

    def _tree(self, root: Piece) -> Tree:
        return Tree(
            self.lp, root, self.findings.incumbents.value, self.findings.prepared.below, self.costs
        )

    def _search_nearby(self, nodes: int) -> None:
        """Search small trees around the best point, of a size that can just be exhausted."""
        findings, lp = self.findings, self.lp
        last, size, turn = lp.solves + nodes, NEIGHBOURHOOD_PAIRS, 0
        rng = np.random.default_rng(findings.prepared.options.seed)
        while lp.solves < last and not findings.settled and size < lp.problem.pairs:
            best, *rivals = (candidate.vertex for candidate in findings.incumbents)
            tree = self._tree(
                neighbourhood(lp.ranges, best, rivals, findings.hesitation, size, turn, rng)
            )
            self._grow(tree, min(NEIGHBOURHOOD_NODES, last - lp.solves))
            size, turn = int(size * 1.3) if tree.finished else max(8, int(size / 1.3)), turn + 1

    def _grow_whole(self, tree: Tree, nodes: int, first_only: bool = False) -> None:
        try:
            self._grow(tree, nodes, first_only)
        finally:
            self.findings.bound = max(self.findings.bound, tree.floor)

    def _grow(self, tree: Tree, nodes: int, first_only: bool = False) -> None:
        findings, lp = self.findings, self.lp
        counted, began = findings.nodes, lp.solves
        curve = findings.incumbents[0].curve if findings.incumbents else None
        for found in tree.search(0 if findings.settled else nodes):
            findings.nodes = counted + lp.solves - began
            if found is not None:
                findings.offer(found, "search", "piece LP", curve)
                for vertex in descend(lp, found):
                    findings.offer(vertex, "search", "descent", curve)
                tree.improve(findings.incumbents.value)
                self.log.line(f"search: objective {self.log.objective(findings.objective)}")
                if first_only or findings.settled:
                    return
            elif self.log.is_silent_too_long():
                self.log.line(f"search: {findings.nodes} nodes")
