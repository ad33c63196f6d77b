"""The stages of a solve, and what they have established between them."""

from __future__ import annotations

from contextlib import closing
from functools import cached_property

import numpy as np

from pyomo_lpcc.budgets import RESTARTS
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.homotopy.curve import Curve
from pyomo_lpcc.homotopy.path import Path
from pyomo_lpcc.incumbents import Candidate, Incumbents
from pyomo_lpcc.options import Options
from pyomo_lpcc.parallel import outcomes
from pyomo_lpcc.pieces.descent import certify, descend, is_strong
from pyomo_lpcc.pieces.lp import PieceLP, Vertex, just_below
from pyomo_lpcc.pieces.neighbourhoods import neighbourhood
from pyomo_lpcc.pieces.tree import PseudoCosts, Tree
from pyomo_lpcc.prepared import Prepared, Trackable
from pyomo_lpcc.problem import LPCC, Vector, is_feasible
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Finish, Stage
from pyomo_lpcc.starts import Outcome, Starts, finish_from

NEIGHBOURHOOD_PAIRS, NEIGHBOURHOOD_NODES = 16, 60
# The share of the search's budget that goes to the whole tree, which alone can prove.
WHOLE_TREE = 0.4


class Stages:
    """Values here are in the scaled problem's units."""

    def __init__(self, problem: LPCC, options: Options, clock: Clock, log: Log) -> None:
        self.options, self.clock, self.log = options, clock, log
        with clock.stage("presolve"):
            self.prepared = Prepared(problem, options)
        self.budgets = self.prepared.budgets
        self.incumbents = Incumbents()
        self.curves: list[Curve] = []
        self.paths: list[Path | None] = []
        self.hesitation = np.zeros(problem.pairs)
        self.relaxation: float | None = None  # inf if infeasible
        self.bound = -np.inf  # inf once the problem is proved infeasible
        self.conflict: list[tuple[str, int]] = []
        self.nodes = 0
        self.factorisation: str | None = None

    @cached_property
    def lp(self) -> PieceLP:
        return self.prepared.lp(self.clock)

    @cached_property
    def trackable(self) -> Trackable:
        with self.clock.stage("presolve"):
            return Trackable(self.prepared)

    @property
    def settled(self) -> bool:
        """Whether the best point is proved optimal, or the problem infeasible."""
        return self.bound >= self.prepared.below(self.incumbents.value)

    def offer(self, vertex: Vertex, stage: Stage, finish: Finish, curve: int | None = None) -> None:
        strong = "strong" if is_strong(self.prepared.ranges, vertex) else None
        self.incumbents.offer(Candidate(vertex, stage, finish, curve, strong))

    def finish_at(self, z: Vector, stage: Stage) -> None:
        """Take the piece nearest to ``z``, a point of the original problem, with no curve."""
        found = None
        try:
            with self.clock.stage("pieces"):
                for found in finish_from(self.lp, z / self.prepared.scaled.column):  # noqa: B007
                    pass
        finally:
            if found:
                self.offer(found[0], stage, found[1])
                self.log.line(f"{stage}: objective {self._show(found[0].value)}")

    def relax(self) -> None:
        with self.clock.stage("relaxation"):
            lp = self.prepared.lp(self.clock)
            vertex = lp.solve(lp.relaxed)
            if vertex.status == "infeasible" and not self.incumbents and lp.proves_infeasible(lp.relaxed):
                self.relaxation = self.bound = np.inf
                self.conflict = lp.conflict()
            elif vertex.status in ("optimal", "unbounded"):
                self.relaxation = self.bound = vertex.value
                self.log.line(f"relaxation: bound {self._show(vertex.value)}")
            if vertex.status == "optimal" and not lp.problem.pairs:
                self.offer(vertex, "relaxation", "piece LP")

    def track(self, guess: Vector | None) -> None:
        """Run the starts, and then restarts for as long as none has given a feasible point."""
        starts = Starts(self.prepared, self.trackable, self.clock.fork(), guess)
        if self.trackable.system:
            jumping = self.options.homotopy == "tailored" and self.options.folds != "follow"
            self.factorisation = self.trackable.system.kind if jumping else "LU"
        with closing(outcomes(starts, self.budgets.starts, self.options, self.log)) as results:
            for outcome in results:
                self._record(outcome)
                if self.settled:
                    return
        for index in range(self.budgets.starts, 1 + RESTARTS):
            if self.incumbents or (self.options.polish == "none" and self._has_raw_answer()):
                return
            self._record(starts.run(index, self.log))

    def _has_raw_answer(self) -> bool:
        """With no LP to judge an endpoint, a curve that got to its end, or was prescribed, stands."""
        problem, tolerance = self.prepared.original, self.options.feasibility_tolerance
        return self.options.watson_start is not None or any(
            curve.ending in ("reached", "multipliers diverge") or is_feasible(problem, curve.z, 1e3 * tolerance)
            for curve in self.curves
        )

    def _record(self, outcome: Outcome) -> None:
        for stage, seconds in outcome.seconds.items():
            self.clock.charge(stage, seconds)
        if (curve := outcome.curve) is not None:
            index = len(self.curves)
            self.curves.append(curve)
            self.paths.append(outcome.path)
            self.hesitation += outcome.hesitation
            text = f"start {index + 1}: {curve.ending} after {curve.steps} steps"
            if outcome.vertex is not None:
                self.offer(outcome.vertex, "more starts" if index else "first curve", outcome.finish, index)
                text += f", {outcome.finish} gives {self._show(outcome.vertex.value)}"
            self.log.line(text)
        if outcome.halt is not None:
            raise outcome.halt

    def search(self) -> None:
        """Look for a first point if there is none, then around the best, then everywhere."""
        with self.clock.stage("search"):
            lp, costs = self.lp, PseudoCosts(self.lp.problem.pairs)
            if not self.incumbents:
                tree = Tree(lp, lp.relaxed, np.inf, self.prepared.below, costs)
                self._grow(tree, self.budgets.rescue, first_only=True)
                self.bound = tree.floor if tree.exhausted else self.bound
            if self.settled or not self.incumbents or not self.budgets.improve:
                return
            last = lp.solves + self.budgets.improve
            lp.start_near(self.incumbents[0].vertex.piece, self.incumbents[0].vertex.z)
            if lp.problem.pairs > NEIGHBOURHOOD_PAIRS:
                self._search_nearby(costs, last - int(WHOLE_TREE * self.budgets.improve))
            if lp.problem.pairs <= last - lp.solves or lp.problem.pairs <= NEIGHBOURHOOD_PAIRS:
                tree = Tree(lp, lp.relaxed, self.incumbents.value, self.prepared.below, costs)
                self._grow(tree, last - lp.solves)
                self.bound = max(self.bound, tree.floor) if tree.exhausted else self.bound
            else:
                self._search_nearby(costs, last)

    def _search_nearby(self, costs: PseudoCosts, last: int) -> None:
        lp, size, turn = self.lp, NEIGHBOURHOOD_PAIRS, 0
        rng = np.random.default_rng([self.options.seed, lp.solves])
        while lp.solves < last and not self.settled and size < lp.problem.pairs:
            best, *rivals = (candidate.vertex for candidate in self.incumbents)
            root = neighbourhood(lp, best, rivals, self.hesitation, size, turn, rng)
            tree = Tree(lp, root, best.value, self.prepared.below, costs)
            self._grow(tree, min(NEIGHBOURHOOD_NODES, last - lp.solves))
            size, turn = int(size * 1.3) if tree.exhausted else max(8, int(size / 1.3)), turn + 1

    def _grow(self, tree: Tree, nodes: int, first_only: bool = False) -> None:
        """Run ``tree``, and descend from the best vertex that it finds."""
        began, best = self.lp.solves, None
        curve = self.incumbents[0].curve if self.incumbents else None
        try:
            for found in tree.search(nodes):
                if found is not None:
                    best = found
                    self.offer(found, "search", "piece LP", curve)
                    self.log.line(f"search: objective {self._show(found.value)}")
                elif self.log.is_silent_too_long():
                    self.log.line(f"search: {self.nodes + self.lp.solves - began} nodes")
                if self.settled or (best and first_only):
                    break
            for vertex in descend(self.lp, best) if best else ():
                self.offer(vertex, "search", "descent", curve)
        finally:
            self.nodes += self.lp.solves - began

    def certify(self, how_many: int) -> None:
        """Classify the best points, moving on from any that proves not to be a local minimum."""
        with self.clock.stage("certificate"):
            nodes = self.budgets.certify
            while True:
                open_ = [c for c in self.incumbents[:how_many] if not (c.examined or c.stationarity)]
                if not open_:
                    return
                is_best = open_[0] is self.incumbents[0]
                self._certify(open_[0], nodes if is_best else nodes // 20)

    def _certify(self, candidate: Candidate, nodes: int) -> None:
        lp, last = self.lp, self.lp.solves + nodes
        self.incumbents.remove(candidate)
        try:
            lp.start_near(candidate.vertex.piece, candidate.vertex.z)
            while not candidate.examined:
                before = candidate.vertex
                candidate.vertex, candidate.stationarity = certify(lp, before, last - lp.solves)
                candidate.examined = candidate.vertex.value >= just_below(before.value)
                if not candidate.examined:
                    candidate.finish = "descent"
                    for candidate.vertex in descend(lp, candidate.vertex):  # noqa: B020
                        pass
        finally:
            self.incumbents.offer(candidate)

    def _show(self, value: float) -> str:
        return self.log.objective(self.prepared.objective(value))
