"""Sets up and tracks the homotopy curves of a problem, or of one of its parts.

The mathematics is in the package ``homotopy``. This module presolves the problem for it, chooses
the map and the weights of the pairs' products, and takes the endpoint back to the given problem.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_lpcc.chain import Chain
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.homotopy.arclength import Tracker
from pyomo_lpcc.homotopy.curve import Curve, Observer
from pyomo_lpcc.homotopy.jump import track_jumping
from pyomo_lpcc.homotopy.path import Path, PathRecorder
from pyomo_lpcc.homotopy.standard_form import StandardForm
from pyomo_lpcc.homotopy.tailored import Schedule, TailoredMap
from pyomo_lpcc.homotopy.watson import WatsonMap, track_watson
from pyomo_lpcc.homotopy.watson_start import checked_start, draw_start
from pyomo_lpcc.linalg.fill import require_memory
from pyomo_lpcc.linalg.newton import System, newton_system
from pyomo_lpcc.linalg.settings import COSTS
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.settings import LP
from pyomo_lpcc.problem import LPCC, Indices, Vector, count_nonzeros, with_bound_multipliers
from pyomo_lpcc.reductions.binaries import BinariesAsPairs
from pyomo_lpcc.reductions.presolve import presolve
from pyomo_lpcc.reductions.weights import symmetrising_weights
from pyomo_lpcc.scaled import Scaled
from pyomo_lpcc.search.settings import CURVES

_BYTES_IN_GIGABYTE = 1e9


@dataclass(frozen=True)
class Start:
    """What makes one curve differ from another."""

    rng: np.random.Generator
    schedule: Schedule = field(default_factory=Schedule)
    # Costs on the sides, which are added to the scaled objective. There is a row for the left sides
    # and one for the right sides, and a column for each pair and then for each binary variable.
    charges: Vector | None = None
    # For each pair, a multiple of its product that is added to the objective from the outset.
    guide: Vector | None = None
    # A point of the given problem to start from.
    guess: Vector | None = None
    # Whether this is the first curve, for which the user may have prescribed a ``WatsonStart``.
    is_first: bool = False


class TrackedCurve(NamedTuple):
    """A curve's endpoint and counts, and its points if the user has asked to keep them."""

    curve: Curve
    path: Path | None


