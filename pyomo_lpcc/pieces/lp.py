"""Solves pieces and their relaxations until the judge accepts what HiGHS says of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock, add_work
from pyomo_lpcc.engines.highs import HighsLP, LPStatus, Method
from pyomo_lpcc.judge import Judge, Proof
from pyomo_lpcc.pieces.fallbacks import Elastic, Restated
from pyomo_lpcc.pieces.interface import PieceSolver
from pyomo_lpcc.pieces.subproblem import SubproblemResult, Unbounded
from pyomo_lpcc.pieces.whole_rays import whole_multiples
from pyomo_lpcc.problem import Mask, Vector, recession
from pyomo_lpcc.ranges import FREE, Box, Limits, Piece, piece_of

# Below this many nonzeros the simplex is faster from scratch than a crossover is.
CROSSOVER_SIZE = 3000
# The share of the feasibility tolerance that a point may use where there is no exact one.
LENIENCY = 0.9
# The cost is multiplied by these in turn, until HiGHS's tolerance sees the reduced costs at fault.
BOOSTS = (2.0**10, 2.0**20, 2.0**30)
# Beyond this a penalty only upsets HiGHS, and the objective is scaled down instead.
HEAVIEST = 1e3
# A vertex that misses its rows by more is refined, or the certificate would not see them bind.
INEXACT = 1e-9


@dataclass(frozen=True)
class Task:
    """One LP. With a ``cost`` of its own it gives no bound, and the rows' duals unchecked."""

    piece: Piece
    box: Box
    exact: Limits
    limits: Limits  # as the engine gets them
    cutoff: float
    cost: Vector | None
    complete: bool


