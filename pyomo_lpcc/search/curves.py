"""The curves of a problem or of one of its parts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.homotopy.arclength import Tracker
from pyomo_lpcc.homotopy.curve import Curve, Observer
from pyomo_lpcc.homotopy.jump import track_jumping
from pyomo_lpcc.homotopy.path import Path, PathRecorder
from pyomo_lpcc.homotopy.standard_form import StandardForm
from pyomo_lpcc.homotopy.tailored import Schedule, TailoredMap
from pyomo_lpcc.homotopy.watson import WatsonMap, track_watson
from pyomo_lpcc.homotopy.watson_start import checked, draw_start
from pyomo_lpcc.linalg.fill import SPARSE_BYTES, require_memory
from pyomo_lpcc.linalg.newton import System, newton_system
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.lp import CROSSOVER_SIZE
from pyomo_lpcc.problem import Indices, Vector, nonzeros, with_bound_multipliers
from pyomo_lpcc.reductions.binaries import BinariesAsPairs
from pyomo_lpcc.reductions.chain import Chain
from pyomo_lpcc.reductions.presolve import presolve
from pyomo_lpcc.reductions.weights import symmetrising_weights
from pyomo_lpcc.scaled import Scaled

# Products whose units spread more than this, in natural logarithms, are no duality gap.
ARBITRARY_UNITS = 1.5
# A curve that follows its folds has rho = this times its penalty_onset, over L sqrt(t).
FOLLOWING_PENALTY, FOLLOWING_GROWTH = 0.02, 0.5
# A guide bounds the objective, so the penalty can wait and the pull can be weak: by this factor.
GUIDED = 0.01
# Crossover needs a close endpoint, and with no LP to finish it must be closer still.
CROSSOVER_ACCURACY, RAW_ACCURACY = 1e-5, 1e-8


@dataclass(frozen=True)
class Start:
    """What sets one curve apart."""

    rng: np.random.Generator
    schedule: Schedule = Schedule()  # noqa: RUF009
    # Added to the scaled cost: a row for each side, and a column for each pair, then each binary.
    charges: Vector | None = None
    guide: Vector | None = None  # by pair: the multiple of its product that is added to the cost
    guess: Vector | None = None
    is_first: bool = False


class Curves:
    """``outer`` leads from the problem in which the curves are reported to ``scaled``."""

    def __init__(
        self, outer: Chain, scaled: Scaled, options: Options, worth: Vector | None
    ) -> None:
        self.outer, self.scaled, self.options, self.worth = outer, scaled, options, worth

    @cached_property
    def chain(self) -> Chain:
        """To the problem that the curves run on: presolved, unless the paper's start is given."""
        chain = self.outer
        if self.options.watson_start:
            return replace(chain, steps=chain.steps[:-1])
        if len(chain.problem.integer):
            chain = chain.then(BinariesAsPairs(chain.problem))
        return chain.then(presolve(chain.problem))

    @cached_property
    def _kept(self) -> Indices:
        """Those of the pairs, and then of the binaries, that presolve has left."""
        if self.options.watson_start:
            return np.arange(self.chain.problem.pairs)
        return self.chain.steps[-1].kept_pairs  # type: ignore[attr-defined]

    @cached_property
    def system(self) -> System:
        memory = 1e9 * self.options.memory_limit
        return newton_system(self.chain.problem, self.options.factorisation, memory)

    @cached_property
    def _standard(self) -> StandardForm:
        form = StandardForm(self.chain.problem)
        # Its Jacobian holds the outer product of each row of [N M] with itself.
        entries = min(np.sum(np.diff(form.NM.indptr) ** 2.0), self.chain.problem.size**2)
        require_memory(SPARSE_BYTES * entries, 1e9 * self.options.memory_limit)
        if self.options.watson_start:
            checked(self.options.watson_start, form)
        return form

    def plan(self) -> str | None:
        """Say how the steps will be factored. A factor too large for memory is refused."""
        if self.options.homotopy == "watson":
            _ = self._standard
        elif self.chain.problem.size and self.system and self.options.jumping:
            return self.system.kind
        return "LU" if self.chain.problem.size else None

    def track(
        self,
        start: Start,
        clock: Clock,
        watch: Observer | None = None,
        fork: list[Vector] | None = None,
    ) -> tuple[Curve, Path | None]:
        chain, problem = self.chain, self.outer.original
        recorder = PathRecorder(problem.size + 2 * problem.pairs)

        def observe(t: float, z: Vector, fold: bool) -> None:
            clock.check()
            if self.options.keep_path:
                recorder.add(t, chain.restore(z), fold)
            if watch:
                watch(t, z, fold)

        with np.errstate(all="ignore"):
            curve = self._track(start, observe, fork)
            duals = chain.restore_multipliers(curve.multipliers, curve.z)
            curve = replace(curve, z=chain.restore(curve.z), multipliers=duals)
            if not self.options.keep_path:
                return curve, None
            lambdas, points, folds = recorder.arrays()
            sides = np.array([problem.sides(z) for z in points])
        return curve, Path(lambdas, points, sides[:, 0], sides[:, 1], folds)

    def _track(self, start: Start, observe: Observer, fork: list[Vector] | None) -> Curve:
        options, problem, schedule = self.options, self.chain.problem, start.schedule
        origin = None if start.guess is None else self.chain.reduce(start.guess)
        steps = options.max_steps or (1000 if options.jumping else 5000)
        if not problem.size:
            none, z = np.zeros(problem.pairs), np.empty(0)
            observe(0.0, z, False)
            duals = with_bound_multipliers(problem, np.zeros(len(problem.row_lower)), none, none)
            return Curve("reached", 1.0, 0, 0, 0, z, duals)
        if options.homotopy == "watson":
            given = options.watson_start if start.is_first else None
            given = given or draw_start(self._standard, start.rng, origin)
            paper = WatsonMap(self._standard, given, options.damping, options.damping_sign)
            return track_watson(paper, steps, observe)
        if options.polish == "none":
            schedule = replace(schedule, accuracy=RAW_ACCURACY, unpolished=True)
        elif nonzeros(problem) >= CROSSOVER_SIZE:
            schedule = replace(schedule, accuracy=CROSSOVER_ACCURACY)
        form, weights = self.system.form, self._weights(schedule.model_units)
        charges = None if start.charges is None else start.charges[:, self._kept].ravel()
        if options.jumping:
            guide = None
            if start.guide is not None and start.guide.any():
                guide = np.r_[start.guide[self._pairs], np.zeros(form.pairs - len(self._pairs))]
                penalty_onset, pull = (
                    GUIDED * schedule.penalty_onset,
                    GUIDED * schedule.proximal_weight,
                )
                schedule = replace(schedule, penalty_onset=penalty_onset, proximal_weight=pull)
            homotopy = TailoredMap(form, schedule, weights, start.rng, origin, charges, 0.0, guide)
            return track_jumping(homotopy, self.system, steps, observe, fork)
        schedule = replace(schedule, initial_penalty=FOLLOWING_PENALTY * schedule.penalty_onset)
        homotopy = TailoredMap(form, schedule, weights, start.rng, origin, None, FOLLOWING_GROWTH)
        tracker = Tracker(homotopy, observe)
        return tracker.curve(tracker.follow(steps))

    def all_weights(self) -> Vector:
        """The first curve's weights, by pair of the scaled problem."""
        weights = np.ones(self.scaled.problem.pairs)
        weights[self._pairs] = self._weights(True)[: len(self._pairs)]
        return weights

    @cached_property
    def _pairs(self) -> Indices:
        return self._kept[self._kept < self.scaled.problem.pairs]

    def _weights(self, model_units: bool) -> Vector:
        """Weights that put the products in the model's units, or in ones the data suggest.

        In the model's units their sum is often a duality gap, which makes the best penalty.
        """
        pairs = self._pairs
        written = 1 / (self.scaled.left * self.scaled.right)[pairs]
        fitted = self.scaled.product_rounding[pairs]
        if model_units and self.worth is not None:
            weights = written * self.worth[pairs]
        elif model_units and len(written) and np.log(written / fitted).std() <= ARBITRARY_UNITS:
            weights = written
        else:
            weights = self._structural_weights[: len(pairs)]
        logs = np.log(weights)
        return self._padded(np.exp(logs - logs.sum() / max(len(logs), 1)))

    def _padded(self, by_pair: Vector) -> Vector:
        return np.r_[by_pair, np.ones(len(self._kept) - len(by_pair))]

    @cached_property
    def _structural_weights(self) -> Vector:
        prior = self._padded(self.scaled.product_rounding[self._pairs])
        return symmetrising_weights(self.chain.problem, prior)
