"""One LP held in HiGHS, whose limits and cost change between solves."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import highspy
import numpy as np
from highspy import HighsModelStatus

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.engines.interrupts import interruptible
from pyomo_lpcc.problem import Vector

LPStatus = Literal["optimal", "infeasible", "unbounded", "cut off", "unknown"]

PRIMAL_TOLERANCE, TIGHT_TOLERANCE, DUAL_TOLERANCE = 1e-8, 1e-10, 1e-9
# From this many nonzeros on, a solve from scratch takes long enough to plan for.
LARGE = 20_000
# A start this close to a limit is on it.
NEAR = 1e-6
CHOOSE_SIMPLEX, DEVEX = 0, 1
IRREDUCIBLE_IIS, ANY_IIS = 6, 2

_STATUS: dict[Any, LPStatus] = {
    HighsModelStatus.kOptimal: "optimal",
    HighsModelStatus.kModelEmpty: "optimal",
    HighsModelStatus.kInfeasible: "infeasible",
    HighsModelStatus.kUnbounded: "unbounded",
    HighsModelStatus.kObjectiveBound: "cut off",
}


def weighted_limits(weights: Vector, lower: Vector, upper: Vector) -> Vector:
    """The terms of the least ``weights @ activities``. Weights that are only noise are zeroed."""
    weights[abs(weights) <= DUAL_TOLERANCE] = 0.0
    used = np.flatnonzero(weights)
    return weights[used] * np.where(weights > 0, lower, upper)[used]


class HighsLP:
    """``min cost'z`` subject to ``lower <= (z, matrix z) <= upper``."""

    def __init__(
        self, matrix: Any, cost: Vector, lower: Vector, upper: Vector, clock: Clock
    ) -> None:
        self.matrix, self.cost, self.lower, self.upper = matrix, cost, lower, upper
        self.clock, self.size, self._transposed = clock, len(cost), matrix.T
        self.large = matrix.nnz >= LARGE
        self.highs: Any = highspy.Highs()
        self._set(output_flag=False, presolve="off", simplex_strategy=CHOOSE_SIMPLEX)
        self._set(
            primal_feasibility_tolerance=PRIMAL_TOLERANCE, dual_feasibility_tolerance=DUAL_TOLERANCE
        )
        self._set(small_matrix_value=1e-12, large_matrix_value=1e30)
        # Running the empty model starts this thread's scheduler, which crossover relies on.
        self.highs.run()
        if self.large:
            self._set(simplex_dual_edge_weight_strategy=DEVEX)
        n, rowwise, minimise = self.size, 2, 1
        self.highs.passModel(
            *(n, matrix.shape[0], matrix.nnz, rowwise, minimise, 0.0),
            *(cost, lower[:n], upper[:n], lower[n:], upper[n:]),
            *(matrix.indptr, matrix.indices, matrix.data, np.zeros(n, np.int32)),
        )
        self._has_basis = False

    def _set(self, **settings: Any) -> None:
        for name, setting in settings.items():
            self.highs.setOptionValue(name, setting)

    def set_limits(self, lower: Vector, upper: Vector) -> None:
        moved = np.flatnonzero((lower != self.lower) | (upper != self.upper))
        first_row = np.searchsorted(moved, self.size)
        columns, rows = moved[:first_row], moved[first_row:]
        if len(columns):
            self.highs.changeColsBounds(len(columns), columns, lower[columns], upper[columns])
        if len(rows):
            self.highs.changeRowsBounds(len(rows), rows - self.size, lower[rows], upper[rows])
        self.lower, self.upper = lower, upper

    def set_cost(self, cost: Vector) -> None:
        if cost is not self.cost:
            self.highs.changeColsCost(self.size, np.arange(self.size), cost)
            self.cost = cost

    def start_near(self, x: Vector) -> None:
        """Cross over to a basis from the activities ``x`` of a nearly optimal point."""
        if not self.matrix.nnz:
            return
        below, above = x - self.lower, self.upper - x
        nearer = np.where(below < above, self.lower, self.upper)
        snapped = np.where(np.minimum(below, above) < NEAR, nearer, x).tolist()
        point = highspy.HighsSolution()
        point.col_value, point.row_value, point.value_valid = (
            snapped[: self.size],
            snapped[self.size :],
            True,
        )
        with self._stoppable():
            self._has_basis = self.highs.crossover(point) != highspy.HighsStatus.kError
        if not self._has_basis:
            self.highs.clearSolver()

    def solve(self, cutoff: float = np.inf) -> LPStatus:
        """Solve from the last basis; "cut off" means that the minimum is above ``cutoff``."""
        if self.large and not self._has_basis:
            self._solve_from_scratch()
        self._has_basis = True
        status = self._run(objective_bound=cutoff)
        for retry in ({"simplex_strategy": 4}, {"simplex_strategy": 1}, {"solver": "ipm"}):
            if status != "unknown":
                break
            self.highs.clearSolver()
            status = self._run(**retry)
            self._set(simplex_strategy=CHOOSE_SIMPLEX, solver="choose")
        return status

    def _solve_from_scratch(self) -> None:
        """Find a basis with presolve's help. Its verdicts are left for the simplex to confirm."""
        pivots = max(1000, int(3e7 / self.matrix.nnz))
        status = self._run(presolve="on", simplex_iteration_limit=pivots, objective_bound=np.inf)
        self._set(simplex_iteration_limit=2**31 - 1)
        if status == "unknown":
            self.highs.clearSolver()
            self._run(solver="ipm")
        self._set(presolve="off", solver="choose")

    def solve_tightly(self) -> LPStatus:
        """Solve again on fresh factors, with the least tolerance HiGHS takes."""
        self.highs.setBasis(self.highs.getBasis())
        self._set(primal_feasibility_tolerance=TIGHT_TOLERANCE)
        status = self.solve()
        self._set(primal_feasibility_tolerance=PRIMAL_TOLERANCE)
        return status

    def _stoppable(self) -> AbstractContextManager[None]:
        self.clock.check()
        if self.clock.deadline < np.inf:
            self._set(time_limit=self.highs.getRunTime() + self.clock.remaining())
        return interruptible(self.highs) if self.large else nullcontext()

    def _run(self, **settings: Any) -> LPStatus:
        self._set(**settings)
        with self._stoppable():
            self.highs.run()
        status = self.highs.getModelStatus()
        if status == HighsModelStatus.kTimeLimit:
            raise TimeUp
        return _STATUS.get(status, "unknown")

    def solution(self) -> tuple[Vector, Vector]:
        """The activities and their duals."""
        if not self.size:
            return np.zeros(len(self.lower)), np.zeros(len(self.lower))
        found = self.highs.getSolution()
        return np.array(found.col_value + found.row_value), np.array(
            found.col_dual + found.row_dual
        )

    def proven_bound(self, status: LPStatus) -> tuple[float, Vector]:
        """The bound that the duals or the Farkas ray prove, and their weight on each activity."""
        n, nothing = self.size, np.zeros(len(self.lower))
        if status == "infeasible":
            _, exists, ray = self.highs.getDualRay()
            if not exists or not ray.any():
                return -np.inf, nothing
            y, cost = ray / abs(ray).max(), nothing[:n]
        else:
            y, cost = self.solution()[1][n:], self.cost
        weights = np.concatenate([cost - self._transposed @ y, y])
        terms = weighted_limits(weights, self.lower, self.upper)
        if status == "infeasible":
            return np.inf if terms.sum() > 1e-12 * abs(terms).sum() else -np.inf, weights
        return float(terms.sum()), weights

    def conflict(self) -> list[tuple[int, bool]]:
        """An infeasible subsystem: its activities, each with whether the upper limit takes part."""
        self._set(iis_strategy=ANY_IIS if self.large else IRREDUCIBLE_IIS)
        self._set(iis_time_limit=self.clock.remaining())
        with interruptible(self.highs):
            _, iis = self.highs.getIis()
        indices = list(iis.col_index_) + [self.size + row for row in iis.row_index_]
        uses = {
            int(highspy.IisBoundStatus.kIisBoundStatusLower): [False],
            int(highspy.IisBoundStatus.kIisBoundStatusUpper): [True],
            int(highspy.IisBoundStatus.kIisBoundStatusBoxed): [False, True],
        }
        limits = zip(indices, [*iis.col_bound_, *iis.row_bound_], strict=True)
        return [(index, upper) for index, kind in limits for upper in uses.get(int(kind), [])]
