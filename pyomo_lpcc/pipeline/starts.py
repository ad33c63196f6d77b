"""One start: track a curve, then finish on the piece that its endpoint names."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.homotopy.arclength import Tracker
from pyomo_lpcc.homotopy.curve import Curve, Observer
from pyomo_lpcc.homotopy.jump import track_jumping
from pyomo_lpcc.homotopy.path import Path, PathRecorder
from pyomo_lpcc.homotopy.tailored import Schedule, TailoredMap
from pyomo_lpcc.homotopy.watson import WatsonMap, track_watson
from pyomo_lpcc.homotopy.watson_start import draw_start
from pyomo_lpcc.pieces.descent import descend
from pyomo_lpcc.pieces.lp import PieceLP, Unbounded, Vertex, just_below
from pyomo_lpcc.pieces.ranges import piece_of
from pyomo_lpcc.pieces.repair import repair
from pyomo_lpcc.pipeline.budgets import FEW_PAIRS
from pyomo_lpcc.pipeline.prepared import Prepared, Trackable
from pyomo_lpcc.pipeline.threads import blas_threads
from pyomo_lpcc.problem import Vector, with_bound_multipliers
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Finish

# Chosen greedily from random schedules, each for the optima that the earlier ones missed.
SCHEDULES = (
    Schedule(accuracy=1e-6),
    Schedule(penalty=0.001, growth=0.75, barrier=1.0, pull=0.1, noise=1.0, shrink=0.5),
    Schedule(penalty=0.3, growth=0.4, barrier=0.3, pull=0.01, shrink=0.7),
    Schedule(penalty=0.003, growth=0.75, barrier=10.0, pull=0.01, noise=1.0),
    Schedule(penalty=0.003, growth=0.4, barrier=1.0, pull=10.0, noise=1.0),
    Schedule(penalty=0.001, growth=0.6, pull=10.0, noise=1.0, model_units=False, shrink=0.5),
    Schedule(penalty=0.3, growth=0.4, barrier=3.0, noise=0.3, model_units=False, shrink=0.7),
    Schedule(growth=0.6, barrier=10.0, pull=0.1, model_units=False, shrink=0.5),
)
# Far from convex at the outset, so it ends near where it happens to begin. It seldom gives
# the best point, but it finds other local minima.
WANDERING = Schedule(penalty=30.0, barrier=0.1, pull=10.0, noise=0.5, scatter=3.0)
# Without an LP to finish, the endpoint itself must be accurate.
RAW_ACCURACY = 1e-8


@dataclass
class Outcome:
    """What one start yielded before it ended or was cut short by ``halt``."""

    curve: Curve | None = None
    path: Path | None = None
    hesitation: Vector | float = 0.0
    vertex: Vertex | None = None
    finish: Finish = "piece LP"
    halt: TimeUp | KeyboardInterrupt | Unbounded | None = None
    seconds: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Starts:
    """The starts of one solve. Each depends on its index alone, so any may run anywhere."""

    prepared: Prepared
    trackable: Trackable
    clock: Clock
    guess: Vector | None

    def run(self, index: int, log: Log | None = None) -> Outcome:
        prepared, clock = self.prepared, self.clock.fork()
        outcome = Outcome(seconds=clock.seconds)
        try:
            with blas_threads(prepared.options.threads):
                watch = _Watch(self, index, log or Log())
                with clock.stage("tracking"), np.errstate(all="ignore"):
                    outcome.curve = self._track(index, watch)
                outcome.path, outcome.hesitation = watch.path(), watch.hesitation()
                z = outcome.curve.z / prepared.scaled.column
                if prepared.options.polish != "none" and np.isfinite(z).all():
                    with clock.stage("pieces"):
                        for found in finish_from(prepared.lp(clock), z):
                            outcome.vertex, outcome.finish = found
        except (TimeUp, KeyboardInterrupt, Unbounded) as halt:
            outcome.halt = halt.with_traceback(None)
        return outcome

    def _schedule(self, index: int) -> Schedule:
        """After the regular schedules that the problem deserves, two in three starts wander."""
        regular = 2 if self.trackable.problem.pairs <= FEW_PAIRS else len(SCHEDULES)
        rounds, turn = divmod(index - regular, 3)
        if index < regular or self.prepared.options.folds == "follow":
            return SCHEDULES[index % len(SCHEDULES)]
        return WANDERING if turn < 2 else SCHEDULES[(regular + rounds) % len(SCHEDULES)]

    def _track(self, index: int, observe: Observer) -> Curve:
        trackable, options, steps = (
            self.trackable,
            self.prepared.options,
            self.prepared.budgets.steps,
        )
        rng = np.random.default_rng([options.seed, index])
        origin = None if self.guess is None or index else trackable.reduce(self.guess)
        if trackable.system is None:
            none, z = np.zeros(trackable.problem.pairs), np.empty(0)
            observe(0.0, z, False)
            duals = with_bound_multipliers(trackable.problem, z, none, none)
            curve = Curve("reached", 1.0, 0, 0, 0, z, duals)
        elif options.homotopy == "watson":
            start = options.watson_start
            if start is None or index:
                start = draw_start(trackable.standard, rng, origin)
            paper = WatsonMap(trackable.standard, start, options.damping, options.damping_sign)
            curve = track_watson(paper, steps, observe)
        else:
            schedule = self._schedule(index)
            if options.polish == "none":
                schedule = replace(schedule, accuracy=RAW_ACCURACY)
            homotopy = TailoredMap(
                trackable.system.form,
                schedule,
                trackable.product_weights(schedule.model_units),
                rng,
                origin,
            )
            if options.folds == "follow":
                tracker = Tracker(homotopy, observe)
                curve = tracker.curve(tracker.follow(steps))
            else:
                curve = track_jumping(homotopy, trackable.system, steps, observe)
        duals = trackable.restore_multipliers(curve.multipliers)
        return replace(curve, z=trackable.restore(curve.z), multipliers=duals)


def finish_from(lp: PieceLP, z: Vector) -> Iterator[tuple[Vertex, Finish]]:
    """Ever better vertices, from the piece nearest to the scaled point ``z``."""
    piece = piece_of(*lp.problem.sides(z))
    lp.start_near(piece, z)
    first = lp.solve(piece)
    finish: Finish = "piece LP"
    if first.status != "optimal":
        repaired = repair(lp, piece)
        if repaired is None:
            return
        first, finish = repaired, "repair"
    yield first, finish
    for vertex in descend(lp, first):
        gained = finish == "piece LP" and vertex.value < just_below(first.value)
        yield vertex, "descent" if gained else finish


class _Watch:
    """Sees each point of a curve: keeps the time limit, the log and the path."""

    def __init__(self, starts: Starts, index: int, log: Log) -> None:
        self.starts, self.index, self.log = starts, index, log
        self.steps = -1
        self.closeness = np.zeros(starts.trackable.problem.pairs)
        problem = starts.prepared.original
        self.recorder = None
        if starts.prepared.options.keep_path:
            self.recorder = PathRecorder(problem.size + 2 * problem.pairs)

    def __call__(self, t: float, z: Vector, fold: bool) -> None:
        self.starts.clock.check()
        self.steps += 1
        trackable, problem = self.starts.trackable, self.starts.prepared.original
        if self.steps % 2:
            a, b = np.abs(trackable.problem.sides(z)) + 1e-300
            self.closeness += np.minimum(a / b, b / a)
        if self.recorder:
            self.recorder.add(t, trackable.restore(z), fold)
        if self.log.wants_row(self.index, t):
            full = trackable.restore(z)
            overlap = abs(np.minimum(*problem.sides(full))).max(initial=0.0)
            self.log.row(self.index, self.steps, t, problem.objective(full), overlap)

    def hesitation(self) -> Vector:
        """For each pair, the share of the curve along which its sides were alike."""
        shares = np.zeros(self.starts.prepared.original.pairs)
        shares[self.starts.trackable.pairs] = np.nan_to_num(self.closeness) / (self.steps + 1)
        return shares

    def path(self) -> Path | None:
        if self.recorder is None:
            return None
        lambdas, points, folds = self.recorder.arrays()
        sides = np.array([self.starts.prepared.original.sides(z) for z in points])
        return Path(lambdas, points, sides[:, 0], sides[:, 1], folds)
