"""Pieces of a problem with a nonconvex quadratic objective, solved to a stationary point."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.linalg.definite import convexified, least_diagonal
from pyomo_lpcc.linalg.faces import Faces
from pyomo_lpcc.pieces.convex import ConvexEngines
from pyomo_lpcc.pieces.curvature import Curvature
from pyomo_lpcc.pieces.flat_rays import flat_ray
from pyomo_lpcc.pieces.lp import PieceLP, Task
from pyomo_lpcc.pieces.qp import PieceQP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import INFINITE_BOUND, Vector, recession
from pyomo_lpcc.ranges import Limits

MOST_STEPS, RAN_OFF = 60, 1e6
# Added to the convex model's curvature, so that each step has one end.
PULL = 1e-4
# Beyond this many variables, testing each piece for convexity costs more than it proves.
MOST_FOR_BOUNDS = 150


class NonconvexQP(PieceQP):
    """ "optimal" means stationary. It comes with a bound only if the piece proves to be convex."""

    local = True

    @cached_property
    def _engines(self) -> ConvexEngines:
        model = convexified(self.problem.hessian) + PULL * sp.eye_array(self.problem.size)
        return ConvexEngines(sp.csr_array(model), self.ranges.matrix, self.clock)

    @cached_property
    def _faces(self) -> Faces:
        return Faces(self.problem.hessian, self.ranges.matrix)

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.problem.hessian, self.ranges)

    @cached_property
    def _absurd_size(self) -> float:
        data = np.concatenate([*self.ranges.limits(self.relaxed), self.problem.cost])
        return 1e12 * float(abs(data[np.isfinite(data)]).max(initial=1.0))

    def integer_ray(self, point: SubproblemResult) -> Vector | None:
        limits = self.ranges.limits(point.piece)
        ray = self._ray_from(point.z, limits, 8)
        return None if ray is None else self._made_whole(ray, point.z, limits)

    def _optimise(self, task: Task) -> SubproblemResult:
        """Minimise convex models that lie above the objective, until one finds the right face."""
        if task.cost is not None:
            return PieceLP._optimise(self, task)
        first = best = SubproblemResult("unknown", task.piece, task.box)
        z = self._here()
        for count in range(1, MOST_STEPS + 1):
            step = self._step(task, z)
            if step is None:
                point = self._any_point(task)
                return point if point.status == "infeasible" else best
            best, stationary = self._checked(task, *step)
            for guess in (
                () if stationary else self._faces.walk(self.problem.cost, task.limits, *step, 3)
            ):
                exact, stationary = self._checked(task, *guess)
                stationary &= self.judge.gap.just_below(exact.value) <= best.value
                if stationary:
                    best = exact
                    break
            if stationary:
                self.stay_at(best)
                convex = self.problem.size <= MOST_FOR_BOUNDS and self.curvature.is_convex_with(
                    task.limits[0] == task.limits[1]
                )
                return best if convex else replace(best, bound=-np.inf)
            best = replace(best, bound=-np.inf)
            first = best if count == 1 else first
            ran_off = abs(best.z).max() > min(RAN_OFF * (1 + abs(first.z).max()), INFINITE_BOUND)
            if ran_off or count & (count + 1) == 0:
                if (ray := self._ray_from(best.z, task.exact)) is not None:
                    return self._along(
                        task, first.z if self.judge.curves_down(ray) else best.z, ray
                    )
                if ran_off:
                    return first
            z = self.further(best.z, best.z - z, task.limits) if count > 1 else best.z
        return best

    def _step(self, task: Task, z: Vector) -> tuple[Vector, Vector] | None:
        engines = self._engines
        cost = self.problem.gradient(z) - engines.hessian @ z
        for guess in engines.guesses(cost, task.limits, self.near):
            if guess is None and self._any_point(task).status != "optimal":
                return None
            if guess is not None and self._checked(task, *guess)[0].status == "optimal":
                self.near = guess
                return guess
        if (point := self._any_point(task)).status == "optimal":
            for guess in engines.faces.descend(cost, task.limits, point.z):
                if self._checked(task, *guess)[0].status == "optimal":
                    self.near = guess
                    return guess
        return None

    def further(self, z: Vector, direction: Vector, limits: Limits) -> Vector:
        """The best point of the line from ``z`` within the limits, or a far one if it has none."""
        x, moves = self.ranges.activities(z), self.ranges.activities(direction)
        moving = abs(moves) > 1e-9 * abs(moves).max(initial=0.0)
        room = (np.where(moves > 0, limits[1], limits[0]) - x)[moving] / moves[moving]
        far = 1e3 * (1 + abs(z).max()) / max(abs(direction).max(), 1e-30)
        length = max(room.min(initial=far), 0.0)
        slope = self.problem.gradient(z) @ direction
        curvature = direction @ (self.problem.hessian @ direction)
        if curvature > 0:
            length = min(length, max(-slope / curvature, 0.0))
        return z + length * direction if slope + curvature * length / 2 < 0 else z

    def _ray_from(self, z: Vector, limits: Limits, steps: int = 1) -> Vector | None:
        """A ray on which the objective curves down, or starts down and never curves up."""
        still = np.zeros(len(limits[0]), bool)
        still[: len(z)] = least_diagonal(self.problem.hessian) > 0
        starts_down = False
        for tried in (limits, (np.where(still, 0.0, limits[0]), np.where(still, 0.0, limits[1]))):
            ray = self.ray(tried, *self.judge.gradient(z))
            starts_down |= ray is not None
            if ray is not None and self.judge.never_curves_up(ray):
                return ray
            if not still.any():
                break
        if starts_down and (ray := flat_ray(self.judge, z, limits, self.clock)) is not None:
            return ray
        # A point that is running off shows the way, and a step within the cone makes that exact.
        cone, n = (recession(limits[0]), recession(limits[1])), self.problem.size
        lower, upper = cone[0].copy(), cone[1].copy()
        lower[:n], upper[:n] = np.maximum(lower[:n], -1.0), np.minimum(upper[:n], 1.0)
        for _ in range(steps - 1):
            cost = (self.problem.hessian - self._engines.hessian) @ z / (abs(z).max() or 1.0)
            guess = next(filter(None, self._engines.guesses(cost, (lower, upper), None)), None)
            if guess is None or abs(guess[0]).max() <= 1e-9:
                break
            z = guess[0]
        cost = (self.problem.hessian - self._engines.hessian) @ z / (abs(z).max() or 1.0)
        for guess in filter(None, self._engines.guesses(cost, (lower, upper), None)):
            ray = np.clip(np.where(abs(guess[0]) > 1e-9, guess[0], 0.0), lower[:n], upper[:n])
            if not self.judge.curves_down(ray):
                break
            if self.judge.in_cone(ray, cone):
                return ray
        return self.descent_ray(limits)