class Curves:
    """Tracks any number of curves on one problem, which is presolved and analysed only once.

    Parameters
    ----------
    to_scaled : Chain
        Leads from the given problem, in whose terms curves are reported, to ``scaled``.
    scaled : Scaled
        The problem on which pieces are solved.
    paired : LPCC
        The given problem with all its pairs, whose sides are recorded along a path.
    options : Options
        They choose the map, the tracker and the linear algebra.
    followers_weights : array or None
        For each pair, what its follower's duality gap is worth to the leader.
    """

    def __init__(
        self,
        to_scaled: Chain,
        scaled: Scaled,
        paired: LPCC,
        options: Options,
        followers_weights: Vector | None,
    ) -> None:
        """Store the problem and the options. Presolve waits until a curve needs it.

        ``to_scaled`` holds the reductions from the given problem to ``scaled``, on which pieces are
        solved. ``paired`` is the given problem with all its pairs, whose sides a path records.
        ``followers_weights`` has, for each pair of a bilevel model, what its follower's duality gap
        is worth to the leader, and is None otherwise.
        """
        self.to_scaled = to_scaled
        self.scaled = scaled
        self.paired = paired
        self.options = options
        self.followers_weights = followers_weights

    @cached_property
    def chain(self) -> Chain:
        """Return the chain from the given problem to the one that the curves run on.

        Binary variables become pairs, and then the problem is presolved. A ``WatsonStart`` refers
        to the problem as it was written, so with one there is no presolve and no scaling.
        """
        chain = self.to_scaled
        if self.options.watson_start is not None:
            return replace(chain, steps=chain.steps[:-1])
        if len(chain.problem.integer):
            chain = chain.then(BinariesAsPairs(chain.problem))
        return chain.then(presolve(chain.problem))

    @property
    def chain_from_scaled(self) -> Chain:
        """Return the last steps of ``chain``, which begin at the scaled problem."""
        return Chain(self.scaled.problem, self.chain.steps[len(self.to_scaled.steps) :])

    @cached_property
    def system(self) -> System:
        """Return the Newton system of the tailored map, or raise MemoryError if it is too large."""
        memory = _BYTES_IN_GIGABYTE * self.options.memory_limit
        return newton_system(self.chain.problem, self.options.factorisation, memory)

    def choose_factorisation(self) -> str | None:
        """Set up the linear algebra and return its name, or None if presolve has left nothing.

        A factor that would not fit in memory raises MemoryError here, before any curve begins. The
        paper's map, and any curve that follows its folds, use "LU".
        """
        if self.options.homotopy == "watson":
            _ = self._standard_form
        if not self.chain.problem.size:
            return None
        if self.options.homotopy == "watson":
            return "LU"
        kind = self.system.kind
        return kind if self.options.jumping else "LU"

    def track(
        self,
        start: Start,
        clock: Clock,
        watch: Observer | None = None,
        unpenalised_point: list[Vector] | None = None,
    ) -> TrackedCurve:
        """Track one homotopy curve, and return it in the variables of the given problem.

        ``start`` has the curve's random numbers, schedule and starting point. ``watch(t, z,
        is_fold)`` is called at each step, with z in the presolved variables. ``unpenalised_point``
        is an output: if it is a list, the curve's last point before the penalty on the pairs'
        products begins is appended. The result has a path only with the option ``keep_path``.
        """
        recorder = PathRecorder(self.paired.size + 2 * self.paired.pairs)

        def observe(t: float, z: Vector, is_fold: bool) -> None:
            """Check the clock, add the presolved point ``z`` to any path, and call ``watch``.

            The step is at lambda = 1 - t, and ``is_fold`` says whether the curve turns back there.
            """
            clock.check()
            if self.options.keep_path:
                recorder.add(t, self.chain.restore(z), is_fold)
            if watch is not None:
                watch(t, z, is_fold)

        with np.errstate(all="ignore"):
            curve = self._track_presolved(start, observe, unpenalised_point)
            z, multipliers = self.chain.restore_solution(curve.z, curve.multipliers)
            curve = replace(curve, z=z, multipliers=multipliers)
            if not self.options.keep_path:
                return TrackedCurve(curve, None)
            lambdas, points, folds = recorder.arrays()
            sides = np.array([self.paired.sides(point) for point in points])
        return TrackedCurve(curve, Path(lambdas, points, sides[:, 0], sides[:, 1], folds))

    def scaled_endpoint(self, curve: Curve) -> Vector:
        """Return the endpoint of a tracked curve as a point of the scaled problem."""
        return self.to_scaled.reduce(curve.z)

    def usual_weights(self) -> Vector:
        """Return the first curve's weight on the product of each pair of the scaled problem."""
        weights = np.ones(self.scaled.problem.pairs)
        weights[self._kept_pairs] = self._weights(in_model_units=True)[: len(self._kept_pairs)]
        return weights

    def _track_presolved(
        self, start: Start, observe: Observer, unpenalised_point: list[Vector] | None
    ) -> Curve:
        """Track a curve of the presolved problem with the map and the tracker of the options.

        ``start.guess`` is a point of the given problem, and the result is in presolved variables.
        ``observe(t, z, is_fold)`` is called at each step. ``unpenalised_point`` is an output list:
        a curve that jumps its folds appends its last point before the pairs' products are
        penalised, and other curves leave it alone.
        """
        if not self.chain.problem.size:
            observe(0.0, np.empty(0), is_fold=False)
            return self._empty_curve()
        origin = None if start.guess is None else self.chain.reduce(start.guess)
        if self.options.homotopy == "watson":
            return self._track_papers_map(start, origin, observe)
        if self.options.jumping:
            return self._jump_folds(start, origin, observe, unpenalised_point)
        return self._follow_folds(start, origin, observe)

    def _empty_curve(self) -> Curve:
        """Return the curve of a problem in which presolve has fixed every variable."""
        problem = self.chain.problem
        on_rows = np.zeros(len(problem.row_lower))
        on_sides = np.zeros(problem.pairs)
        multipliers = with_bound_multipliers(problem, on_rows, on_sides, on_sides)
        return Curve(
            "reached",
            final_lambda=1.0,
            steps=0,
            factorisations=0,
            folds=0,
            z=np.empty(0),
            multipliers=multipliers,
        )

    def _track_papers_map(self, start: Start, origin: Vector | None, observe: Observer) -> Curve:
        """Track the map of Watson et al., from the user's start or from a random one.

        The user's start is only for the first curve. A random one is drawn with ``origin``, a
        presolved point or None, as its guess. ``observe(t, z, is_fold)`` is called at each step.
        """
        options = self.options
        if start.is_first and options.watson_start is not None:
            watson_start = options.watson_start
        else:
            watson_start = draw_start(self._standard_form, start.rng, origin)
        homotopy = WatsonMap(
            self._standard_form, watson_start, options.damping, options.damping_sign
        )
        return track_watson(homotopy, options.max_steps or CURVES.following_steps, observe)

    def _jump_folds(
        self,
        start: Start,
        origin: Vector | None,
        observe: Observer,
        unpenalised_point: list[Vector] | None,
    ) -> Curve:
        """Track our own homotopy map by long steps, which jump across its folds (turning points).

        ``start.charges`` (extra costs on the pairs' sides) and ``start.guide`` (multiples of the
        pairs' products, which keep the objective bounded) are cut down to the pairs that presolve
        has kept. A guide also rescales the schedule's penalty onset and proximal weight. ``origin``
        is a presolved point to start from, or None. ``observe(t, z, is_fold)`` is called at each
        step. ``unpenalised_point`` is an output list, which receives the last point with no
        penalty.
        """
        schedule = self._with_accuracy(start.schedule)
        form = self.system.form
        weights = self._weights(schedule.model_units)
        charges = None
        if start.charges is not None:
            charges = start.charges[:, self._kept_choices].ravel()
        guide = None
        if start.guide is not None and start.guide.any():
            on_binaries = np.zeros(form.pairs - len(self._kept_pairs))
            guide = np.concatenate([start.guide[self._kept_pairs], on_binaries])
            schedule = replace(
                schedule,
                penalty_onset=CURVES.guided_factor * schedule.penalty_onset,
                proximal_weight=CURVES.guided_factor * schedule.proximal_weight,
            )
        homotopy = TailoredMap(
            form, schedule, weights, start.rng, origin, charges, growth=0.0, guide=guide
        )
        steps = self.options.max_steps or CURVES.jumping_steps
        return track_jumping(homotopy, self.system, steps, observe, unpenalised_point)

    def _follow_folds(self, start: Start, origin: Vector | None, observe: Observer) -> Curve:
        """Track our own homotopy map by arclength, through its folds (turning points).

        The penalty on the pairs' products is there from the outset. ``origin`` is a presolved point
        to start from, or None, and ``observe(t, z, is_fold)`` is called at each step.
        """
        schedule = self._with_accuracy(start.schedule)
        penalty = CURVES.following_penalty * schedule.penalty_onset
        schedule = replace(schedule, initial_penalty=penalty)
        weights = self._weights(schedule.model_units)
        homotopy = TailoredMap(
            self.system.form, schedule, weights, start.rng, origin, growth=CURVES.following_growth
        )
        tracker = Tracker(homotopy, observe)
        return tracker.curve(tracker.follow(self.options.max_steps or CURVES.following_steps))

    def _with_accuracy(self, schedule: Schedule) -> Schedule:
        """Return the curve's schedule, set to end more accurately where that is needed.

        It is with ``polish='none'``, where the endpoint is itself the answer, and on a large
        problem, where an LP basis is built from the endpoint (a crossover).
        """
        if self.options.polish == "none":
            return replace(schedule, accuracy=CURVES.unpolished_accuracy, unpolished=True)
        if count_nonzeros(self.chain.problem) >= LP.crossover_nonzeros:
            return replace(schedule, accuracy=CURVES.crossover_accuracy)
        return schedule

    @cached_property
    def _standard_form(self) -> StandardForm:
        """Return the problem in the paper's form, after checking its size and the user's start."""
        form = StandardForm(self.chain.problem)
        # The map's Jacobian holds the outer product of each row of [N M] with itself.
        entries = min(np.sum(np.diff(form.NM.indptr) ** 2.0), self.chain.problem.size**2)
        require_memory(
            COSTS.sparse_entry_bytes * entries, _BYTES_IN_GIGABYTE * self.options.memory_limit
        )
        if self.options.watson_start is not None:
            checked_start(self.options.watson_start, form)
        return form

    @cached_property
    def _kept_choices(self) -> Indices:
        """Return the indices of the pairs that presolve, the chain's last step, has kept.

        Binary variables have become pairs, numbered after the true ones. With a ``watson_start``
        there is no presolve, so all are kept.
        """
        if self.options.watson_start is not None:
            return np.arange(self.chain.problem.pairs)
        return self.chain.steps[-1].kept_pairs  # type: ignore[attr-defined]

    @cached_property
    def _kept_pairs(self) -> Indices:
        """Return which pairs of the scaled problem presolve has kept."""
        return self._kept_choices[self._kept_choices < self.scaled.problem.pairs]

    def _weights(self, in_model_units: bool) -> Vector:
        """Return a weight for the product of each presolved pair, with a geometric mean of 1.

        In the model's own units the sum of the products is often a duality gap, which makes the
        best penalty. So the weights undo the scaling, unless those units look arbitrary or are not
        wanted. Then they are the weights that make the pairs' matrix most nearly symmetric.
        """
        pairs = self._kept_pairs
        unscaling = 1 / (self.scaled.left * self.scaled.right)[pairs]
        if in_model_units and self.followers_weights is not None:
            weights = unscaling * self.followers_weights[pairs]
        elif in_model_units and self._have_one_unit(unscaling):
            weights = unscaling
        else:
            weights = self._symmetrising_weights[: len(pairs)]
        logarithms = np.log(weights)
        mean = logarithms.sum() / max(len(logarithms), 1)
        return self._with_binaries(np.exp(logarithms - mean))

    def _have_one_unit(self, unscaling: Vector) -> bool:
        """Return whether the pairs' products seem to share one unit in the model as written.

        ``unscaling`` has the factor that takes each kept pair's scaled product back to the model's
        units. They do if the logarithms of those factors, corrected for the rounding of the scaling
        to powers of two, have a small standard deviation.
        """
        if not len(unscaling):
            return False
        spread = np.log(unscaling / self.scaled.product_rounding[self._kept_pairs]).std()
        return bool(spread <= CURVES.arbitrary_spread)

    @cached_property
    def _symmetrising_weights(self) -> Vector:
        """Return the weights that make the presolved pairs' matrix most nearly symmetric."""
        prior = self._with_binaries(self.scaled.product_rounding[self._kept_pairs])
        return symmetrising_weights(self.chain.problem, prior)

    def _with_binaries(self, weights: Vector) -> Vector:
        """Return the kept pairs' weights, followed by a 1 for each kept binary variable."""
        return np.concatenate([weights, np.ones(len(self._kept_choices) - len(weights))])