class PieceLP(PieceSolver):
    """A complete piece is "optimal" only if its point is feasible, and "infeasible" is proved.

    Unless ``lenient``, that proof may leave room for a point within the feasibility tolerance.
    ``marginal`` says whether one has.
    """

    def __init__(self, judge: Judge, clock: Clock, lenient: bool = False) -> None:
        self.judge, self.clock, self.lenient = judge, clock, lenient
        self.ranges, self.problem, self.relaxed = judge.ranges, judge.problem, judge.ranges.relaxed
        self.solves, self.marginal = 0, False
        self._no_cost = np.zeros(self.problem.size)
        self.from_tableau = True  # whether the last Farkas ray is an extreme one

    @cached_property
    def _main(self) -> Restated:
        return Restated(self.ranges, None, self.clock)

    @cached_property
    def _unscaled(self) -> Restated:
        engine = Restated(self.ranges, self.judge.units, self.clock)
        engine.boost = 1 / self.judge.scaled.objective
        return engine

    @cached_property
    def _elastic(self) -> Elastic:
        return Elastic(self.ranges, self.clock)

    def start_near(self, piece: Piece, box: Box, z: Vector) -> None:
        """Let the next solve begin at ``z``, which nearly solves ``piece``."""
        if self.ranges.matrix.nnz >= CROSSOVER_SIZE:
            lower, upper = self.ranges.limits(piece, box)
            self._main.load((lower, np.maximum(lower, upper)), self.problem.cost)
            self._main.lp.start_near(self.ranges.activities(z))

    def stay_at(self, vertex: SubproblemResult) -> None:
        """Say where the next solve should begin. The simplex needs no telling."""

    def here(self) -> Any:
        """Where the last solve ended, for ``go_back``, or None."""
        return self._main.lp.basis() if isinstance(self._main.lp, HighsLP) else None

    def go_back(self, place: Any) -> None:
        self._main.lp.set_basis(place)  # type: ignore[union-attr]

    def solve(
        self, piece: Piece, box: Box = None, cutoff: float = np.inf, cost: Vector | None = None
    ) -> SubproblemResult:
        """Minimise over ``piece``. Raises ``Unbounded`` where that proves the LPCC unbounded."""
        return self.solve_within(piece, box, self.ranges.limits(piece, box), cutoff, cost)

    def at(self, z: Vector) -> SubproblemResult | None:
        """The point itself, with no multipliers, if it is feasible."""
        piece, box = piece_of(*self.problem.sides(z)), self.ranges.box_at(z)
        limits = self.ranges.limits(piece, box)
        if not self.judge.accepts(x := self.ranges.activities(z), limits):
            return None
        tidy = np.clip(z, limits[0][: len(z)], limits[1][: len(z)])
        if self.judge.accepts(self.ranges.activities(tidy), limits):
            z, x = tidy, self.ranges.activities(tidy)
        value = self.problem.objective(z)
        return SubproblemResult(
            "optimal", piece, box, value, -np.inf, 0 * x, z, *self.judge.sides(x)
        )

    def solve_penalised(self, penalty: Vector, box: Box) -> SubproblemResult:
        """A point of the relaxation that minimises the objective plus ``penalty'z``."""
        cost = self.problem.cost + penalty
        return self.solve(
            self.relaxed, box, cost=cost / max(1.0, abs(penalty).max(initial=0.0) / HEAVIEST)
        )

    def solve_within(
        self, piece: Piece, box: Box, exact: Limits, cutoff: float, cost: Vector | None
    ) -> SubproblemResult:
        self.solves += 1
        add_work(2e5 + 100 * len(exact[0]) + 50 * len(piece) + 5 * self.ranges.matrix.nnz)
        judge, complete = self.judge, self.ranges.is_complete(piece, box)
        task = Task(piece, box, exact, exact, cutoff, cost, complete)
        vertex = self._settle(task)
        if vertex.status == "unknown":
            vertex = self._settle(replace(task, limits=judge.widened(exact, judge.residue)))
        if vertex.status == "unknown":
            widest = judge.widened(exact, LENIENCY * judge.leeway)
            vertex = self._settle(replace(task, limits=widest))
        return vertex

    def _settle(self, task: Task) -> SubproblemResult:
        lower, upper = task.limits
        crossed = lower > upper
        empty = self.ranges.empty
        if len(empty):
            crossed[empty] |= (lower[empty] > 0) | (upper[empty] < 0)
        if np.count_nonzero(crossed):
            return self._clash(task, crossed) or SubproblemResult("unknown", task.piece, task.box)
        return self._optimise(task)

    def _optimise(self, task: Task) -> SubproblemResult:
        """The first outcome that checks in full, or else the best one that checks in part."""
        best: SubproblemResult | None = None
        for engine, status in self._attempts(task):
            if status in ("infeasible", "unknown"):
                if refuted := self._refute(task, engine if status == "infeasible" else None):
                    return refuted
                if status == "infeasible" and task.limits is task.exact:
                    break
            elif status == "unbounded":
                if found := self._follow_ray(task, engine):
                    return found
            else:
                vertex, checks = self._read(task, engine, status)
                if checks:
                    return vertex
                if vertex.status == "optimal" and vertex.value <= (best or vertex).value:
                    best = replace(vertex, bound=max(vertex.bound, (best or vertex).bound))
        return best or SubproblemResult("unknown", task.piece, task.box)

    def _attempts(self, task: Task) -> Iterator[tuple[Restated, LPStatus]]:
        main, cost = self._main, self.problem.cost if task.cost is None else task.cost

        def run(engine: Restated, method: Method, cutoff: float = np.inf) -> LPStatus:
            engine.load(task.limits, cost)
            return engine.lp.solve(cutoff * engine.boost, method)

        yield main, (status := run(main, "warm", task.cutoff))
        if status == "cut off":
            yield main, (status := run(main, "warm"))
        if status == "optimal":
            yield main, run(main, "tight")
            usual = main.boost
            for boost in BOOSTS:
                main.boost = boost
                yield main, run(main, "warm")
            main.boost = usual
            if main.lp.large:
                return
        yield main, run(main, "interior" if main.lp.large else "primal")
        yield self._unscaled, run(self._unscaled, "warm")
        if not main.lp.large:
            yield self._unscaled, run(self._unscaled, "tight")

    def _read(
        self, task: Task, engine: Restated, status: LPStatus
    ) -> tuple[SubproblemResult, bool]:
        """The vertex, and whether its duals prove all that its status says."""
        judge, cost = self.judge, self.problem.cost
        z, y = engine.solution()
        if status == "cut off":
            proof = judge.bound(y, task.limits, task.cutoff, cost)
            bound = proof.bound - proof.rounding
            enough = judge.gap.just_below(task.cutoff)
            return SubproblemResult(
                status, task.piece, task.box, np.inf, bound, proof.duals
            ), bound >= enough
        z, x = self._within_bounds(task, z)
        if task.complete and (miss := _miss(x, task.limits, y)) > INEXACT:
            refined = self._within_bounds(task, engine.solution(refine_point=True)[0])
            if _miss(refined[1], task.limits, y) < miss:
                z, x = refined
        value = self.problem.objective(z)
        if task.complete and not judge.accepts(x, task.exact):
            return SubproblemResult("unknown", task.piece, task.box), False
        bound, duals, checks = -np.inf, y, True
        if task.cost is None:
            enough = judge.gap.just_below(value)
            proof = judge.bound(y, task.limits, enough, cost)
            if proof.bound + proof.rounding < enough:
                y = engine.solution(refine_duals=True)[1]
                proof = judge.bound(y, task.limits, enough, cost)
            bound, duals = proof.bound - proof.rounding, proof.duals
            checks = proof.bound + proof.rounding >= enough
            bound = max(bound, value) if bound >= enough else bound
        sides = judge.sides(x) if task.complete else self.ranges.sides(x)
        return SubproblemResult(
            status, task.piece, task.box, value, bound, duals, z, *sides
        ), checks

    def _within_bounds(self, task: Task, z: Vector) -> tuple[Vector, Vector]:
        """An engine's point, moved into the variables' limits, and its activities."""
        lower, upper = task.limits
        z = np.minimum(np.maximum(z, lower[: len(z)]), upper[: len(z)])
        return z, self.ranges.activities(z)

    def _clash(self, task: Task, crossed: Mask) -> SubproblemResult | None:
        """Limits that no activity can meet, whatever the variables."""
        judge = self.judge
        for by in (judge.leeway,) if self.lenient else (judge.leeway, judge.residue):
            lower, upper = judge.widened(task.exact, by)
            beyond = crossed & (lower > upper)
            empty = self.ranges.empty
            beyond[empty] |= (lower[empty] > 0) | (upper[empty] < 0)
            if beyond.any():
                self.marginal |= by is judge.residue
                self.from_tableau = True
                # Either limit of that activity may be a pinned side's, so both signs are marked.
                duals = np.zeros(len(lower))
                duals[beyond.argmax()] = np.nan
                return SubproblemResult("infeasible", task.piece, task.box, np.inf, np.inf, duals)
        return None

    def _refute(self, task: Task, engine: Restated | None) -> SubproblemResult | None:
        for extreme in (True, False) if engine else (False,):
            ray = engine.farkas_ray() if engine and extreme else None
            ray = ray if extreme else self._elastic.farkas_ray(task.limits)
            if ray is None:
                continue
            proof: Proof = self.judge.refutation(ray, task.exact)
            solid = self.judge.refutes(proof, task.exact, self.judge.leeway)
            if solid or (
                not self.lenient and self.judge.refutes(proof, task.exact, self.judge.residue)
            ):
                self.marginal, self.from_tableau = self.marginal or not solid, extreme
                return SubproblemResult(
                    "infeasible", task.piece, task.box, np.inf, np.inf, proof.duals
                )
        return None

    def _follow_ray(self, task: Task, engine: Restated) -> SubproblemResult | None:
        """Find a feasible point and a ray of descent by an LP each, and check both."""
        if task.cost is not None:
            return SubproblemResult("unbounded", task.piece, task.box)
        point = self._optimise(replace(task, cutoff=np.inf, cost=self._no_cost))
        if point.status != "optimal":
            return point
        ray = self.ray(task.exact, self.problem.cost, self.judge.cost_terms, engine)
        return None if ray is None else self._along(task, point.z, ray)

    def _along(self, task: Task, point: Vector, ray: Vector) -> SubproblemResult:
        if task.complete:
            raise Unbounded(point, ray)
        # With every pair pinned only integers are left to choose, and the nearer the better.
        reach = 1e3 * (1 + abs(point).max()) if (task.piece == FREE).any() else 0.0
        far = point + reach * ray
        sides = self.problem.sides(far)
        return SubproblemResult(
            "unbounded", task.piece, task.box, -np.inf, -np.inf, far[:0], far, *sides
        )

    def descent_ray(self, limits: Limits) -> Vector | None:
        """A ray along which the objective falls without limit from every point."""
        return self.ray(limits, self.problem.cost, self.judge.cost_terms)

    def integer_ray(self, point: SubproblemResult) -> Vector | None:
        """Return a ray of descent from a feasible point, in its piece with the integers set free.

        With rational data some multiple of any ray is whole, so the ray still counts if that
        multiple is too long to find.
        """
        limits = self.ranges.limits(point.piece)
        ray = self.descent_ray(limits)
        if ray is None:
            return None
        whole = self._made_whole(ray, point.z, limits)
        return ray if whole is None else whole

    def _made_whole(self, ray: Vector, z: Vector, limits: Limits) -> Vector | None:
        """Return a checked ray from ``z``, near ``ray``, that moves integers by whole steps."""
        cone = recession(limits[0]), recession(limits[1])
        for multiple in whole_multiples(ray, self.ranges.integer):
            if self.judge.falls_without_limit(z, multiple, cone):
                return multiple
            refitted = self._with_continuous_refitted(multiple, cone)
            if refitted is not None and self.judge.falls_without_limit(z, refitted, cone):
                return refitted
        return None

    def _with_continuous_refitted(self, ray: Vector, cone: Limits) -> Vector | None:
        """Return a ray of the cone with the integer entries of ``ray`` and the others near its."""
        size = self.problem.size
        slack = np.ones(size)
        slack[self.ranges.integer] = 0.0
        lower, upper = cone[0].copy(), cone[1].copy()
        lower[:size] = np.maximum(lower[:size], ray - slack)
        upper[:size] = np.minimum(upper[:size], ray + slack)
        if (lower > upper).any():
            return None
        self._main.load((lower, upper), self.problem.gradient(ray))
        if self._main.lp.solve() != "optimal":
            return None
        return np.clip(self._main.solution()[0], lower[:size], upper[:size])

    def ray(
        self, limits: Limits, cost: Vector, terms: Vector, engine: Restated | None = None
    ) -> Vector | None:
        """A checked direction of descent that never meets the limits."""
        engine, n = engine or self._main, self.problem.size
        cone = recession(limits[0]), recession(limits[1])
        lower, upper = cone[0].copy(), cone[1].copy()
        reach = 1.0 if engine.units is None else 1 / engine.units[:n]
        lower[:n], upper[:n] = np.maximum(lower[:n], -reach), np.minimum(upper[:n], reach)
        engine.load((lower, upper), cost)
        for method in ("warm", "tight"):
            if engine.lp.solve(method=method) == "optimal":
                ray = np.clip(engine.solution()[0], lower[:n], upper[:n])
                for guess in (ray, np.where(abs(ray) > 1e-11 * abs(ray).max(), ray, 0.0)):
                    if self.judge.is_ray(guess, cone, cost, terms):
                        return guess
        return None


def _miss(x: Vector, limits: Limits, y: Vector) -> float:
    """How far ``x`` is outside the limits, or off the nearer one in a row that has a dual."""
    inside = np.minimum(x - limits[0], limits[1] - x)
    binding = inside[len(x) - len(y) :][y != 0]
    return max(-inside.min(initial=0.0), binding[binding < np.inf].max(initial=0.0))
