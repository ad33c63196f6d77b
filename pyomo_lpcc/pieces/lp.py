"""Solves linear pieces and their relaxations, until the judge accepts what HiGHS says of them.

    minimise  cost'z  subject to  lower <= (z, matrix z) <= upper

The piece and the box set only the limits on the *activities* (z, matrix z), so one LP serves them
all, and each solve starts from the last basis. Every answer is checked: a point against the
limits, a bound by its multipliers, "infeasible" by a Farkas ray and "unbounded" by a point and a
ray. Where a check fails, the LP is solved again in other ways, and then with limits widened
within the feasibility tolerance. If nothing checks, the status is "unknown".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_lpcc.clock import Clock, add_work
from pyomo_lpcc.engines.highs import HighsLP, LPStatus, Method
from pyomo_lpcc.judge import Judge, Proof
from pyomo_lpcc.pieces.fallbacks import ElasticLP, RescaledLP
from pyomo_lpcc.pieces.interface import PieceSolver
from pyomo_lpcc.pieces.settings import LP, RAYS
from pyomo_lpcc.pieces.subproblem import SubproblemResult, Unbounded
from pyomo_lpcc.pieces.whole_rays import whole_multiples
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import FREE, Box, Limits, Piece, piece_of, recession_cone


@dataclass(frozen=True)
class Task:
    """One request to minimise over a piece.

    Attributes
    ----------
    exact : Limits
        The limits of the piece and box, against which a point or a Farkas ray is checked.
    limits : Limits
        The limits that the engine gets. They are ``exact``, or a little wider on a later try.
    cutoff : float
        The engine may stop once the minimum is proved to be no lower than this.
    cost : Vector or None
        A linear cost to minimise in place of the objective. The result then has no bound, and
        its ``duals`` are the engine's unchecked multipliers for the rows alone.
    complete : bool
        Whether every pair is pinned and every integer fixed, so that a point is the problem's.
    """

    piece: Piece
    box: Box
    exact: Limits
    limits: Limits
    cutoff: float
    cost: Vector | None
    complete: bool

    def unknown(self) -> SubproblemResult:
        """Return the result that says that nothing was established for this task."""
        return SubproblemResult("unknown", self.piece, self.box)

    def infeasible(self, farkas_ray: Vector) -> SubproblemResult:
        """Return the result that says that this task has no point, with the ray that proves it."""
        return SubproblemResult(
            "infeasible", self.piece, self.box, value=np.inf, bound=np.inf, duals=farkas_ray
        )


class Checked(NamedTuple):
    """An engine's answer as a result, and whether its multipliers prove all of its status."""

    result: SubproblemResult
    is_proved: bool


