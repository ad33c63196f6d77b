"""Tracks one start's curve."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.homotopy.arclength import Tracker
from pyomo_lpcc.homotopy.curve import Curve, Observer
from pyomo_lpcc.homotopy.interior import cold_start, interior_points
from pyomo_lpcc.homotopy.iterate import Waypoint
from pyomo_lpcc.homotopy.jump import Trunk, last_shared, track_jumping
from pyomo_lpcc.homotopy.tailored import Schedule, TailoredMap
from pyomo_lpcc.homotopy.watson import WatsonMap, track_watson
from pyomo_lpcc.homotopy.watson_start import draw_start
from pyomo_lpcc.pieces.lp import CROSSOVER_SIZE
from pyomo_lpcc.pipeline.budgets import FEW_PAIRS
from pyomo_lpcc.pipeline.prepared import Prepared, Trackable
from pyomo_lpcc.problem import Multipliers, Vector, nonzeros, with_bound_multipliers

# For each start after the first: its warmth as a multiple of the first's, its noise, whether it
# keeps the model's units, and how much more the pairs that separated last weigh.
VARIATIONS = (
    (6.0, 0.5, True, 0.0),
    (0.5, 0.3, True, 1.0),
    (2.0, 1.0, False, 0.0),
    (1.0, 1.0, True, 0.0),
    (1.0, 0.3, True, 2.0),
    (3.0, 1.0, True, 1.0),
    (1.0, 0.5, False, 1.0),
)
# Far from convex at the outset, so it ends near where it happens to begin. It seldom gives
# the best point, but it finds other local minima.
WANDERING = Schedule(penalty=30.0, barrier=0.1, pull=10.0, noise=0.5, scatter=3.0)
# The haste and the noise while no curve has led to a point. A penalty has local minima where pairs
# stay open. Uneven weights make more of them, and a quick rise traps the curve in one.
CAUTIOUS = ((0.35, 0.03), (0.15, 0.03), (0.35, 0.1), (0.35, 0.3))
# A curve that follows its folds has rho = this times its warmth, over L sqrt(t).
FOLLOWING_PENALTY, FOLLOWING_GROWTH = 0.02, 0.5
# Crossover needs a close endpoint, and with no LP to finish it must be closer still.
CROSSOVER_ACCURACY, RAW_ACCURACY = 1e-5, 1e-8


@dataclass(frozen=True)
class Lessons:
    """What later starts take over from earlier ones."""

    trunk: list[Waypoint] = field(default_factory=list)
    hesitation: Vector | None = None  # by pair of the original problem
    warmth: float = Schedule().warmth  # that of the best curve so far
    is_lost: bool = False  # whether every curve so far has failed to lead to a point


@dataclass(frozen=True)
class Curves:
    """Each curve depends on its index and on these fields alone, so any may run anywhere."""

    prepared: Prepared
    trackable: Trackable
    clock: Clock
    guess: Vector | None
    lessons: Lessons

    def schedule(self, index: int) -> tuple[Schedule, float]:
        """After the regular starts that the problem deserves, two in three wander."""
        options = self.prepared.options
        regular = 2 if self.trackable.problem.pairs <= FEW_PAIRS else 1 + len(VARIATIONS)
        rounds, turn = divmod(index - regular, 3)
        schedule, emphasis = Schedule(), 0.0
        if index >= regular and turn < 2 and options.jumping:
            schedule = WANDERING
        elif index:
            place = index - 1 if index < regular or not options.jumping else regular + rounds
            warmer, noise, model_units, emphasis = VARIATIONS[place % len(VARIATIONS)]
            schedule = Schedule(warmer * self.lessons.warmth, noise, model_units)
            if self.lessons.is_lost:
                haste, noise = CAUTIOUS[place % len(CAUTIOUS)]
                schedule, emphasis = replace(schedule, noise=noise, haste=haste), 0.0
        if not options.jumping:
            schedule = replace(schedule, penalty=FOLLOWING_PENALTY * schedule.warmth)
        if options.polish == "none":
            schedule = replace(schedule, accuracy=RAW_ACCURACY, raw=True)
        elif nonzeros(self.trackable.problem) >= CROSSOVER_SIZE:
            schedule = replace(schedule, accuracy=CROSSOVER_ACCURACY)
        return schedule, emphasis

    def track(self, index: int, observe: Observer, trunk: Trunk | None = None) -> Curve:
        trackable, options = self.trackable, self.prepared.options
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
            curve = track_watson(paper, self.prepared.budgets.steps, observe)
        else:
            curve = self._track_tailored(index, rng, origin, observe, trunk)
        duals = trackable.chain.restore_multipliers(curve.multipliers, curve.z)
        return replace(curve, z=trackable.chain.restore(curve.z), multipliers=duals)

    def _track_tailored(
        self,
        index: int,
        rng: np.random.Generator,
        origin: Vector | None,
        observe: Observer,
        trunk: Trunk | None,
    ) -> Curve:
        trackable, options, steps = (
            self.trackable,
            self.prepared.options,
            self.prepared.budgets.steps,
        )
        assert trackable.system is not None
        schedule, emphasis = self.schedule(index)
        weights = trackable.product_weights(schedule.model_units)
        if emphasis and self.lessons.hesitation is not None:
            late = trackable.padded(self.lessons.hesitation[trackable.pairs], 0.0)
            weights = weights * np.exp(emphasis * late / (late.max(initial=0.0) or 1.0))
        form = trackable.system.form
        if not options.jumping:
            homotopy = TailoredMap(form, schedule, weights, rng, origin, growth=FOLLOWING_GROWTH)
            tracker = Tracker(homotopy, observe)
            return tracker.curve(tracker.follow(steps))
        homotopy = TailoredMap(form, schedule, weights, rng, origin, self._common())
        # A kept path must begin at the beginning. The steps are the same either way.
        shares = origin is None and not (schedule.penalty or options.keep_path)
        resume = last_shared(self.lessons.trunk, schedule.warmth) if shares else None
        trunk = trunk if origin is None else None
        return track_jumping(homotopy, trackable.system, steps, observe, resume, trunk)

    def on_to_the_relaxation(self) -> Iterator[tuple[Vector, Multipliers] | None]:
        """Go on from where the trunk ends, with no penalty."""
        system = self.trackable.system
        assert system is not None
        if self.lessons.trunk:
            return interior_points(system, *self.lessons.trunk[-1].vectors[:4])
        return interior_points(system, *cold_start(system, self._common()))

    def _common(self) -> np.random.Generator:
        return np.random.default_rng([self.prepared.options.seed])
