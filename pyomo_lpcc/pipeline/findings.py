"""A solve in progress: its parts, its curves, and the means to work on them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.homotopy.curve import Curve
from pyomo_lpcc.homotopy.path import Path
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.vertex import Unbounded
from pyomo_lpcc.pipeline.budgets import budgets
from pyomo_lpcc.pipeline.curves import Curves, Lessons
from pyomo_lpcc.pipeline.parallel import Outcome, outcomes
from pyomo_lpcc.pipeline.part import Part
from pyomo_lpcc.pipeline.prepared import Given, Prepared, Trackable
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.reductions.split import restricted, split
from pyomo_lpcc.report.log import Log

# A stage's work on one part. It tells its progress to the function that it is given.
Step = Callable[[Part, Clock, "Progress"], None]


@dataclass(frozen=True)
class Progress:
    """Writes one part's news to the log as news of the whole model."""

    log: Log
    prepared: Prepared | None = None
    others: float = np.inf

    def found(self, stage: str, value: float) -> None:
        if self.prepared is not None and np.isfinite(value + self.others):
            total = self.prepared.objective(value + self.others)
            self.log.line(f"{stage}: objective {self.log.objective(total)}")

    def working(self, text: str) -> None:
        if self.log.is_silent_too_long():
            self.log.line(text)


class Findings:
    def __init__(self, given: Given, options: Options, clock: Clock, log: Log) -> None:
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
        self.curves: list[Curve] = []
        self.paths: list[Path | None] = []
        self.factorisation: str | None = None
        self.lessons = Lessons()
        self.best_curve = np.inf, self.lessons.warmth  # its value and its warmth

    def curves_from(self, guess: Vector | None) -> Curves:
        return Curves(self.prepared, self.trackable, self.clock.fork(), guess, self.lessons)

    @cached_property
    def trackable(self) -> Trackable:
        with self.clock.stage("presolve"):
            return Trackable(self.prepared)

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

    def work_on(self, indices: list[int], stage: str, step: Step, spread: bool = True) -> None:
        """Run ``step`` on those parts, on the workers if there are any and ``spread`` allows."""
        if spread and len(indices) > 1 and (self.options.executor or self.options.workers > 1):
            job = _PartJob(step, stage, self.clock.fork())
            parts = [self.parts[index].copy() for index in indices]
            with closing(outcomes(job.run, parts, "part", self)) as results:
                for place, outcome in results:
                    self.parts[indices[place]] = outcome.value
                    outcome.settle(self.clock)
            Progress(self.log, self.prepared, 0.0).found(stage, self.value)
            return
        values = np.array([part.value for part in self.parts])
        for index in indices:
            part, values[index] = self.parts[index], 0.0
            _apply(step, stage, part, self.clock, Progress(self.log, self.prepared, values.sum()))
            values[index] = part.value
            if part.bound == np.inf:
                return


def _parts(prepared: Prepared) -> list[Part]:
    options = prepared.options
    selections = split(prepared.scaled.problem, prepared.budgets.parts)
    gap = replace(prepared.gap, parts=len(selections))
    error = prepared.cost_error()
    judges = (
        Judge(
            restricted(prepared.scaled, where),
            options.feasibility_tolerance,
            gap,
            cost_error=error[where.columns],
        )
        for where in selections
    )
    return [
        Part(where, judge, budgets(judge.problem, options, len(selections)), options.seed)
        for where, judge in zip(selections, judges, strict=True)
    ]


def _apply(step: Step, stage: str, part: Part, clock: Clock, progress: Progress) -> None:
    with clock.stage(stage):
        try:
            step(part, clock, progress)
        except Unbounded as proof:
            part.ray = proof.args


@dataclass(frozen=True)
class _PartJob:
    step: Step
    stage: str
    clock: Clock

    def run(self, part: Part, log: Log) -> Outcome[Part]:
        clock = self.clock.fork()
        outcome = Outcome(part, clock.seconds)
        try:
            _apply(self.step, self.stage, part, clock, Progress(log))
        except (TimeUp, KeyboardInterrupt) as halt:
            outcome.halt = halt.with_traceback(None)
        return outcome
