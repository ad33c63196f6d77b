"""Solves the pieces of a problem with a nonconvex quadratic objective, to a stationary point.

Let f have the Hessian H, and let C be a definite matrix that is nowhere less curved. At a point
z0 with gradient g, the *convex model*

    m(z) = f(z0) + g'(z - z0) + (z - z0)' C (z - z0) / 2

lies above f and touches it at z0. So minimising m over the piece lowers f. Repeating that finds
the face of a stationary point, and the equations of that face, with H itself, then give the point.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.engines.qp import Guess
from pyomo_lpcc.linalg.definite import convexified, least_diagonal
from pyomo_lpcc.linalg.faces import Faces
from pyomo_lpcc.pieces.convex import ConvexEngines
from pyomo_lpcc.pieces.curvature import Curvature
from pyomo_lpcc.pieces.flat_rays import flat_ray
from pyomo_lpcc.pieces.lp import Checked, Task
from pyomo_lpcc.pieces.qp import PieceQP
from pyomo_lpcc.pieces.settings import NONCONVEX, RAYS
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import INFINITE_BOUND, Vector
from pyomo_lpcc.ranges import Limits, recession_cone


class NonconvexQP(PieceQP):
    """Solves nonconvex quadratic pieces locally.

    "optimal" means a feasible point, which is stationary unless the steps ran out. It comes with
    a bound only if the objective proves to be convex on the piece.
    """

    local = True

    @cached_property
    def engines(self) -> ConvexEngines:
        """Build the engines for the convex model, whose Hessian is nowhere below the true one."""
        added = NONCONVEX.added_curvature * sp.eye_array(self.problem.size)
        hessian = sp.csr_array(convexified(self.problem.hessian) + added)
        return ConvexEngines(hessian, self.ranges.matrix, self.clock)

    @cached_property
    def _true_faces(self) -> Faces:
        """Build the active-set method for the true objective, with its own indefinite Hessian."""
        return Faces(self.problem.hessian, self.ranges.matrix)

    @cached_property
    def curvature(self) -> Curvature:
        """Build the test for directions of negative curvature."""
        return Curvature(self.problem.hessian, self.ranges)

    @cached_property
    def _data_size(self) -> float:
        """Return the magnitude of the problem's largest finite limit or cost, and at least 1."""
        data = np.concatenate([*self.ranges.limits(self.relaxed), self.problem.cost])
        return float(abs(data[np.isfinite(data)]).max(initial=1.0))

    @cached_property
    def _absurd_size(self) -> float:
        """Return the magnitude of an entry from which a point is never accepted."""
        return NONCONVEX.absurd_growth * self._data_size

    def _optimise_quadratic(self, task: Task) -> SubproblemResult:
        """Minimise one convex model after another, until a point is stationary or a ray is found.

        If the points run off and no ray checks, the first of them is returned. If the steps run
        out, the last is. Neither has a bound. A convex model is a convex quadratic that lies above
        the objective and touches it at the current point.
        """
        first = task.unknown()
        latest = task.unknown()
        z = self._starting_point()
        for step in range(1, NONCONVEX.steps + 1):
            guess = self._minimise_model(task, z)
            if guess is None:
                feasible = self._any_point(task)
                return feasible if feasible.status == "infeasible" else latest
            latest, is_stationary = self._stationary_point_near(task, guess)
            if is_stationary:
                self.stay_at(latest)
                return latest if self._is_convex_on(task.limits) else _without_bound(latest)
            latest = _without_bound(latest)
            if step == 1:
                first = latest

            run_off_size = NONCONVEX.run_off_growth * (1 + abs(first.z).max())
            has_run_off = abs(latest.z).max() > min(run_off_size, INFINITE_BOUND)
            # Looking for a ray takes several LPs, so it is done after 1, 3, 7, 15, ... steps.
            if has_run_off or (step + 1).bit_count() == 1:
                ray = self._ray_from(latest.z, task.exact)
                if ray is not None:
                    # A ray that curves down does so from any point, and the first is the smallest.
                    origin = first.z if self.judge.curves_down(ray) else latest.z
                    return self._unbounded(task, origin, ray)
            if has_run_off:
                return first
            # The model is too curved, so its steps are too short. The first step is not stretched,
            # since it starts from a point that may be infeasible.
            z = latest.z if step == 1 else self.line_search(latest.z, latest.z - z, task.limits)
        return latest

    def _minimise_model(self, task: Task, z: Vector) -> Guess | None:
        """Return a feasible guess at the minimiser of the convex model at ``z``, or else None.

        A convex model is a convex quadratic that lies above the objective and touches it at the
        current point. The guess is also kept in ``start``, as the warm start of the next solve.
        """
        cost = self._model_cost(z)
        for guess in self.engines.guesses(cost, task.limits, self.start):
            if guess is None:
                if self._any_point(task).status != "optimal":
                    return None
            elif self._is_feasible(task, guess):
                self.start = guess
                return guess
        feasible = self._any_point(task)
        if feasible.status != "optimal":
            return None
        for guess in self.engines.faces.descend(cost, task.limits, feasible.z):
            if self._is_feasible(task, guess):
                self.start = guess
                return guess
        return None

    def _is_feasible(self, task: Task, guess: Guess) -> bool:
        """Return whether the judge accepts the point of a guess for this task."""
        return self._check_guess(task, guess).result.status == "optimal"

    def _stationary_point_near(self, task: Task, guess: Guess) -> Checked:
        """Return a stationary point at the guess or on a face near it, if one is no worse.

        Otherwise return the guess itself, marked as not proved. A guess is an engine's point and
        duals, and a face holds some variables and rows at their limits.
        """
        own = self._check_guess(task, guess)
        if own.is_proved:
            return own
        on_faces = self._true_faces.walk(
            self.problem.cost, task.limits, *guess, NONCONVEX.face_rounds
        )
        for on_face in on_faces:
            result, is_stationary = self._check_guess(task, on_face)
            if is_stationary and self.judge.gap.just_below(result.value) <= own.result.value:
                return Checked(result, is_proved=True)
        return own

    def _is_convex_on(self, limits: Limits) -> bool:
        """Return whether the objective is proved convex on directions that keep the equalities."""
        if self.problem.size > NONCONVEX.most_variables_for_bounds:
            return False
        lower, upper = limits
        return self.curvature.is_convex_with(lower == upper)

    def line_search(self, z: Vector, direction: Vector, limits: Limits) -> Vector:
        """Return the best point ``z + t direction`` with t >= 0 that is within the limits.

        If the objective falls without end, return a far point. If it does not fall, return ``z``.
        """
        lower, upper = limits
        rates = self.ranges.activities(direction)
        moving = abs(rates) > NONCONVEX.still_share * abs(rates).max(initial=0.0)
        to_limit_ahead = np.where(rates > 0, upper, lower) - self.ranges.activities(z)
        lengths_to_limits = to_limit_ahead[moving] / rates[moving]
        far = RAYS.far * (1 + abs(z).max()) / max(abs(direction).max(), 1e-30)
        length = max(lengths_to_limits.min(initial=far), 0.0)

        slope = self.problem.gradient(z) @ direction
        curvature = direction @ (self.problem.hessian @ direction)
        if curvature > 0:
            length = min(length, max(-slope / curvature, 0.0))
        mean_slope = slope + curvature * length / 2
        return z + length * direction if mean_slope < 0 else z

    def integer_ray(self, point: SubproblemResult) -> Vector | None:
        """Return a ray of descent from a feasible point, in its piece with the integers set free.

        Its integer entries are whole. The search is a heuristic, so None proves nothing. A point
        that is much larger than the data is suspect, and gets a longer search: the piece is
        solved from there with the integers relaxed.
        """
        limits = self.ranges.limits(point.piece)
        ray = self._ray_from(point.z, limits)
        if ray is None:
            heading = self._turned_to_concavity(point.z, limits)
            ray = self._concave_ray_towards(heading, limits)
        if ray is None and abs(point.z).max() > NONCONVEX.suspect_growth * self._data_size:
            self.stay_at(point)
            relaxed = self.solve(point.piece)
            self.stay_at(point)
            if relaxed.status == "unbounded":
                ray = relaxed.ray
        if ray is None:
            return None
        return self._made_whole(ray, point.z, limits)

    def _ray_from(self, z: Vector, limits: Limits) -> Vector | None:
        """Look for a checked ray within the limits that takes the objective from ``z`` to -inf.

        On such a ray the objective curves down, or starts down and never curves up. Finding one
        is hard in general, so several heuristics are tried, and None proves nothing.
        """
        steepest = self._steepest_ray(z, limits)
        if steepest is not None and self.judge.never_curves_up(steepest):
            return steepest
        ray = self._steepest_ray_without_convex_variables(z, limits)
        if ray is not None and self.judge.never_curves_up(ray):
            return ray
        if steepest is not None:
            ray = flat_ray(self.judge, z, limits, self.clock)
            if ray is not None:
                return ray
        ray = self._concave_ray_towards(z, limits)
        if ray is not None:
            return ray
        return self.descent_ray(limits)

    def _steepest_ray(self, z: Vector, limits: Limits) -> Vector | None:
        """Return the ray within the limits that starts down most steeply at ``z``, if any does."""
        gradient, terms = self.judge.gradient(z)
        return self._ray_of_cost(limits, gradient, terms, self._main)

    def _steepest_ray_without_convex_variables(self, z: Vector, limits: Limits) -> Vector | None:
        """Return the steepest ray at ``z`` that moves no variable in a definite block of H.

        Moving such a variable always curves the objective up. Return None if there is no such
        variable, or no ray. H is the objective's Hessian.
        """
        held = np.zeros(len(limits[0]), bool)
        held[: len(z)] = least_diagonal(self.problem.hessian) > 0
        if not held.any():
            return None
        lower = np.where(held, 0.0, limits[0])
        upper = np.where(held, 0.0, limits[1])
        return self._steepest_ray(z, (lower, upper))

    def _turned_to_concavity(self, direction: Vector, limits: Limits) -> Vector:
        """Turn a direction towards a ray of negative curvature, by a few convex steps.

        Each step lowers d'Hd over the rays d within the limits that have entries of at most one. H
        is the objective's Hessian.
        """
        unit_rays = self._cut_to_box(recession_cone(limits), lowest=-1.0, highest=1.0)
        for _ in range(NONCONVEX.turning_steps):
            guess = self.engines.first_guess(self._curvature_cost(direction), unit_rays, start=None)
            if guess is None or abs(guess[0]).max() <= RAYS.qp_noise:
                break
            direction = guess[0]
        return direction

    def _curvature_cost(self, direction: Vector) -> Vector:
        """Return the linear cost of the convex model of d'Hd / 2, at a direction scaled to one.

        H is the objective's Hessian. The model has the engines' convex Hessian in its place, and
        this cost gives it the same gradient there.
        """
        cost = (self.problem.hessian - self.engines.hessian) @ direction
        length = abs(direction).max()
        return cost / length if length > 0 else cost

    def _concave_ray_towards(self, z: Vector, limits: Limits) -> Vector | None:
        """Return a checked ray that curves down and points roughly as ``z`` does, or None.

        A point that is running off shows the way. From that direction, one step of the convex model
        of d'Hd / 2, over the rays d with entries of at most one, gives an exact ray. H is the
        objective's Hessian.
        """
        size = self.problem.size
        cone = recession_cone(limits)
        lower, upper = self._cut_to_box(cone, lowest=-1.0, highest=1.0)
        for guess in self.engines.guesses(self._curvature_cost(z), (lower, upper), start=None):
            if guess is None:
                continue
            direction, _ = guess
            cleaned = np.where(abs(direction) > RAYS.qp_noise, direction, 0.0)
            ray = np.clip(cleaned, lower[:size], upper[:size])
            if not self.judge.curves_down(ray):
                return None
            if self.judge.in_cone(ray, cone):
                return ray
        return None


def _without_bound(result: SubproblemResult) -> SubproblemResult:
    """Return the result without its tangent's bound, which holds only for a convex objective."""
    return replace(result, bound=-np.inf)
