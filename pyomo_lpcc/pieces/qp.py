"""Pieces of a problem with a convex quadratic objective, to the same checks as LPs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.qp import DenseQP, Guess, solve_interior
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.linalg.faces import Faces
from pyomo_lpcc.pieces.lp import PieceLP, Task
from pyomo_lpcc.pieces.vertex import Vertex
from pyomo_lpcc.problem import Vector, derived
from pyomo_lpcc.ranges import Box, Limits, Piece
from pyomo_lpcc.reductions.scaling import as_written

# Up to this many entries in the dense matrices, the dense active-set engine is the faster.
DENSE_ENTRIES = 300_000
# A start this close to a limit is taken to be on it.
NEAR = 1e-5
WARM_ROUNDS, FINISHING_ROUNDS = 20, 6


class ConvexEngines:
    """Guesses at the minimiser of a convex QP, the cheapest first."""

    def __init__(self, hessian: Any, matrix: Any, clock: Clock) -> None:
        self.hessian, self.matrix, self.clock = hessian, matrix, clock
        small = matrix.shape[1] * sum(matrix.shape) <= DENSE_ENTRIES
        self._dense = DenseQP(hessian, matrix) if small else None

    @cached_property
    def faces(self) -> Faces:
        return Faces(self.hessian, self.matrix)

    def guesses(self, cost: Vector, limits: Limits, near: Guess | None) -> Iterator[Guess | None]:
        """None comes where an engine has failed, most likely because there is no point."""
        self.clock.check()
        if self._dense:
            yield from self._finished(self._dense.solve(cost, *limits), cost, limits)
        elif near is not None:
            yield from self.faces.walk(cost, limits, *near, WARM_ROUNDS)
        self.clock.check()
        found = solve_interior(self.hessian, self.matrix, cost, *limits)
        if found is not None:
            # An interior point is on no face, so it is only the last resort.
            yield from self.faces.walk(cost, limits, *found, FINISHING_ROUNDS)
        yield found

    def _finished(
        self, found: Guess | None, cost: Vector, limits: Limits
    ) -> Iterator[Guess | None]:
        yield found
        if found is not None:
            yield from self.faces.walk(cost, limits, *found, FINISHING_ROUNDS)


class PieceQP(PieceLP):
    """LPs still prove infeasibility, find rays and serve repair."""

    near: Guess | None = None

    @cached_property
    def _engines(self) -> ConvexEngines:
        return ConvexEngines(self.problem.hessian, self.ranges.matrix, self.clock)

    def start_near(self, piece: Piece, box: Box, z: Vector) -> None:
        x, (lower, upper) = self.ranges.activities(z), self.ranges.limits(piece, box)
        self.near = z, 2 * NEAR * ((x - lower < NEAR) * 1.0 - (upper - x < NEAR))

    def stay_at(self, vertex: Vertex) -> None:
        self.near = vertex.z, vertex.duals

    def solve_penalised(self, penalty: Vector, box: Box) -> Vertex:
        """A nonconvex objective gives way to its convex model at the last point."""
        self.solves += 1
        limits, z = self.ranges.limits(self.relaxed, box), self._here()
        cost = self.problem.gradient(z) - self._engines.hessian @ z + penalty
        guess = next(filter(None, self._engines.guesses(cost, limits, self.near)), None)
        if guess is None:
            return Vertex("unbounded", self.relaxed, box)
        self.near, z = guess, guess[0]
        sides = self.ranges.sides(self.ranges.activities(z))
        value = self.problem.objective(z)
        return Vertex("optimal", self.relaxed, box, value, -np.inf, guess[1], z, *sides)

    def _here(self) -> Vector:
        return np.zeros(self.problem.size) if self.near is None else self.near[0]

    def _optimise(self, task: Task) -> Vertex:
        if task.cost is not None:
            return super()._optimise(task)
        best, point = Vertex("unknown", task.piece, task.box), None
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
        ray = self.descent_ray(task.exact)
        return best if ray is None else self._along(task, point.z, ray)

    def _any_point(self, task: Task) -> Vertex:
        return super()._optimise(replace(task, cutoff=np.inf, cost=self._no_cost))

    def _checked(self, task: Task, z: Vector, duals: Vector) -> tuple[Vertex, bool]:
        """A convex objective lies above its tangent, so an LP's multipliers bound it too."""
        judge, n = self.judge, self.problem.size
        z, x = self._within_bounds(task, z)
        if not judge.accepts(x, task.exact if task.complete else task.limits):
            return Vertex("unknown", task.piece, task.box), False
        value, (gradient, terms) = self.problem.objective(z), judge.gradient(z)
        allowed = value - judge.gap.just_below(value)
        proof = judge.bound(duals[n:], task.limits, float(gradient @ z) - allowed, gradient, terms)
        gap = float(proof.duals @ x) - proof.bound
        bound = value if gap + proof.rounding <= allowed else value - gap - proof.rounding
        sides = judge.sides(x) if task.complete else self.ranges.sides(x)
        vertex = Vertex("optimal", task.piece, task.box, value, bound, proof.duals, z, *sides)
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