class PieceLP(PieceSolver):
    """Solves the pieces of a problem with a linear objective, and checks every answer.

    The solvers of quadratic pieces extend this class, since they too need LPs: to prove
    infeasibility, to find rays and to repair. They override ``_optimise``.

    Attributes
    ----------
    lenient : bool
        If True, "infeasible" means that there is no point within the feasibility tolerance.
        If False, it may mean only that there is no exact point.
    marginal : bool
        Whether some "infeasible" so far has had only that weaker meaning.
    from_tableau : bool
        Whether the last Farkas ray is an extreme one, whose constraints are an irreducible set.
    relaxed : Piece
        The piece that leaves every pair free.
    """

    def __init__(self, judge: Judge, clock: Clock, lenient: bool = False) -> None:
        """Prepare to solve pieces of the judge's problem. Engines are built when first needed.

        A ``lenient`` solver says "infeasible" only if no point is within the feasibility tolerance.
        Any other may say so if no point is exact, and then sets ``marginal``.
        """
        self.judge = judge
        self.clock = clock
        self.lenient = lenient
        self.problem = judge.problem
        self.ranges = judge.ranges
        # The piece that leaves every pair free.
        self.relaxed = judge.ranges.relaxed
        self.solves = 0
        self.marginal = False
        # Whether the last Farkas ray is an extreme one, so that none of its constraints is spare.
        self.from_tableau = True
        self._no_cost = np.zeros(self.problem.size)

    @cached_property
    def _main(self) -> RescaledLP:
        """Build the LP in the scaled problem's units, which is tried first."""
        return RescaledLP(self.ranges, units=None, clock=self.clock)

    @cached_property
    def _unscaled(self) -> RescaledLP:
        """Build the LP in the model's own units, for when the scaled one fails.

        ``judge.units`` holds the size, in the model's units, of one scaled unit of each variable
        and row.
        """
        engine = RescaledLP(self.ranges, self.judge.units, self.clock)
        engine.cost_factor = 1 / self.judge.scaled.objective
        return engine

    @cached_property
    def _elastic(self) -> ElasticLP:
        """Build the LP that minimises the rows' breaches, for when HiGHS gives no Farkas ray."""
        return ElasticLP(self.ranges, self.clock)

    # Where the next solve begins

    def start_near(self, piece: Piece, box: Box, z: Vector) -> None:
        """Let the next solve begin at ``z``, which nearly solves ``piece``, if the LP is large."""
        if self.ranges.matrix.nnz >= LP.crossover_nonzeros:
            lower, upper = self.ranges.limits(piece, box)
            self._main.load((lower, np.maximum(lower, upper)), self.problem.cost)
            self._main.lp.start_near(self.ranges.activities(z))

    def stay_at(self, result: SubproblemResult) -> None:
        """Hint that the next solve should begin at ``result``. An LP just keeps its last basis."""

    def here(self) -> Any:
        """Return a bookmark of where the last solve ended, for ``go_back``, or None."""
        if isinstance(self._main.lp, HighsLP):
            return self._main.lp.basis()
        return None

    def go_back(self, place: Any) -> None:
        """Let the next solve begin at a bookmark that ``here`` returned."""
        if isinstance(self._main.lp, HighsLP):
            self._main.lp.set_basis(place)

    # Solving

    def solve(
        self, piece: Piece, box: Box = None, cutoff: float = np.inf, cost: Vector | None = None
    ) -> SubproblemResult:
        """Minimise over a piece and a box, as ``PieceSolver.solve`` describes.

        With ``cost``, that linear function is minimised in place of the objective. The result's
        ``value`` is still the objective's, and it has no bound.
        """
        return self.solve_within(piece, box, self.ranges.limits(piece, box), cutoff, cost)

    def solve_penalised(self, penalty: Vector, box: Box) -> SubproblemResult:
        """Minimise the objective plus ``penalty'z`` with every pair left free.

        A very heavy penalty is scaled down together with the cost, which leaves the minimiser as it
        is.
        """
        shrinkage = max(1.0, abs(penalty).max(initial=0.0) / LP.heaviest_penalty)
        return self.solve(self.relaxed, box, cost=(self.problem.cost + penalty) / shrinkage)

    def solve_within(
        self, piece: Piece, box: Box, exact: Limits, cutoff: float, cost: Vector | None
    ) -> SubproblemResult:
        """Minimise as ``solve`` does, but within the limits ``exact``, which may be tighter.

        If the status is "unknown", the limits are widened: first by the rounding in the data
        (``judge.residue``), and then by most of the feasibility tolerance (``judge.leeway``).
        """
        self.solves += 1
        add_work(2e5 + 100 * len(exact[0]) + 50 * len(piece) + 5 * self.ranges.matrix.nnz)
        judge = self.judge
        complete = self.ranges.is_complete(piece, box)
        task = Task(piece, box, exact, limits=exact, cutoff=cutoff, cost=cost, complete=complete)
        result = self._solve_task(task)
        if result.status == "unknown":
            wider = judge.widened(exact, judge.residue)
            result = self._solve_task(replace(task, limits=wider))
        if result.status == "unknown":
            widest = judge.widened(exact, LP.usable_tolerance * judge.leeway)
            result = self._solve_task(replace(task, limits=widest))
        return result

    def at(self, z: Vector) -> SubproblemResult | None:
        """Return the point ``z`` as a result with no multipliers, or None if it is infeasible.

        It is moved exactly into its variables' limits if it stays feasible there. ``z`` and the
        result are in scaled units.
        """
        piece = piece_of(*self.problem.sides(z))
        box = self.ranges.box_at(z)
        limits = self.ranges.limits(piece, box)
        activities = self.ranges.activities(z)
        if not self.judge.accepts(activities, limits):
            return None
        clipped, clipped_activities = self._clipped(z, limits)
        if self.judge.accepts(clipped_activities, limits):
            z = clipped
            activities = clipped_activities
        value = self.problem.objective(z)
        no_duals = np.zeros(len(activities))
        left, right = self.judge.sides(activities)
        return SubproblemResult(
            "optimal", piece, box, value, bound=-np.inf, duals=no_duals, z=z, left=left, right=right
        )

    def _solve_task(self, task: Task) -> SubproblemResult:
        """Optimise, unless the limits of some activity cannot be met by any point at all."""
        impossible = self._impossible(task.limits)
        if np.count_nonzero(impossible):
            return self._refute_impossible_limits(task, impossible)
        return self._optimise(task)

    def _optimise(self, task: Task) -> SubproblemResult:
        """Try each way of solving the LP, and return the first answer that is proved in full.

        If none is, return the best feasible point with the best bound seen, or else "unknown".
        """
        best: SubproblemResult | None = None
        for engine, status in self._attempts(task):
            if status in ("infeasible", "unknown"):
                refuted = self._refute(task, engine if status == "infeasible" else None)
                if refuted is not None:
                    return refuted
                if status == "infeasible" and task.limits is task.exact:
                    break  # it is infeasible by a hair, so the caller will widen the limits
            elif status == "unbounded":
                confirmed = self._confirm_unbounded(task, engine)
                if confirmed is not None:
                    return confirmed
            else:
                if status == "cut off":
                    result, is_proved = self._check_cut_off(task, engine)
                else:
                    result, is_proved = self._check_optimum(task, engine)
                if is_proved:
                    return result
                best = _better_point(best, result)
        return task.unknown() if best is None else best

    def _attempts(self, task: Task) -> Iterator[tuple[RescaledLP, LPStatus]]:
        """Solve the LP in one way after another, and yield the engine and its status each time.

        The cheapest ways come first. The caller asks for the next only if a check has failed.
        """
        main = self._main
        cost = self.problem.cost if task.cost is None else task.cost

        def run(engine: RescaledLP, method: Method, cutoff: float = np.inf) -> LPStatus:
            """Load the task into an engine, and solve it by one of HiGHS's methods."""
            engine.load(task.limits, cost)
            return engine.lp.solve(cutoff * engine.cost_factor, method)

        status = run(main, "warm", task.cutoff)
        yield main, status
        if status == "cut off":
            status = run(main, "warm")
            yield main, status
        if status == "optimal":
            yield main, run(main, "tight")
            # A factor that works stays for later solves, as the caller then asks for no more.
            usual_factor = main.cost_factor
            for factor in LP.cost_factors:
                main.cost_factor = factor
                yield main, run(main, "warm")
            main.cost_factor = usual_factor
            if main.lp.large:
                return
        yield main, run(main, "interior" if main.lp.large else "primal")
        yield self._unscaled, run(self._unscaled, "warm")
        if not main.lp.large:
            yield self._unscaled, run(self._unscaled, "tight")

    def _any_point(self, task: Task) -> SubproblemResult:
        """Find any point within the task's limits by an LP, or prove that there is none."""
        return self._optimise(replace(task, cutoff=np.inf, cost=self._no_cost))

    # Checking a point and a bound

    def _check_cut_off(self, task: Task, engine: RescaledLP) -> Checked:
        """Work out the bound of the engine's multipliers, and whether it reaches the cutoff."""
        _, y = engine.solution()
        proof = self.judge.bound(y, task.limits, task.cutoff, self.problem.cost)
        bound = proof.bound - proof.rounding
        result = SubproblemResult(
            "cut off", task.piece, task.box, value=np.inf, bound=bound, duals=proof.duals
        )
        return Checked(result, bound >= self.judge.gap.just_below(task.cutoff))

    def _check_optimum(self, task: Task, engine: RescaledLP) -> Checked:
        """Check that the engine's point is feasible, and that its multipliers prove it optimal.

        Feasibility matters only for a complete piece, whose point may become the answer. Optimality
        matters only if the objective itself was minimised. A piece is complete if every pair is
        pinned and every integer fixed.
        """
        z, y = engine.solution()
        z, activities = self._clipped(z, task.limits)
        if task.complete:
            z, activities = self._refined_if_inexact(task, engine, z, activities, y)
            if not self.judge.accepts(activities, task.exact):
                return Checked(task.unknown(), is_proved=False)
        value = self.problem.objective(z)
        bound = -np.inf
        duals = y
        is_proved = True
        if task.cost is None:
            enough = self.judge.gap.just_below(value)
            proof = self._bound_from(task, engine, y, enough)
            duals = proof.duals
            is_proved = proof.bound + proof.rounding >= enough
            bound = proof.bound - proof.rounding
            if bound >= enough:
                bound = max(bound, value)
        left, right = self._sides(task, activities)
        result = SubproblemResult(
            "optimal", task.piece, task.box, value, bound, duals, z, left, right
        )
        return Checked(result, is_proved)

    def _refined_if_inexact(
        self, task: Task, engine: RescaledLP, z: Vector, activities: Vector, y: Vector
    ) -> tuple[Vector, Vector]:
        """Return the vertex ``z`` and its activities, refined if it misses its rows and that helps.

        ``y`` holds the rows' multipliers, which say which rows should be on a limit.
        """
        miss = _largest_miss(activities, task.limits, y)
        if miss > LP.largest_miss:
            refined, _ = engine.solution(refine_point=True)
            refined, refined_activities = self._clipped(refined, task.limits)
            if _largest_miss(refined_activities, task.limits, y) < miss:
                return refined, refined_activities
        return z, activities

    def _bound_from(self, task: Task, engine: RescaledLP, y: Vector, enough: float) -> Proof:
        """Return the bound that the multipliers ``y`` prove, refined if short of ``enough``."""
        proof = self.judge.bound(y, task.limits, enough, self.problem.cost)
        if proof.bound + proof.rounding < enough:
            _, refined = engine.solution(refine_duals=True)
            proof = self.judge.bound(refined, task.limits, enough, self.problem.cost)
        return proof

    def _clipped(self, z: Vector, limits: Limits) -> tuple[Vector, Vector]:
        """Return the point ``z`` moved into the variables' limits, and its activities there."""
        lower, upper = limits
        z = np.minimum(np.maximum(z, lower[: len(z)]), upper[: len(z)])
        return z, self.ranges.activities(z)

    def _sides(self, task: Task, activities: Vector) -> tuple[Vector, Vector]:
        """Return the pairs' left and right sides. On a complete piece, noise is set to zero.

        A piece is complete if every pair is pinned and every integer fixed.
        """
        if task.complete:
            return self.judge.sides(activities)
        return self.ranges.sides(activities)

    # Proving infeasibility

    def _impossible(self, limits: Limits) -> Mask:
        """Mark the activities whose limits cross, and the empty rows whose limits exclude zero."""
        lower, upper = limits
        impossible = lower > upper
        empty = self.ranges.empty
        if len(empty):
            impossible[empty] |= (lower[empty] > 0) | (upper[empty] < 0)
        return impossible

    def _refute_impossible_limits(self, task: Task, impossible: Mask) -> SubproblemResult:
        """Return "infeasible" if a marked activity's limits stay impossible when widened.

        They are widened by the feasibility tolerance (``leeway``). Unless the solver is
        ``lenient``, which demands that much, the rounding in the data (``residue``) is tried next,
        and ``marginal`` records such a weaker proof. If neither proves it, the status is "unknown".
        """
        judge = self.judge
        allowances = [judge.leeway] if self.lenient else [judge.leeway, judge.residue]
        for allowance in allowances:
            still_impossible = impossible & self._impossible(judge.widened(task.exact, allowance))
            if still_impossible.any():
                if allowance is judge.residue:
                    self.marginal = True
                self.from_tableau = True
                # Either limit of that activity may be a pinned side's. NaN stands for both signs.
                duals = np.zeros(len(impossible))
                duals[still_impossible.argmax()] = np.nan
                return task.infeasible(duals)
        return task.unknown()

    def _refute(self, task: Task, engine: RescaledLP | None) -> SubproblemResult | None:
        """Prove the task infeasible by a Farkas ray, or return None if no ray checks.

        ``engine`` is one that has just found the LP infeasible, if any has. Its own ray is tried
        first, and then that of the LP which minimises the rows' breaches.
        """
        if engine is not None:
            refuted = self._check_farkas_ray(task, engine.farkas_ray(), from_tableau=True)
            if refuted is not None:
                return refuted
        elastic_ray = self._elastic.farkas_ray(task.limits)
        return self._check_farkas_ray(task, elastic_ray, from_tableau=False)

    def _check_farkas_ray(
        self, task: Task, ray: Vector | None, from_tableau: bool
    ) -> SubproblemResult | None:
        """Return "infeasible" if the row weights ``ray`` prove it with enough margin, or None.

        The proof must hold with the limits widened by the feasibility tolerance (``leeway``).
        Unless the solver is ``lenient``, one that outlasts only the rounding in the data
        (``residue``) will do, and ``marginal`` records that. ``from_tableau`` says whether the ray
        is the simplex method's own, whose constraints form an irreducible set.
        """
        if ray is None:
            return None
        judge = self.judge
        proof = judge.refutation(ray, task.exact)
        if not judge.refutes(proof, task.exact, judge.leeway):
            if self.lenient or not judge.refutes(proof, task.exact, judge.residue):
                return None
            self.marginal = True
        self.from_tableau = from_tableau
        return task.infeasible(proof.duals)

    # Proving unboundedness

    def _confirm_unbounded(self, task: Task, engine: RescaledLP) -> SubproblemResult | None:
        """Back the engine's "unbounded" with a checked point and ray, each found by an LP.

        Return None if no ray checks, and the outcome of the search for a point if that fails.
        A task with a cost of its own proves nothing, so there the engine is believed.
        """
        if task.cost is not None:
            return SubproblemResult("unbounded", task.piece, task.box)
        point = self._any_point(task)
        if point.status != "optimal":
            return point
        ray = self._ray_of_cost(task.exact, self.problem.cost, self.judge.cost_terms, engine)
        if ray is None:
            return None
        return self._unbounded(task, point.z, ray)

    def _unbounded(self, task: Task, point: Vector, ray: Vector) -> SubproblemResult:
        """Report a checked ray: raise ``Unbounded`` for a complete piece, or else return a result.

        A relaxation's result has a point far along the ray, where the pairs that the ray breaches
        stand out for branching. A piece is complete if every pair is pinned and every integer
        fixed.
        """
        if task.complete:
            raise Unbounded(point, ray)
        # With every pair pinned only integers are left to choose, and the nearer the better.
        distance = RAYS.far * (1 + abs(point).max()) if (task.piece == FREE).any() else 0.0
        far = point + distance * ray
        left, right = self.problem.sides(far)
        return SubproblemResult(
            "unbounded",
            task.piece,
            task.box,
            value=-np.inf,
            bound=-np.inf,
            z=far,
            left=left,
            right=right,
            ray=ray,
        )

    def descent_ray(self, limits: Limits) -> Vector | None:
        """Return a checked ray that takes the objective to -inf from any point, or None."""
        return self._ray_of_cost(limits, self.problem.cost, self.judge.cost_terms, self._main)

    def _ray_of_cost(
        self, limits: Limits, cost: Vector, terms: Vector, engine: RescaledLP
    ) -> Vector | None:
        """Return a checked direction that lowers ``cost`` and never meets the limits, or None.

        It minimises the cost over such directions with entries of at most one, in the engine's
        units. ``terms`` is the size against which an error in each cost is measured.
        """
        size = self.problem.size
        cone = recession_cone(limits)
        longest = 1.0 if engine.units is None else 1 / engine.units[:size]
        lower, upper = self._cut_to_box(cone, -longest, longest)
        engine.load((lower, upper), cost)
        for method in ("warm", "tight"):
            if engine.lp.solve(method=method) != "optimal":
                continue
            ray = np.clip(engine.solution()[0], lower[:size], upper[:size])
            cleaned = np.where(abs(ray) > RAYS.lp_noise * abs(ray).max(), ray, 0.0)
            for candidate in (ray, cleaned):
                if self.judge.is_ray(candidate, cone, cost, terms):
                    return candidate
        return None

    def _cut_to_box(
        self, limits: Limits, lowest: Vector | float, highest: Vector | float
    ) -> Limits:
        """Return a copy of the limits with the variables also held between these two values."""
        size = self.problem.size
        lower = limits[0].copy()
        upper = limits[1].copy()
        lower[:size] = np.maximum(lower[:size], lowest)
        upper[:size] = np.minimum(upper[:size], highest)
        return lower, upper

    def integer_ray(self, point: SubproblemResult) -> Vector | None:
        """Return a ray of descent from a feasible point, in its piece with the integers set free.

        Its integer entries are made whole. With rational data some multiple of any ray is whole,
        so the ray still counts if that multiple is too long to find. None means there is no ray.
        """
        limits = self.ranges.limits(point.piece)
        ray = self.descent_ray(limits)
        if ray is None:
            return None
        whole = self._made_whole(ray, point.z, limits)
        return ray if whole is None else whole

    def _made_whole(self, ray: Vector, z: Vector, limits: Limits) -> Vector | None:
        """Return a checked ray from ``z``, near ``ray``, with whole steps for integers, or None."""
        cone = recession_cone(limits)
        for multiple in whole_multiples(ray, self.ranges.integer):
            if self.judge.falls_without_limit(z, multiple, cone):
                return multiple
            refitted = self._with_continuous_refitted(multiple, cone)
            if refitted is not None and self.judge.falls_without_limit(z, refitted, cone):
                return refitted
        return None

    def _with_continuous_refitted(self, ray: Vector, cone: Limits) -> Vector | None:
        """Return a direction in the cone that has the integer entries of ``ray``, or None.

        Rounding those may have taken ``ray`` out of the cone. An LP moves each continuous entry
        by at most one to bring it back.
        """
        size = self.problem.size
        freedom = np.ones(size)
        freedom[self.ranges.integer] = 0.0
        lower, upper = self._cut_to_box(cone, ray - freedom, ray + freedom)
        if (lower > upper).any():
            return None
        self._main.load((lower, upper), self.problem.gradient(ray))
        if self._main.lp.solve() != "optimal":
            return None
        return np.clip(self._main.solution()[0], lower[:size], upper[:size])


def _better_point(best: SubproblemResult | None, new: SubproblemResult) -> SubproblemResult | None:
    """Return ``new`` with the higher of the two bounds if its point is no worse, else ``best``."""
    if new.status != "optimal":
        return best
    if best is None:
        return new
    if new.value <= best.value:
        return replace(new, bound=max(new.bound, best.bound))
    return best


def _largest_miss(activities: Vector, limits: Limits, y: Vector) -> float:
    """Return the most that an activity breaches a limit, or that a binding row is off its limit.

    A row binds if its multiplier in ``y`` is not zero. The rows are the last activities.
    """
    lower, upper = limits
    slacks = np.minimum(activities - lower, upper - activities)
    largest_breach = -slacks.min(initial=0.0)
    binding_slacks = slacks[len(activities) - len(y) :][y != 0]
    return max(largest_breach, binding_slacks[binding_slacks < np.inf].max(initial=0.0))
