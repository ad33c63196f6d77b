"""The stages of a solve. Each adds to the findings."""

from __future__ import annotations

from contextlib import closing
from functools import cached_property

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import LARGE
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.descent import certify, descend
from pyomo_lpcc.pieces.lp import PieceLP, just_below
from pyomo_lpcc.pipeline.budgets import RESTARTS
from pyomo_lpcc.pipeline.findings import Candidate, Findings
from pyomo_lpcc.pipeline.parallel import outcomes
from pyomo_lpcc.pipeline.prepared import Prepared, Trackable
from pyomo_lpcc.pipeline.relaxation import interior_solution
from pyomo_lpcc.pipeline.search import Search
from pyomo_lpcc.pipeline.starts import Outcome, Starts, finish_from
from pyomo_lpcc.problem import LPCC, Vector, is_feasible
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Stage


class Stages:
    def __init__(self, problem: LPCC, options: Options, clock: Clock, log: Log) -> None:
        self.options, self.clock, self.log = options, clock, log
        with clock.stage("presolve"):
            self.prepared = Prepared(problem, options)
        self.budgets = self.prepared.budgets
        self.findings = Findings(self.prepared)

    @cached_property
    def lp(self) -> PieceLP:
        return self.prepared.lp(self.clock)

    @cached_property
    def trackable(self) -> Trackable:
        with self.clock.stage("presolve"):
            return Trackable(self.prepared)

    def finish_at(self, z: Vector, stage: Stage) -> None:
        """Take the piece nearest to ``z``, a point of the original problem, with no curve."""
        with self.clock.stage("pieces"):
            for vertex, finish in finish_from(self.lp, z / self.prepared.scaled.column):
                self.findings.offer(vertex, stage, finish)
        if self.findings.incumbents:
            self.log.line(f"{stage}: objective {self._show(self.findings.incumbents.value)}")

    def relax(self) -> None:
        ranges, near, value = self.prepared.ranges, None, None
        with self.clock.stage("relaxation"):
            if ranges.problem.pairs and ranges.matrix.nnz >= LARGE:
                near, value = interior_solution(self.trackable, ranges, self.clock)
            if value is None:
                value = self._relax_with_highs(near)
        if value is not None:
            self.findings.relaxation = self.findings.bound = value
            self.log.line(f"relaxation: bound {self._show(value)}")

    def _relax_with_highs(self, near: Vector | None) -> float | None:
        findings, lp = self.findings, self.prepared.lp(self.clock)
        if near is not None:
            lp.start_near(lp.relaxed, near)
        vertex = lp.solve(lp.relaxed)
        if vertex.status == "optimal" and not lp.problem.pairs:
            findings.offer(vertex, "relaxation", "piece LP")
        if vertex.status in ("optimal", "unbounded"):
            return vertex.value
        if findings.incumbents or lp.proven_bound(vertex)[0] < np.inf:
            return None
        findings.conflict = lp.conflict()
        return np.inf

    def track(self, guess: Vector | None) -> None:
        """Run the starts, and then restarts for as long as none has given a feasible point."""
        starts = Starts(self.prepared, self.trackable, self.clock.fork(), guess)
        if self.trackable.system:
            self.findings.factorisation = (
                self.trackable.system.kind if self.options.jumping else "LU"
            )
        with closing(outcomes(starts, self.budgets.starts, self.options, self.log)) as results:
            for outcome in results:
                self._record(outcome)
                if self.findings.settled:
                    return
        for index in range(self.budgets.starts, 1 + RESTARTS):
            if self._has_answer():
                return
            self._record(starts.run(index, self.log))

    def _has_answer(self) -> bool:
        if self.options.polish != "none":
            return bool(self.findings.incumbents)
        # With no LP to judge it, a curve stands if it got to its end or was prescribed.
        problem, tolerance = self.prepared.original, self.options.feasibility_tolerance
        return self.options.watson_start is not None or any(
            curve.ending in ("reached", "multipliers diverge")
            or is_feasible(problem, curve.z, tolerance)
            for curve in self.findings.curves
        )

    def _record(self, outcome: Outcome) -> None:
        for stage, seconds in outcome.seconds.items():
            self.clock.charge(stage, seconds)
        if (curve := outcome.curve) is not None:
            index = len(self.findings.curves)
            self.findings.curves.append(curve)
            self.findings.curve_values.append(outcome.vertex.value if outcome.vertex else np.inf)
            self.findings.paths.append(outcome.path)
            self.findings.hesitation += outcome.hesitation
            text = f"start {index + 1}: {curve.ending} after {curve.steps} steps"
            if outcome.vertex is not None:
                self.findings.offer(
                    outcome.vertex, "more starts" if index else "first curve", outcome.finish, index
                )
                text += f", {outcome.finish} gives {self._show(outcome.vertex.value)}"
            self.log.line(text)
        if outcome.halt is not None:
            raise outcome.halt

    def search(self) -> None:
        with self.clock.stage("search"):
            Search(self.findings, self.lp, self.log).run()

    def certify(self, how_many: int) -> None:
        """Classify the best points, moving on from any that proves not to be a local minimum."""
        with self.clock.stage("certificate"):
            nodes = self.budgets.certify
            while True:
                open_ = [
                    c
                    for c in self.findings.incumbents[:how_many]
                    if not (c.examined or c.stationarity)
                ]
                if not open_:
                    return
                is_best = open_[0] is self.findings.incumbents[0]
                self._certify(open_[0], nodes if is_best else nodes // 20)

    def _certify(self, candidate: Candidate, nodes: int) -> None:
        lp, last = self.lp, self.lp.solves + nodes
        self.findings.incumbents.remove(candidate)
        try:
            lp.start_near(candidate.vertex.piece, candidate.vertex.z)
            while not candidate.examined:
                before = candidate.vertex
                candidate.vertex, candidate.stationarity = certify(lp, before, last - lp.solves)
                candidate.examined = candidate.vertex.value >= just_below(before.value)
                if not candidate.examined:
                    candidate.finish = "descent"
                    for vertex in descend(lp, candidate.vertex):
                        candidate.vertex = vertex
        finally:
            self.findings.incumbents.offer(candidate)

    def _show(self, value: float) -> str:
        return self.log.objective(self.prepared.objective(value))
