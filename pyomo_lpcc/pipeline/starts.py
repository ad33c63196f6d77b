"""Starts: each tracks a curve of the whole problem, and finishes on the pieces that it names."""

from __future__ import annotations

import itertools
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from pyomo_lpcc.clock import Clock, work_so_far
from pyomo_lpcc.homotopy.tailored import Schedule
from pyomo_lpcc.judge import is_feasible
from pyomo_lpcc.pieces.finish import finish_from
from pyomo_lpcc.pipeline.findings import Findings
from pyomo_lpcc.pipeline.prepared import Prepared
from pyomo_lpcc.problem import Indices, Vector
from pyomo_lpcc.ranges import Piece
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Stage
from pyomo_lpcc.search.curves import Start
from pyomo_lpcc.search.ledger import LEAST_TURN
from pyomo_lpcc.search.moves.restart import drawn
from pyomo_lpcc.search.parallel import Outcome
from pyomo_lpcc.search.part import Part, Tracked

# Where the search tracks no curves, there are up to this many starts while none has succeeded.
MOST_TRIES = 5
# Far from convex at the outset, so it ends near where it happens to begin. The search settles a
# few pairs anyway, so there two starts in three are of this kind, to list other local minima.
WANDERING, FEW_PAIRS = (
    Schedule(
        initial_penalty=30.0,
        initial_barrier=0.1,
        proximal_weight=10.0,
        weight_noise=0.5,
        origin_noise=3.0,
    ),
    20,
)
# Repair may take this many times the work of the curve, before another curve is the better hope.
REPAIR = 3


@dataclass
class _Ended:
    parts: dict[int, Part]  # with only this start's points
    tracked: Tracked | None = None
    fork: list[Vector] = field(default_factory=list)
    work: int = 0


def track(found: Findings, indices: range, guess: Vector | None = None) -> None:
    """Run those starts, until nothing is left open."""
    if not indices or (found.parts and not found.open_parts()):
        return
    _ = found.curves
    parts = {index: found.parts[index].copy() for index in found.open_parts()}
    job = _StartJob(found.prepared, found.clock.fork(), guess, parts, not found.has_point)
    with closing(found.workers.outcomes(job.run, indices, "start")) as results:
        for _, outcome in results:
            _record(found, outcome.value)
            outcome.settle(found.clock)
            if found.parts and all(found.parts[index].settled for index in parts):
                return


def try_again(found: Findings, guess: Vector | None) -> None:
    for index in range(len(found.tracked), MOST_TRIES):
        if not _has_answer(found):
            track(found, range(index, index + 1), guess)


def _has_answer(found: Findings) -> bool:
    if found.options.polish != "none":
        return found.has_point
    # With no LP to judge it, a curve stands if it got to its end or was prescribed.
    problem, tolerance = found.prepared.original, found.options.feasibility_tolerance
    return found.options.watson_start is not None or any(
        curve.ending in ("reached", "multipliers diverge")
        or is_feasible(problem, curve.z, tolerance)
        for curve, _ in found.tracked
    )


def _record(found: Findings, ended: _Ended) -> None:
    if ended.tracked is None:
        return
    curve, is_first = ended.tracked[0], not found.tracked
    found.tracked.append(ended.tracked)
    if is_first:
        found.fork, found.start_work = ended.fork, ended.work
    values = [ended.parts.get(index, part).value for index, part in enumerate(found.parts)]
    text = f"start {len(found.tracked)}: {curve.ending} after {curve.steps} steps"
    if ended.parts and sum(values) < np.inf:
        finishes = {part.candidates[0].finish for part in ended.parts.values()}
        text += f", {' and '.join(sorted(finishes))} gives {found.show(sum(values))}"
    found.log.line(text)
    for index, part in ended.parts.items():
        part.best_curve = (part.value, Schedule()) if is_first else part.best_curve
        found.parts[index].absorb(part)
        found.progress(index).note("first curve" if is_first else "restart", found.parts[index])


@dataclass(frozen=True)
class _StartJob:
    prepared: Prepared
    clock: Clock
    guess: Vector | None
    parts: dict[int, Part]
    is_lost: bool

    def run(self, index: int, log: Log) -> Outcome[_Ended]:
        curves, clock, began = self.prepared.curves, self.clock.fork(), work_so_far()
        ended = _Ended({place: part.copy() for place, part in self.parts.items()})
        for part in ended.parts.values():
            part.candidates = []
        rng, steps = np.random.default_rng([curves.options.seed, index]), itertools.count()
        start = drawn(rng, self.is_lost) if index else Start(rng, guess=self.guess, is_first=True)
        if (
            index % 3 != 1
            and index
            and curves.options.jumping
            and curves.chain.problem.pairs <= FEW_PAIRS
        ):
            start = Start(rng, WANDERING)
        guide = np.zeros(curves.scaled.problem.pairs)
        for part in self.parts.values():
            guide[part.where.pairs] = part.guide
        start = replace(start, guide=guide)

        def watch(t: float, z: Vector, fold: bool) -> None:
            problem, step = self.prepared.original, next(steps)
            if log.wants_row(index, t):
                z = curves.chain.restore(z)
                overlap = abs(np.minimum(*problem.sides(z))).max(initial=0.0)
                log.row(index, step, t, problem.objective(z), overlap)

        outcome = Outcome(ended, clock.seconds)
        with outcome.catching():
            with clock.stage("tracking"):
                ended.tracked = curves.track(start, clock, watch, None if index else ended.fork)
            ended.work = work_so_far() - began
            with clock.stage("pieces"):
                self._finish(ended, "more starts" if index else "first curve", clock)
        ended.work = min(work_so_far() - began, 2 * ended.work)
        return outcome

    def _finish(self, ended: _Ended, stage: Stage, clock: Clock) -> None:
        assert ended.tracked is not None
        (curve, path), followers = ended.tracked, self.prepared.followers
        z, most_work = self.prepared.chain.reduce(curve.z), REPAIR * max(ended.work, LEAST_TURN)
        respond = cache(lambda: followers and followers.respond(z, clock))
        for part in ended.parts.values() if np.isfinite(z).all() else ():

            def proposal(pairs: Indices = part.where.pairs) -> Piece | None:
                return response.piece[pairs] if (response := respond()) else None

            with part.watching_for_rays():
                own = z[part.where.columns]
                for vertex, finish in finish_from(
                    part.lp(clock), own, part.weights, proposal, most_work
                ):
                    part.candidates = []
                    part.offer(vertex, stage, finish, path)
