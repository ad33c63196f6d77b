"""Tracks one start's curve, and watches it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.homotopy.arclength import Tracker
from pyomo_lpcc.homotopy.curve import Curve, Observer
from pyomo_lpcc.homotopy.jump import track_jumping
from pyomo_lpcc.homotopy.path import Path, PathRecorder
from pyomo_lpcc.homotopy.tailored import Schedule, TailoredMap
from pyomo_lpcc.homotopy.watson import WatsonMap, track_watson
from pyomo_lpcc.homotopy.watson_start import draw_start
from pyomo_lpcc.pipeline.budgets import FEW_PAIRS
from pyomo_lpcc.pipeline.prepared import Prepared, Trackable
from pyomo_lpcc.problem import Vector, with_bound_multipliers
from pyomo_lpcc.report.log import Log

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


@dataclass(frozen=True)
class Curves:
    """Each curve depends on its index and on these fields alone, so any may run anywhere."""

    prepared: Prepared
    trackable: Trackable
    clock: Clock
    guess: Vector | None

    def _schedule(self, index: int) -> Schedule:
        """After the regular schedules that the problem deserves, two in three starts wander."""
        regular = 2 if self.trackable.problem.pairs <= FEW_PAIRS else len(SCHEDULES)
        rounds, turn = divmod(index - regular, 3)
        if index < regular or self.prepared.options.folds == "follow":
            return SCHEDULES[index % len(SCHEDULES)]
        return WANDERING if turn < 2 else SCHEDULES[(regular + rounds) % len(SCHEDULES)]

    def track(self, index: int, observe: Observer) -> Curve:
        trackable, options, steps = (
            self.trackable,
            self.prepared.options,
            self.prepared.budgets.steps,
        )
        rng = np.random.default_rng([options.seed, index])
        origin = None if self.guess is None or index else trackable.chain.reduce(self.guess)
        if not trackable.problem.size:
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
            assert trackable.system is not None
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
        duals = trackable.chain.restore_multipliers(curve.multipliers, curve.z)
        return replace(curve, z=trackable.chain.restore(curve.z), multipliers=duals)


class Watch:
    """Sees each point of a curve: keeps the time limit, the log and the path."""

    def __init__(self, curves: Curves, index: int, log: Log) -> None:
        self.curves, self.index, self.log = curves, index, log
        self.steps = -1
        self.closeness = np.zeros(curves.trackable.problem.pairs)
        problem = curves.prepared.original
        self.recorder = None
        if curves.prepared.options.keep_path:
            self.recorder = PathRecorder(problem.size + 2 * problem.pairs)

    def __call__(self, t: float, z: Vector, fold: bool) -> None:
        self.curves.clock.check()
        self.steps += 1
        trackable, problem = self.curves.trackable, self.curves.prepared.original
        if self.steps % 2:
            a, b = np.abs(trackable.problem.sides(z)) + 1e-300
            self.closeness += np.minimum(a / b, b / a)
        if self.recorder:
            self.recorder.add(t, trackable.chain.restore(z), fold)
        if self.log.wants_row(self.index, t):
            full = trackable.chain.restore(z)
            overlap = abs(np.minimum(*problem.sides(full))).max(initial=0.0)
            self.log.row(self.index, self.steps, t, problem.objective(full), overlap)

    def hesitation(self) -> Vector:
        """For each pair, the share of the curve along which its sides were alike."""
        shares = np.zeros(self.curves.prepared.original.pairs)
        shares[self.curves.trackable.pairs] = np.nan_to_num(self.closeness) / (self.steps + 1)
        return shares

    def path(self) -> Path | None:
        if self.recorder is None:
            return None
        lambdas, points, folds = self.recorder.arrays()
        sides = np.array([self.curves.prepared.original.sides(z) for z in points])
        return Path(lambdas, points, sides[:, 0], sides[:, 1], folds)
