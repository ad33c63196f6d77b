"""What the linear solver says of a point of a nonlinear problem, from its tangents."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.matrices import with_small_indices
from pyomo_lpcc.nonlinear.program import Point, Program
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import LPCC, Mask, Vector
from pyomo_lpcc.ranges import FREE, Piece, piece_of, pinned_sides
from pyomo_lpcc.reductions.order import reduce_problem
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result, Stationarity
from pyomo_lpcc.search.repertoire import LINEAR
from pyomo_lpcc.search.scheduler import Scheduler
from pyomo_lpcc.search.state import SearchState
from pyomo_lpcc.verdict.conclusion import conclude

# In the program's units: an activity this near a limit is on it, and a slope this slight is none.
ON, SLIGHT = 1e-6, 1e-6
STEEPEST = 1e9
# The least curvature that counts, and the weight that stands for holding an activity.
CURVED, HOLD = 1e-7, 1e7
# The share of the objective that Newton's step may gain, and how many such steps to look ahead.
GAIN, BEYOND = 1e-4, 10.0


@dataclass(frozen=True)
class Verdict:
    """``duals`` weigh the activities. ``downhill`` is a piece that may hold a better point."""

    duals: Vector
    residual: float
    stationarity: Stationarity | None = None
    is_minimum: bool = False
    downhill: Piece | None = None


class Tangents:
    def __init__(self, program: Program, x: Vector, options: Options, clock: Clock) -> None:
        self.program, self.x, self.clock = program, x, clock
        self.options = Options(seed=options.seed, starts=1, threads=options.threads)
        self.gradient, self.jacobian = program.slopes(x)
        for slopes in (self.gradient, self.jacobian.data):
            np.clip(np.nan_to_num(slopes, copy=False), -STEEPEST, STEEPEST, out=slopes)
        self.values, self.sides = program.activities(x), program.sides(x)

    def piece_within(self, radius: float) -> Piece | None:
        """That of the tangents' best point, with each variable moved by that share at most."""
        lower, upper = self.program.limits(self.program.ranges.relaxed)
        reach = radius * np.maximum(abs(self.x), 1.0)
        problem = self._lpcc(
            self.gradient, lower - self.values, upper - self.values, self.sides, reach
        )
        found = self._solve(problem, None)
        return None if found.z is None else piece_of(*problem.sides(found.z))

    def verdict(self, point: Point, piece: Piece) -> Verdict:
        """For a point that Ipopt has found on that piece."""
        program, (lower, upper) = self.program, self.program.limits(piece)
        if point.duals is None:
            return Verdict(np.zeros(len(lower)), np.inf)
        duals = -point.duals[: len(lower)]
        slack = np.where(duals > 0, self.values - lower, upper - self.values)
        size = abs(duals) @ abs(self.jacobian) + abs(self.gradient)
        reach = np.maximum(abs(self.x), 1.0)
        error = abs(self.gradient - duals @ self.jacobian) * reach / (1 + size * reach)
        errors = error, abs(duals) * np.minimum(slack, 1)
        residual = float(np.concatenate(errors).max(initial=0.0))
        if not residual <= SLIGHT:
            return Verdict(duals, residual)
        duals = np.where((slack <= ON) | (abs(duals) > slack), duals, 0.0)
        is_zero = (self.sides <= ON).ravel() | pinned_sides(piece)
        free = np.where(is_zero.reshape(2, -1).all(axis=0), FREE, piece).astype(np.int8)
        low, high = program.limits(free)
        is_wrong = ((duals > SLIGHT) & (low < lower)) | ((duals < -SLIGHT) & (high > upper))
        if not is_wrong.any():
            return Verdict(duals, residual, "strong", self._is_minimum(duals, low == high, True))
        is_on = (
            (self.values - low <= ON) | ((duals > 0) & (low == lower)),
            (high - self.values <= ON) | ((duals < 0) & (high == upper)),
        )
        limits = np.where(is_on[0], 0.0, -np.inf), np.where(is_on[1], 0.0, np.inf)
        # The gradient less its residual, so that the piece itself holds no descent.
        cone = self._lpcc(
            duals @ self.jacobian,
            *limits,
            np.float64(1e3) * ~is_zero.reshape(2, -1),
            np.ones(len(self.x)),
        )
        found = self._solve(cone, 0 * self.x)
        if found.z is not None and cone.objective(found.z) < -SLIGHT:
            a, b = cone.sides(found.z)
            return Verdict(
                duals,
                residual,
                downhill=np.where(np.maximum(a, b) > ON, b < a, piece).astype(np.int8),
            )
        if found.stationarity != "strong" or found.multipliers is None:
            return Verdict(
                duals,
                residual,
                found.stationarity,
                bool(found.stationarity) and self._is_minimum(duals, low == high, False),
            )
        own = found.multipliers
        duals = np.r_[own.bound, own.row]
        np.add.at(
            duals, program.activity, np.r_[own.left, own.right] * np.sign(program.ranges.slope)
        )
        return Verdict(duals, residual, "strong", self._is_minimum(duals, low == high, True))

    def _is_minimum(self, duals: Vector, is_equal: Mask, is_strong: bool) -> bool:
        """Either the constraints that matter are linear and the objective convex, or the Lagrangian
        curves up on every move that keeps the held activities and changes a curved term.

        Unless the point is strongly stationary, other pieces through it have other multipliers.
        """
        program, is_held = self.program, is_equal | (abs(duals) > 10 * SLIGHT) * is_strong
        matters = abs(duals) > SLIGHT if is_strong else self._is_near_a_limit()
        if not (is_linear := not (program.has_term & matters).any()) and not is_strong:
            return False
        if is_linear and program.has_convex_goal:
            return True
        held, hessian = self.jacobian[is_held.nonzero()[0]], self._hessian(self.x, duals)
        size, hold = max(abs(hessian.data).max(initial=0.0), 1e-3), HOLD * (held.T @ held)
        least = sp.diags_array(np.where(program.is_curved, CURVED, -CURVED * 1e-2))

        def curves_up(matrix: Any) -> bool:
            return bool(np.isfinite(matrix.data).all()) and is_semidefinite(
                with_small_indices(sp.csr_array(matrix / size + hold - least))
            )

        if not curves_up(hessian):
            return False
        # Ipopt stops just short of an inflection, where the curve is still up. So Newton's next
        # step must gain nothing, and the curve must still be up well beyond it.
        slope = self.gradient - duals @ self.jacobian
        newton = sp.csc_array(hessian / size + hold + abs(least))
        try:
            step = splu(newton).solve(-slope / size) * program.is_curved
        except RuntimeError:
            return False
        value = program.problem.objective(program.z(self.x))
        if not -slope @ step <= program.goal_weight * GAIN * max(abs(value), 1.0):
            return False
        lower, upper = (limit[: program.size] for limit in program.limits(program.ranges.relaxed))
        beyond = np.clip(self.x + BEYOND * step, (self.x + lower) / 2, (self.x + upper) / 2)
        return curves_up(self._hessian(beyond, duals))

    def _hessian(self, x: Vector, duals: Vector) -> Any:
        upper = self.program.hessian(x, duals)
        return sp.csr_array(upper + sp.triu(upper, 1).T)

    def _is_near_a_limit(self) -> Mask:
        lower, upper = self.program.limits(self.program.ranges.relaxed)
        return np.minimum(self.values - lower, upper - self.values) <= 1e3 * ON

    def _lpcc(
        self, cost: Vector, lower: Vector, upper: Vector, sides: Vector, reach: Vector
    ) -> LPCC:
        """In the move from x."""
        program, n = self.program, len(self.x)
        both = sp.csr_array(
            np.sign(program.ranges.slope)[:, None] * self.jacobian[program.activity]
        )
        return LPCC(
            cost,
            lower=np.clip(lower[:n], -reach, reach),
            upper=np.clip(upper[:n], -reach, reach),
            rows=self.jacobian[n:],
            row_lower=lower[n:],
            row_upper=upper[n:],
            left=both[: sides.shape[1]],
            left_offset=sides[0],
            right=both[sides.shape[1] :],
            right_offset=sides[1],
        )

    def _solve(self, problem: LPCC, guess: Vector | None) -> Result:
        clock = self.clock.fork()
        reduced = reduce_problem(SolverInput(problem, guess), self.options, clock)
        search = SearchState(reduced, self.options, clock, Log())
        stop = Scheduler(search, LINEAR).run()
        self.clock.check()
        return conclude(search, stop)
