"""Pieces of a problem with a convex quadratic objective, to the same checks as LPs."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.engines.qp import Guess
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.pieces.convex import ConvexEngines
from pyomo_lpcc.pieces.lp import PieceLP, Task
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector, derived
from pyomo_lpcc.ranges import Box, Limits, Piece
from pyomo_lpcc.scaled import as_written

# A start this close to a limit is taken to be on it.
NEAR = 1e-5
OUT_OF_RANGE = 1e60


class PieceQP(PieceLP):
    """LPs still prove infeasibility, find rays and serve repair."""

    near: Guess | None = None

    @cached_property
    def _engines(self) -> ConvexEngines:
        return ConvexEngines(self.problem.hessian, self.ranges.matrix, self.clock)

    @cached_property
    def _absurd_size(self) -> float:
        return OUT_OF_RANGE

    def at(self, z: Vector) -> SubproblemResult | None:
        return super().at(z) if abs(z).max() < self._absurd_size else None

    def start_near(self, piece: Piece, box: Box, z: Vector) -> None:
        x, (lower, upper) = self.ranges.activities(z), self.ranges.limits(piece, box)
        self.near = z, 2 * NEAR * ((x - lower < NEAR) * 1.0 - (upper - x < NEAR))

    def stay_at(self, vertex: SubproblemResult) -> None:
        self.near = vertex.z, vertex.duals

    def here(self) -> Any:
        return self.near

    def go_back(self, place: Any) -> None:
        self.near = place

    def solve_penalised(self, penalty: Vector, box: Box) -> SubproblemResult:
        """A nonconvex objective gives way to its convex model at the last point."""
        self.solves += 1
        add_work(3e5 + 100 * self.problem.size)
        limits, z = self.ranges.limits(self.relaxed, box), self._here()
        cost = self.problem.gradient(z) - self._engines.hessian @ z + penalty
        guess = next(filter(None, self._engines.guesses(cost, limits, self.near)), None)
        if guess is None:
            return SubproblemResult("unbounded", self.relaxed, box)
        self.near, z = guess, guess[0]
        sides = self.ranges.sides(self.ranges.activities(z))
        value = self.problem.objective(z)
        return SubproblemResult("optimal", self.relaxed, box, value, -np.inf, guess[1], z, *sides)

    def _here(self) -> Vector:
        return np.zeros(self.problem.size) if self.near is None else self.near[0]

    def _optimise(self, task: Task) -> SubproblemResult:
        if task.cost is not None:
            return super()._optimise(task)
        best, point = SubproblemResult("unknown", task.piece, task.box), None
        for guess in self._engines.guesses(self.problem.cost, task.limits, self.near):
            if guess is not None:
                vertex, checks = self._checked(task, *guess)
                if checks:
                    self.stay_at(vertex)
                    return vertex
                best = vertex if vertex.value < best.value else best
            elif point is None:
                point = self._any_point(task)
                if point.status != "optimal":
                    return point
        point = point or self._any_point(task)
        if point.status != "optimal":
            return best if best.status == "optimal" else point
        if (ray := self.descent_ray(task.exact)) is not None:
            return self._along(task, point.z, ray)
        start = (best.z, best.duals) if best.status == "optimal" else (point.z,)
        for guess in self._engines.faces.descend(self.problem.cost, task.limits, *start):
            vertex, checks = self._checked(task, *guess)
            if checks:
                self.stay_at(vertex)
                return vertex
            best = vertex if vertex.value < best.value else best
        return best

    def _any_point(self, task: Task) -> SubproblemResult:
        return super()._optimise(replace(task, cutoff=np.inf, cost=self._no_cost))

    def _checked(self, task: Task, z: Vector, duals: Vector) -> tuple[SubproblemResult, bool]:
        """A convex objective lies above its tangent, so an LP's multipliers bound it too."""
        judge, n = self.judge, self.problem.size
        z, x = self._within_bounds(task, z)
        limits = task.exact if task.complete else task.limits
        if not (abs(z).max() < self._absurd_size and judge.accepts(x, limits)):
            return SubproblemResult("unknown", task.piece, task.box), False
        value, (gradient, terms) = self.problem.objective(z), judge.gradient(z)
        allowed = value - judge.gap.just_below(value)
        proof = judge.bound(duals[n:], task.limits, float(gradient @ z) - allowed, gradient, terms)
        gap = float(proof.duals @ x) - proof.bound
        bound = value if gap + proof.rounding <= allowed else value - gap - proof.rounding
        sides = judge.sides(x) if task.complete else self.ranges.sides(x)
        vertex = SubproblemResult(
            "optimal", task.piece, task.box, value, bound, proof.duals, z, *sides
        )
        return vertex, bool(gap - proof.rounding <= allowed)

    def descent_ray(self, limits: Limits) -> Vector | None:
        """It must be one along which the objective is linear."""
        problem, flat = self.problem, self._flat
        places = np.full(problem.size, problem.size + len(problem.row_lower))
        return flat.descent_ray((np.insert(limits[0], places, 0), np.insert(limits[1], places, 0)))

    @cached_property
    def _flat(self) -> PieceLP:
        problem, zeros = self.problem, np.zeros(self.problem.size)
        linear = derived(
            problem,
            hessian=None,
            rows=sp.vstack([problem.rows, problem.hessian], format="csr"),
            row_lower=np.r_[problem.row_lower, zeros],
            row_upper=np.r_[problem.row_upper, zeros],
        )
        return PieceLP(Judge(as_written(linear), self.judge.tolerance, self.judge.gap), self.clock)
