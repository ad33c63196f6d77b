"""A solve in progress: its parts, its curves, and the means to work on them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.options import Options
from pyomo_lpcc.pipeline.prepared import Prepared
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.reductions.chain import Chain
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.reductions.split import restricted, split
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.report.progress import History, News, Progress
from pyomo_lpcc.search.curves import Curves
from pyomo_lpcc.search.parallel import Outcome, Workers
from pyomo_lpcc.search.part import Part, Tracked

# A stage's work on one part.
Step = Callable[[Part, Clock, Progress], None]
# Further parts are bundled. One start asks for speed, and each part has its overhead.
MOST_PARTS, MOST_FOR_ONE_START = 512, 32


class Findings:
    def __init__(self, given: SolverInput, options: Options, clock: Clock, log: Log) -> None:
        self.options, self.clock, self.log = options, clock, log
        with clock.stage("presolve"):
            clock.check()
            self.prepared = prepared = Prepared(given, options)
            clock.check()
            self.parts = [] if options.polish == "none" else _parts(prepared)
        if prepared.linearised is not None:
            log.line(prepared.linearised.description)
        if len(self.parts) > 1:
            log.line(f"{len(self.parts)} independent parts")
        self.workers = Workers(options, clock, log)
        self.history = History(len(self.parts), prepared.objective, clock.began, log)
        self.tracked: list[Tracked] = []
        self.fork: list[Vector] = []  # the first curve's last point with no penalty
        self.factorisation: str | None = None
        self.start_work = 0

    @cached_property
    def curves(self) -> Curves:
        curves = self.prepared.curves
        with self.clock.stage("presolve"):
            self.factorisation, weights = curves.plan(), curves.all_weights()
        for part in self.parts:
            part.weights = weights[part.where.pairs]
        return curves

    @property
    def value(self) -> float:
        return float(sum(part.value for part in self.parts))

    @property
    def bound(self) -> float:
        if any(part.bound == np.inf for part in self.parts):
            return np.inf
        return float(sum(min(part.bound, part.value) for part in self.parts))

    @property
    def has_point(self) -> bool:
        return all(part.candidates or part.ray for part in self.parts)

    def open_parts(self) -> list[int]:
        """The parts on which more work could change the answer."""
        if self.bound == np.inf:
            return []
        total = self.value
        for part in self.parts:
            part.judge.beside(total - part.value if total < np.inf else 0.0)
        unbounded = any(part.ray for part in self.parts)
        return [
            index
            for index, part in enumerate(self.parts)
            if not (part.settled or (unbounded and part.candidates))
        ]

    def show(self, value: float) -> str:
        return self.log.objective(self.prepared.objective(value))

    def progress(self, index: int) -> Progress:
        return Progress(self.log, partial(self.history.add, index))

    def work_on(
        self, indices: list[int], stage: str | None, step: Step, spread: bool = True
    ) -> None:
        """Run ``step`` on those parts, on the workers if there are any and ``spread`` allows.

        A step with no ``stage`` keeps its own accounts.
        """
        if spread and len(indices) > 1 and self.workers.exist:
            job = _PartJob(step, stage, self.clock.fork())
            parts = [self.parts[index].copy() for index in indices]
            with closing(self.workers.outcomes(job.run, parts, "part")) as results:
                for place, outcome in results:
                    self.parts[indices[place]], kept = outcome.value
                    for news in kept:
                        self.history.add(indices[place], news)
                    outcome.settle(self.clock)
            return
        for index in indices:
            _apply(step, stage, self.parts[index], self.clock, self.progress(index))
            if self.parts[index].bound == np.inf:
                return


def _parts(prepared: Prepared) -> list[Part]:
    options, curves = prepared.options, prepared.curves
    most = MOST_FOR_ONE_START if options.starts == 1 and not options.prove_global else MOST_PARTS
    selections = split(prepared.scaled.problem, most)
    gap, error = replace(prepared.gap, parts=len(selections)), prepared.cost_error()
    parts = []
    for where in selections:
        scaled = restricted(prepared.scaled, where)
        judge = Judge(scaled, options.feasibility_tolerance, gap, cost_error=error[where.columns])
        if len(selections) == 1:
            parts.append(Part(where, judge, curves, prepared.followers))
            break
        worth = None if curves.worth is None else curves.worth[where.pairs]
        parts.append(
            Part(where, judge, Curves(Chain(scaled.problem), scaled, options, worth), None)
        )
    if prepared.levels is not None:
        for part in parts:
            part.equalities = part.where.own(prepared.levels.equalities)
    return parts


def _apply(step: Step, stage: str | None, part: Part, clock: Clock, progress: Progress) -> None:
    if stage is None:
        return step(part, clock, progress)
    try:
        with clock.stage(stage), part.watching_for_rays():
            step(part, clock, progress)
    finally:
        progress.note(stage, part)


@dataclass(frozen=True)
class _PartJob:
    step: Step
    stage: str | None
    clock: Clock

    def run(self, part: Part, log: Log) -> Outcome[tuple[Part, list[News]]]:
        clock, progress = self.clock.fork(), Progress(log)
        outcome = Outcome((part, progress.kept), clock.seconds)
        with outcome.catching():
            _apply(self.step, self.stage, part, clock, progress)
        return outcome
