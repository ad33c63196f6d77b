"""Solves the pieces of a problem with a convex quadratic objective, to the same checks as LPs.

    minimise  f(z) = cost'z + z' hessian z / 2  subject to  lower <= (z, matrix z) <= upper

A convex f lies above its tangent at any point z0, with gradient g:

    f(z) >= f(z0) + g'(z - z0).

So multipliers that bound the linear function g'z over the piece bound f too, and the judge
checks them as it does an LP's.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.engines.qp import Guess
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.pieces.convex import ConvexEngines
from pyomo_lpcc.pieces.lp import Checked, PieceLP, Task
from pyomo_lpcc.pieces.settings import CONVEX
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector, unchecked_copy_with
from pyomo_lpcc.ranges import Box, Limits, Piece
from pyomo_lpcc.scaled import as_written


class PieceQP(PieceLP):
    """Solves convex quadratic pieces. LPs still prove infeasibility and find rays.

    ``start`` holds the point and the duals at which the next solve begins, if there are any.
    """

    start: Guess | None = None

    @cached_property
    def engines(self) -> ConvexEngines:
        """Build the engines that guess at a piece's minimiser."""
        return ConvexEngines(self.problem.hessian, self.ranges.matrix, self.clock)

    @cached_property
    def _absurd_size(self) -> float:
        """Return the magnitude of an entry from which a point is never accepted."""
        return CONVEX.absurd_size

    def at(self, z: Vector) -> SubproblemResult | None:
        """Return the point ``z`` as a result, or None if it is infeasible or absurdly large."""
        if not abs(z).max() < self._absurd_size:
            return None
        return super().at(z)

    def start_near(self, piece: Piece, box: Box, z: Vector) -> None:
        """Let the next solve begin at ``z``, with the limits that it is near taken as active."""
        lower, upper = self.ranges.limits(piece, box)
        activities = self.ranges.activities(z)
        # The active-set method holds a limit whose dual is larger than the distance from it.
        holding_dual = 2 * CONVEX.snap_distance
        duals = np.zeros(len(activities))
        duals[activities - lower < CONVEX.snap_distance] += holding_dual
        duals[upper - activities < CONVEX.snap_distance] -= holding_dual
        self.start = z, duals

    def stay_at(self, result: SubproblemResult) -> None:
        """Let the next solve begin at the point and the duals of ``result``."""
        self.start = result.z, result.duals

    def here(self) -> Guess | None:
        """Return the point and duals at which the next solve would begin, for ``go_back``."""
        return self.start

    def go_back(self, place: Guess | None) -> None:
        """Let the next solve begin at a point and duals that ``here`` returned."""
        self.start = place

    def _starting_point(self) -> Vector:
        """Return the point at which the next solve begins, which is the origin at first."""
        if self.start is None:
            return np.zeros(self.problem.size)
        return self.start[0]

    def _model_cost(self, z: Vector) -> Vector:
        """Return the linear cost with which the engines' QP has the objective's gradient at ``z``.

        For a convex objective that is the problem's own cost. For a nonconvex one the engines
        have a convex Hessian in its place, and this gives the convex model at ``z``.
        """
        return self.problem.gradient(z) - self.engines.hessian @ z

    def solve_penalised(self, penalty: Vector, box: Box) -> SubproblemResult:
        """Minimise the objective plus ``penalty'z`` with every pair left free, with no checks.

        A nonconvex objective is replaced by its convex model at the last point. If every engine
        fails, the status is "unbounded", which tells the caller to try a heavier penalty.
        """
        self.solves += 1
        add_work(3e5 + 100 * self.problem.size)
        limits = self.ranges.limits(self.relaxed, box)
        cost = self._model_cost(self._starting_point()) + penalty
        guess = self.engines.first_guess(cost, limits, self.start)
        if guess is None:
            return SubproblemResult("unbounded", self.relaxed, box)
        self.start = guess
        z, duals = guess
        value = self.problem.objective(z)
        left, right = self.ranges.sides(self.ranges.activities(z))
        return SubproblemResult(
            "optimal",
            self.relaxed,
            box,
            value,
            bound=-np.inf,
            duals=duals,
            z=z,
            left=left,
            right=right,
        )

    def _optimise(self, task: Task) -> SubproblemResult:
        """Solve a task as an LP if it has a linear cost of its own, and otherwise as a QP."""
        if task.cost is not None:
            return super()._optimise(task)
        return self._optimise_quadratic(task)

    def _optimise_quadratic(self, task: Task) -> SubproblemResult:
        """Return the first of the engines' guesses that is proved optimal.

        If an engine fails, an LP decides whether there is any point. If no guess is proved, the
        piece is tested for a ray, and last comes a slow but sure method from a feasible point.
        """
        best = task.unknown()
        feasible = None
        for guess in self.engines.guesses(self.problem.cost, task.limits, self.start):
            if guess is not None:
                best, is_proved = self._consider(task, guess, best)
                if is_proved:
                    return best
            elif feasible is None:
                feasible = self._any_point(task)
                if feasible.status != "optimal":
                    return feasible
        if feasible is None:
            feasible = self._any_point(task)
        if feasible.status != "optimal":
            return best if best.status == "optimal" else feasible
        ray = self.descent_ray(task.exact)
        if ray is not None:
            return self._unbounded(task, feasible.z, ray)
        return self._by_primal_active_set(task, best, feasible.z)

    def _by_primal_active_set(
        self, task: Task, best: SubproblemResult, feasible: Vector
    ) -> SubproblemResult:
        """Descend by the primal active-set method, and return a proved optimum or the best point.

        It starts from ``best`` if that has a point, and otherwise from the point ``feasible``.
        """
        faces = self.engines.faces
        if best.status == "optimal":
            guesses = faces.descend(self.problem.cost, task.limits, best.z, best.duals)
        else:
            guesses = faces.descend(self.problem.cost, task.limits, feasible)
        for guess in guesses:
            best, is_proved = self._consider(task, guess, best)
            if is_proved:
                break
        return best

    def _consider(self, task: Task, guess: Guess, best: SubproblemResult) -> Checked:
        """Return the guess's result if it is proved optimal or beats ``best``, and else ``best``.

        A guess is an engine's point and duals. The next solve will begin at one that is proved.
        """
        checked = self._check_guess(task, guess)
        if checked.is_proved:
            self.stay_at(checked.result)
            return checked
        if checked.result.value < best.value:
            return checked
        return Checked(best, is_proved=False)

    def _check_guess(self, task: Task, guess: Guess) -> Checked:
        """Check that a guess is feasible, and whether its duals prove it stationary.

        An infeasible or absurdly large point gives "unknown". Otherwise the bound is that of the
        objective's tangent at the point, which is valid if the objective is convex.
        """
        judge = self.judge
        z, duals = guess
        z, activities = self._clipped(z, task.limits)
        limits = task.exact if task.complete else task.limits
        if not (abs(z).max() < self._absurd_size and judge.accepts(activities, limits)):
            return Checked(task.unknown(), is_proved=False)

        value = self.problem.objective(z)
        allowed_gap = value - judge.gap.just_below(value)
        gradient, terms = judge.gradient(z)
        enough = float(gradient @ z) - allowed_gap
        proof = judge.bound(duals[self.problem.size :], task.limits, enough, gradient, terms)
        # This is the most that the tangent can fall from z within the limits.
        gap = float(proof.duals @ activities) - proof.bound
        is_closed = gap + proof.rounding <= allowed_gap
        bound = value if is_closed else value - gap - proof.rounding

        left, right = self._sides(task, activities)
        result = SubproblemResult(
            "optimal", task.piece, task.box, value, bound, proof.duals, z, left, right
        )
        return Checked(result, bool(gap - proof.rounding <= allowed_gap))

    def descent_ray(self, limits: Limits) -> Vector | None:
        """Return a checked ray d with ``hessian d = 0`` along which the cost falls, or None."""
        size = self.problem.size
        # The LP has the Hessian's rows, fixed at zero, after the problem's own rows.
        places = np.full(size, size + len(self.problem.row_lower))
        lower = np.insert(limits[0], places, 0)
        upper = np.insert(limits[1], places, 0)
        return self._lp_without_curvature.descent_ray((lower, upper))

    @cached_property
    def _lp_without_curvature(self) -> PieceLP:
        """Build a solver for the problem with its linear cost and the rows ``hessian z = 0``."""
        problem = self.problem
        zeros = np.zeros(problem.size)
        linear = unchecked_copy_with(
            problem,
            hessian=None,
            rows=sp.vstack([problem.rows, problem.hessian], format="csr"),
            row_lower=np.concatenate([problem.row_lower, zeros]),
            row_upper=np.concatenate([problem.row_upper, zeros]),
        )
        return PieceLP(Judge(as_written(linear), self.judge.tolerance, self.judge.gap), self.clock)
